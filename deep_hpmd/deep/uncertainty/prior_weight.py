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
    is_flat: Callable[[torch.Generator], bool] | None,
    settings: PessimismSettings,
    given: int,
    controlled: bool,
    states: Tensor,
    actions: Tensor,
    generator: torch.Generator,
) -> float:
    """For latent states [B, L], and the policy's actions there.

    Where no state is known to be better than another, as in the logs of a controller that never failed, the
    advantages are noise, and normalised steps would follow it. While replay has only the `given` steps,
    nothing can correct the model, and pi_0 keeps the weight that the model is not relied on with.

    Real steps that are `controlled` stay near the controller's until the policy does better, and so cannot
    make its actions known. Waiting for that would hold it at a poor clone for good.
    """
    if is_flat and is_flat(generator):
        return settings.strong_prior
    if controlled and replay.real > given:
        return settings.weak_prior
    known = world.uncertainty(world.forecast(states, actions)).mean() < settings.known
    return max(settings.weak_prior, (1 - world.trust.reliance) * (replay.real <= given)) if known else 1.0
