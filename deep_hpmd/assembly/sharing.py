"""The search in a learned model, with its pairs shared among the ranks."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from deep_hpmd.assembly.own import is_own
from deep_hpmd.assembly.stored import SEARCHED, restore_search, searching_parts
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.deep.search.depth import AutoDepth
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.hpmd.protocols import Estimate, Lookahead
from deep_hpmd.hpmd.state import to_device
from deep_hpmd.parallel.ranks import Ranks

CPU = torch.device("cpu")


def share_search(ranks: Ranks, config: Config, task: TaskInfo, learner: Learner) -> None:
    """A simulator shares its steps itself, and a user's own model or lookahead stays on rank 0."""
    if ranks.size == 1 or config.model.name != "learned" or is_own(config, "lookahead") or task.loops:
        return
    own = {part: task.own[part] for part in task.own.keys() & {"encoder"}}
    name = ranks.create_workers(
        functools.partial(_Searcher, config, replace(task, own=own, function=None, goals=None))
    )
    lookahead = learner.lookahead
    if isinstance(lookahead, AutoDepth):
        learner.lookahead = replace(
            lookahead,
            searches={h: _Shared(x, h, learner, ranks, name) for h, x in lookahead.searches.items()},
        )
    else:
        learner.lookahead = _Shared(lookahead, config.h, learner, ranks, name)


@dataclass
class _Shared:
    lookahead: Lookahead
    h: int
    learner: Learner
    ranks: Ranks
    name: int

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        if len(states) < self.ranks.size:
            return self.lookahead(states, actions, generator)
        state = self.learner.state_dict(SEARCHED)
        # One seed for all, as a search shares its draws among pairs so that they cancel in advantages.
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        own, *others = zip(*(x.tensor_split(self.ranks.size) for x in (states, actions)), strict=True)
        requests = [None, *(to_device((state, self.h, seed, *pairs), CPU) for pairs in others)]
        generator.manual_seed(seed)
        parts = self.ranks.share(self.name, lambda _: self.lookahead(own[0], own[1], generator), requests)
        deep, shallow, slopes = (
            None if column[0] is None else torch.cat([x.to(states.device) for x in column])
            for column in list(zip(*parts, strict=True))[:3]
        )
        assert deep is not None
        return Estimate(deep, shallow, slopes)


class _Searcher:
    def __init__(self, config: Config, task: TaskInfo) -> None:
        self.parts = functools.cache(functools.partial(searching_parts, config, task))

    @torch.no_grad()
    def __call__(self, request: tuple[dict[str, Any], int, int, Tensor, Tensor]) -> Estimate:
        state, h, seed, states, actions = request
        restore_search(learner := self.parts(h).learner, state)
        return learner.lookahead(states, actions, torch.Generator().manual_seed(seed))
