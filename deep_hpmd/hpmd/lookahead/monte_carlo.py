"""`lookahead=monte_carlo`: the paper's Algorithm 1, one level of the tree at a time.

`simulator_steps` counts every sample. A deterministic MDP is sampled once for each pair, and a rollout stops
with its episode. Equal states at a level share one estimate, so a level has at most S states, and the cost is
linear in h once the levels are full.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.hpmd.keys import distinct
from deep_hpmd.hpmd.protocols import Estimate, Leaf, Model


@dataclass
class MonteCarloLookahead:
    """Equal states at a level share an estimate (Appendix B.1): on a finite MDP the cost is linear in h."""

    model: Model
    leaf: Leaf
    gamma: float
    h: int
    actions: int
    samples: int

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        levels = []
        for depth in range(1, self.h + 1):
            following, rewards, chances = self.model.tally(states, actions, self.samples, generator)
            # Outcomes and actions are first axes from here on: reducing a short last axis is slow.
            following, chances = following.transpose(0, 1), chances.T.contiguous()
            alive = (chances > 0).flatten().nonzero()[:, 0]
            states, shared = distinct(following.flatten(0, 1).index_select(0, alive))
            legal = self.model.legal(states)
            levels.append((rewards, chances, alive, shared, legal))
            if depth == self.h or not len(states):
                break
            actions = (
                torch.arange(self.actions, device=alive.device)[:, None].expand(-1, len(states)).flatten()
            )
            states = states.expand(self.actions, *states.shape).flatten(0, 1)
            if legal is not None:
                states, actions = states[legal.T.flatten()], actions[legal.T.flatten()]
        q = None
        for rewards, chances, alive, shared, legal in reversed(levels):
            if q is None:
                values = self.leaf(states, generator).to(chances) if len(states) else chances.new_zeros(0)
            elif legal is None:
                values = q.view(self.actions, -1).amax(0)
            else:
                values = q.new_full(legal.T.shape, -math.inf).masked_scatter(legal.T, q).amax(0)
            values = values if shared is None else values.index_select(0, shared)
            values = chances.new_zeros(chances.numel()).scatter_(0, alive, values).view(chances.shape)
            q = rewards + self.gamma * (chances * values).sum(0)
        assert q is not None
        return Estimate(q, None)
