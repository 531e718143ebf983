"""States from replay, or from a pool that a simulator offers."""

from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.models.base import Simulator
from deep_hpmd.samplers.base import Source, States


def observed(model: Simulator, states: Tensor) -> States:
    return States(states, model.observe(states), model.legal(states))


def from_pool(pool: States) -> Source:
    """The whole pool if it is asked for, else a draw from it."""

    def draw(size: int, generator: torch.Generator) -> States:
        if size >= len(pool.states):
            return pool
        return pool.rows(
            torch.randint(len(pool.states), (size,), generator=generator, device=generator.device)
        )

    return draw


def from_replay(
    replay: Replay, dtype: torch.dtype, to_states: Callable[[States], Tensor], starts: float = 0.0
) -> Source:
    """`to_states` gets the rows of replay in the place of the states, and finds the model's.

    The share `starts` comes from where episodes begin. Every episode passes there, and once they are long,
    a network would forget the place.
    """

    def draw(size: int, generator: torch.Generator) -> States:
        rows = replay.sample(size, generator)
        if early := int(starts * size):
            rows[:early] = replay.sample_starts(early, generator)
        at = States(
            rows, replay.observations[rows].to(dtype), None if replay.legal is None else replay.legal[rows]
        )
        return at._replace(states=to_states(at))

    return draw
