"""`lookahead=mcts`: Monte Carlo tree search to depth h, on a tree for each pair, all at once."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.hpmd.lookahead.tree import Children, Tree
from deep_hpmd.hpmd.protocols import Estimate


@dataclass
class MctsLookahead:
    """Each simulation walks down to a new node and makes all its children.

    Backups are Bellman's, a maximum of expectations, not a mean over visits, and finished subtrees are not
    entered again. So the root tends to Q_h, and reaches Algorithm 1 once the tree is complete.
    """

    tree: Tree
    simulations: int
    puct: float

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        return self.tree.search(self._search, 1, states, actions, generator)

    def _search(self, first: Children, noise: Tensor, generator: torch.Generator) -> Tensor:
        forest = _Forest(first, self.simulations + 1, self.tree.branches, self.puct)
        for simulation in range(1, self.simulations + 1):
            trees = forest.open[: forest.trees].flatten(1).any(-1).nonzero()[:, 0]
            if not len(trees):
                break
            path, edges, depths = forest.descend(trees)
            states = forest.states.flatten(0, 2)[edges]
            children = self.tree.expand(states, depths > 0, noise, depths, generator)
            forest.grow(simulation * forest.trees + trees, edges, children, depths + 1 < self.tree.h)
            forest.back_up(path)
        return forest.q(torch.arange(forest.trees, device=noise.device))[:, 0]


class _Forest:
    """Node i of tree t is row i * trees + t. An edge is a node, an action and an outcome, as a flat index."""

    def __init__(self, first: Children, size: int, branches: int, puct: float) -> None:
        self.trees, self.puct = len(first.rewards), puct
        self.states, self.rewards, self.discounts, self.values = (
            x.new_zeros(size * self.trees, branches, *x.shape[2:]) for x in first
        )
        # The root has one action: the one whose Q_h is wanted.
        self.rewards[: self.trees] = -math.inf
        for stored, x in zip((self.states, self.rewards, self.discounts, self.values), first, strict=True):
            stored[: self.trees, :1] = x
        self.open = self.discounts > 0  # whether search below an edge can still change its value
        self.visits = torch.zeros_like(self.discounts)
        self.child = torch.zeros_like(self.discounts, dtype=torch.long)  # 0 until expanded

    def q(self, nodes: Tensor) -> Tensor:
        discounts, values, rewards = (
            x.index_select(0, nodes) for x in (self.discounts, self.values, self.rewards)
        )
        return rewards + (discounts * values).sum(-1)

    def descend(self, nodes: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        """From roots [T]: the edges taken at each depth, and each tree's last edge [T] with its depth [T]."""
        path: list[Tensor] = []
        walking, last, depths = (
            torch.arange(len(nodes)).to(nodes),
            torch.empty_like(nodes),
            torch.empty_like(nodes),
        )
        while len(nodes):
            path.append(self._select(nodes))
            last[walking], depths[walking] = path[-1], len(path)
            nodes = self.child.take(path[-1])
            walking, nodes = walking[nodes > 0], nodes[nodes > 0]
        return path, last, depths

    def _select(self, nodes: Tensor) -> Tensor:
        """An action by PUCT with a uniform prior, then its outcome with the fewest visits for its chance."""
        branches, outcomes = self.discounts.shape[1:]
        q, closed, visits = (
            self.q(nodes),
            ~self.open.index_select(0, nodes),
            self.visits.index_select(0, nodes),
        )
        shut, counts = closed.all(-1), visits.sum(-1)
        gaps = (q.amax(-1, keepdim=True) - q).masked_fill(shut, 0)
        bonus = self.puct * (1 + counts.sum(-1, keepdim=True)).sqrt() / (branches * (1 + counts))
        scores = bonus - gaps / gaps.amax(-1, keepdim=True).clamp(min=1e-30)
        pairs = nodes * branches + scores.masked_fill(shut, -math.inf).argmax(-1)
        if outcomes == 1:
            return pairs
        discounts, seen, free = (
            x.flatten(0, 1).index_select(0, pairs) for x in (self.discounts, self.visits, self.open)
        )
        return pairs * outcomes + (discounts / (1 + seen)).masked_fill(~free, -1).argmax(-1)

    def grow(self, nodes: Tensor, edges: Tensor, children: Children, deeper: Tensor) -> None:
        self.child.put_(edges, nodes)
        for stored, x in zip((self.states, self.rewards, self.discounts, self.values), children, strict=True):
            stored.index_copy_(0, nodes, x)
        self.open.index_copy_(0, nodes, (children.discounts > 0) & deeper[:, None, None])

    def back_up(self, path: list[Tensor]) -> None:
        for edges in reversed(path):
            below = self.child.take(edges)
            self.values.put_(edges, self.q(below).amax(-1))
            self.open.put_(edges, self.open.index_select(0, below).flatten(1).any(-1))
            self.visits.put_(edges, self.visits.take(edges) + 1)
