"""`lookahead=beam`: a tree for each pair that expands its most promising nodes at each depth."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.hpmd.lookahead.tree import Children, Tree
from deep_hpmd.hpmd.protocols import Estimate
from deep_hpmd.hpmd.streams import random_uniform


class _Level(NamedTuple):
    q: Tensor  # [N, K], with the leaf value at every child
    chosen: Tensor  # [M], the places among the children [N * K * C] of those that were expanded
    values: Tensor  # [M], their leaf values
    discounts: Tensor  # [M], gamma times the chance that each stands for
    whole: Tensor  # [M], whether all outcomes of its action were expanded with it
    outcomes: int  # C


@dataclass
class BeamLookahead:
    """Time and memory are linear in h. A beam as wide as the tree gives Algorithm 1.

    Where an action has more outcomes than there is room for, they are sampled by their chances. Gains found
    below a sample count in the estimate, and not in the choice between actions, which luck would then decide.
    So the estimate is unbiased for the value of a policy that the search could follow, and never optimistic.
    """

    tree: Tree
    width: int

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        return self.tree.search(self._search, self.width, states, actions, generator)

    def _search(self, children: Children, noise: Tensor, generator: torch.Generator) -> Tensor:
        trees, levels = len(children.rewards), []
        q = children.q()
        # For each action at a tree's newest nodes: the advantages on the way to it.
        path_advantage, alive = torch.zeros_like(q), torch.ones_like(q[:, 0], dtype=torch.bool)
        for depth in range(1, self.tree.h):
            outcomes = children.discounts.shape[-1]
            open_discounts = (children.discounts * alive[:, None, None]).view(trees, -1, outcomes)
            chosen, discounts, whole = self._choose(path_advantage.view(trees, -1), open_discounts, generator)
            if not (alive := discounts > 0).any():
                break
            nodes, values = (
                children.states.flatten(0, 2).index_select(0, chosen),
                children.values.take(chosen),
            )
            levels.append(_Level(q, chosen, values, discounts, whole, outcomes))
            children = self.tree.expand(nodes, alive, noise, depth, generator)
            q = children.q()
            path_advantage = path_advantage.take(chosen // outcomes)[:, None] + self.tree.gamma**depth * (
                q - values[:, None]
            )
        unsampled_q = q
        for level in reversed(levels):
            best = unsampled_q.argmax(-1, keepdim=True)
            q, unsampled_q = (
                _with_gains(level, level.discounts * counted, x.gather(1, best)[:, 0])
                for x, counted in ((q, 1), (unsampled_q, level.whole))
            )
        return q[:, 0]

    def _choose(self, path_advantage: Tensor, discounts: Tensor, generator: torch.Generator) -> list[Tensor]:
        """The places, discounts and wholeness [trees * width] of the children to expand.

        Of each tree's actions [trees, K], the most promising fill the beam with their outcomes [trees, K, C].
        """
        trees, actions, outcomes = discounts.shape
        width, device = min(self.width, actions * outcomes), discounts.device
        counts = (discounts > 0).sum(-1)
        order = path_advantage.masked_fill(counts == 0, -math.inf).topk(min(width, actions)).indices
        starts = torch.arange(0, trees * actions, actions, device=device)[:, None]
        if outcomes == 1:
            chosen = (starts + order).flatten()
            return [chosen, discounts.take(chosen), torch.ones_like(chosen, dtype=torch.bool)]
        # Slot j of the beam belongs to the action whose outcomes, laid end to end in that order, cover j.
        counts, slots = counts.gather(1, order), torch.arange(width, device=device).repeat(trees, 1)
        ends = counts.cumsum(-1)
        ranks = torch.searchsorted(ends, slots, right=True).clamp(max=order.shape[1] - 1)
        owners, count, end = (x.gather(1, ranks).flatten() for x in (starts + order, counts, ends))
        turn, room, whole = slots.flatten() - (end - count), width - (end - count), end <= width
        own = discounts.flatten(0, 1).index_select(0, owners)
        listed = ((own > 0).cumsum(-1) <= turn[:, None]).sum(-1)
        # Systematic sampling: evenly spaced points on the outcomes' cumulative chances, with one offset.
        offset = random_uniform(generator, trees).repeat_interleave(width)
        total = own.sum(-1)
        points = (turn + offset) / room.clamp(min=1) * total
        sampled = (own.cumsum(-1) <= points[:, None]).sum(-1)
        picked = torch.where(whole, listed, sampled).clamp(max=outcomes - 1)
        exact = own.gather(1, picked[:, None])[:, 0]
        shares = torch.where(whole, exact, total / room.clamp(min=1)) * (turn < count) * (exact > 0)
        return [owners * outcomes + picked, shares, whole]


def _with_gains(level: _Level, discounts: Tensor, reached: Tensor) -> Tensor:
    """Q [N, K] once the expanded children are worth `reached` [M] in place of their leaf values."""
    gains = discounts * (reached - level.values)
    return level.q.flatten().index_add(0, level.chosen // level.outcomes, gains).view_as(level.q)
