"""How far the data supports leaving pi_0."""

from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.uncertainty.settings import PessimismSettings


def needed_prior_weight(
    world: WorldModel,
    replay: Replay,
    is_flat: Callable[[torch.Generator], bool],
    settings: PessimismSettings,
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
    if is_flat(generator):
        return settings.strong_prior
    known = world.uncertainty(world.forecast(states, actions)).mean() < settings.known
    return settings.weak_prior if known and replay.real > held_until else 1.0
