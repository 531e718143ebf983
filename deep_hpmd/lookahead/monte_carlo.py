"""`lookahead=monte_carlo`: the paper's Algorithm 1, one level of the tree at a time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.keys import distinct
from deep_hpmd.leaves.base import Leaf
from deep_hpmd.lookahead.base import Estimate
from deep_hpmd.models.base import Model, outcomes


@dataclass
class MonteCarloLookahead:
    """Equal states at a level share one estimate (Appendix B.1), so on a finite MDP the cost is linear in h."""

    model: Model
    leaf: Leaf
    gamma: float
    h: int
    actions: int
    samples: int

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        levels = []
        for depth in range(1, self.h + 1):
            following, rewards, chances = outcomes(self.model, states, actions, self.samples, generator)
            alive = chances > 0
            states, shared = distinct(following[alive])
            legal = self.model.legal(states)
            if legal is None:
                legal = alive.new_ones(len(states), self.actions)
            levels.append((rewards, chances, alive, shared, legal))
            if depth == self.h or not len(states):
                break
            rows, actions = legal.nonzero(as_tuple=True)
            states = states[rows]
        q = None
        for rewards, chances, alive, shared, legal in reversed(levels):
            if q is None:
                values = self.leaf(states, generator).to(chances) if len(states) else chances.new_zeros(0)
            else:
                values = q.new_full(legal.shape, -math.inf).masked_scatter(legal, q).amax(-1)
            values = torch.zeros_like(chances).masked_scatter(
                alive, values if shared is None else values[shared]
            )
            q = rewards + self.gamma * (chances * values).sum(-1)
        assert q is not None
        return Estimate(q, None)
