"""How far the data supports leaving pi_0."""

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.uncertainty.exploration import rewards_are_flat
from deep_hpmd.deep.uncertainty.pessimism import Draw

KNOWN = 0.1  # the mean uncertainty below which the model knows what a policy does
WEAK_PRIOR, FULL_PRIOR, STRONG_PRIOR = 1e-3, 1.0, 10.0  # powers of pi_0 in the policy


def needed_prior_weight(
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
    if rewards_are_flat(world, replay, draw, generator):
        return STRONG_PRIOR
    known = world.uncertainty(world.forecast(states, actions)).mean() < KNOWN
    return WEAK_PRIOR if known and replay.added > held_until else FULL_PRIOR
