"""`lookahead=exact`: h Bellman sweeps over a finite MDP."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.hpmd.protocols import Estimate, FiniteMDP, Leaf


def sweeps(mdp: FiniteMDP, values: Tensor, gamma: float, h: int) -> tuple[Tensor, Tensor]:
    """Q_h = J T^(h-1) V and Q_1 = J V, both [S, A], from V [S]."""
    legal = mdp.legal(torch.arange(mdp.n_states, device=values.device))
    first = q = mdp.backup(values, gamma)
    for _ in range(h - 1):
        q = mdp.backup((q if legal is None else q.masked_fill(~legal, -math.inf)).amax(-1), gamma)
    return q, first


@dataclass
class ExactLookahead:
    mdp: FiniteMDP
    leaf: Leaf
    gamma: float
    h: int

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        values = self.leaf(torch.arange(self.mdp.n_states, device=states.device), generator)
        deep, shallow = sweeps(self.mdp, values.double(), self.gamma, self.h)
        return Estimate(deep[states, actions], shallow[states, actions])
