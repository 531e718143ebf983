"""`lookahead=beam`: a tree for each pair that expands its most promising nodes at each depth."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.lookahead.base import Estimate
from deep_hpmd.lookahead.tree import Children, Tree


@dataclass
class BeamLookahead:
    """Time and memory are linear in h. A beam as wide as the tree gives Algorithm 1."""

    tree: Tree
    width: int

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        return self.tree.search(self._search, self.width, states, actions, generator)

    def _search(self, children: Children, noise: Tensor, generator: torch.Generator) -> Tensor:
        trees, levels = len(children.rewards), []
        q = children.q()
        # For each of a tree's newest nodes: the discounted chance of reaching it, and the advantages on the
        # way. Ranking by those, and not by value, keeps lucky outcomes from crowding out the rest.
        reach = children.flows.view(trees, -1)
        promise = torch.zeros_like(reach)
        for depth in range(1, self.tree.h):
            nodes, values, chosen = children.states.flatten(0, 2), children.values.flatten(), None
            if reach.shape[1] > self.width:
                chosen = self._choose(promise, reach)
                nodes, values, reach, promise = (
                    x.index_select(0, chosen) for x in (nodes, values, reach.flatten(), promise.flatten())
                )
            reach, promise = reach.reshape(-1, 1), promise.reshape(-1, 1)
            alive = reach[:, 0] > 0
            if not alive.any():
                break
            levels.append((q, children.flows, chosen, values))
            children = self.tree.expand(nodes, alive, noise, depth, generator)
            q = children.q()
            if depth + 1 < self.tree.h:
                promise = promise + self.tree.gamma**depth * (q - values[:, None])
                promise = promise[..., None].expand_as(children.flows).reshape(trees, -1)
                reach = (reach[..., None] * children.flows).view(trees, -1)
        for above, flows, chosen, values in reversed(levels):
            q = above + _passed_up(q.amax(-1) - values, flows, chosen)
        return q[:, 0]

    def _choose(self, promise: Tensor, reach: Tensor) -> Tensor:
        """The places [trees * width] of the nodes to expand: low regret first, then the likeliest."""
        promise = promise.masked_fill(reach == 0, -math.inf)
        cost = (promise.amax(-1, keepdim=True) - promise + 1e-30) / reach
        best = cost.masked_fill(reach == 0, math.inf).topk(self.width, largest=False, sorted=False).indices
        return (best + torch.arange(0, cost.numel(), cost.shape[1], device=cost.device)[:, None]).flatten()


def _passed_up(gains: Tensor, flows: Tensor, chosen: Tensor | None) -> Tensor:
    """What the gains of the chosen nodes over their leaf values add to their parents' Q [N, K].

    The expanded outcomes of an action stand for all of its outcomes. An action with none keeps Q^pi.
    """
    if chosen is None:
        return (flows * gains.view_as(flows)).sum(-1)
    seen = flows.flatten().index_select(0, chosen)
    actions, zeros = chosen // flows.shape[-1], flows.new_zeros(flows.shape[:2].numel())
    added = zeros.index_add(0, actions, seen * gains).view(flows.shape[:2])
    if flows.shape[-1] == 1:
        return added
    return added * flows.sum(-1) / zeros.index_add(0, actions, seen).view_as(added).clamp(min=1e-30)
