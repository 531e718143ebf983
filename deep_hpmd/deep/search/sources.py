"""The states at which a learner searches: from replay, and imagined beyond it."""

from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.search.settings import ReplaySamplerSettings
from deep_hpmd.hpmd.pairs import Source, States
from deep_hpmd.hpmd.protocols import Model
from deep_hpmd.hpmd.streams import random_uniform


def from_replay(replay: Replay, to_states: Callable[[States], Tensor], starts: float = 0.0) -> Source:
    """`to_states` gets the rows of replay in the place of the states, and finds the model's.

    The share `starts` comes from where episodes begin. Every episode passes there, and once they are long,
    a network would forget the place.
    """

    def draw(size: int, generator: torch.Generator) -> States:
        rows = replay.sample(size, generator)
        if early := int(starts * size):
            rows[:early] = replay.sample_starts(early, generator)
        at = replay.at(rows)
        return at._replace(states=to_states(at))

    return draw


def imagined(
    source: Source,
    model: Model,
    act: Callable[[Tensor, torch.Generator], Tensor],
    decode: Callable[[Tensor], Tensor],
    settings: ReplaySamplerSettings,
) -> Source:
    """States a few imagined steps beyond `source`, so that the policy is also improved where it now goes.

    `act` draws actions at the model's states, and `decode` gives their observations.
    """

    def draw(size: int, generator: torch.Generator) -> States:
        states = [source(size // settings.imagined_kept + 1, generator).states]
        reach = [states[0].new_ones(len(states[0]))]
        for _ in range(settings.imagined_steps - 1):
            following, _, going_on = model.step(states[-1], act(states[-1], generator), generator)
            states.append(following)
            reach.append(reach[-1] * going_on)
        # Systematic sampling by the chance of being reached. Where rollouts end at once, real states fill in.
        ends = torch.cat(reach).double().cumsum(0)
        count, offset = min(size, int(ends[-1])), random_uniform(generator)
        points = (torch.arange(count, device=ends.device) + offset.double()) / count * ends[-1]
        drawn = torch.cat(states)[torch.searchsorted(ends, points)]
        if count < size:
            drawn = torch.cat([drawn, source(size - count, generator).states])
        return States(drawn, decode(drawn), model.legal(drawn))

    return draw
