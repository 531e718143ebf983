"""How far the data supports leaving pi_0."""

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.models.learned.outlook import Draw, nothing_to_gain
from deep_hpmd.models.learned.world import WorldModel

KNOWN = 0.1  # the mean uncertainty below which the model knows what a policy does
FREE, HELD, FIXED = 1e-3, 1.0, 10.0  # powers of pi_0 in the policy


def needed_pull(
    world: WorldModel,
    replay: Replay,
    draw: Draw,
    held_until: int,
    states: Tensor,
    actions: Tensor,
    generator: torch.Generator,
) -> float:
    """For latent states [B, L], and the policy's actions there.

    Where no state is known to be better than another, as in the logs of a controller that never failed, the
    advantages are noise, and normalised steps would follow it. Up to `held_until` steps in replay, the
    model is not trusted, however sure it is.
    """
    if nothing_to_gain(world, replay, draw, generator):
        return FIXED
    known = world.uncertainty(world.forecast(states, actions)).mean() < KNOWN
    return FREE if known and replay.added > held_until else HELD
