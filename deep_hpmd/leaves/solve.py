"""`leaf=solve`: V^pi_k of a finite MDP, by a linear solve."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.leaves.base import SimulatorLeaf
from deep_hpmd.models.base import FiniteMDP
from deep_hpmd.samplers.base import Pairs


@dataclass
class SolvedLeaf(SimulatorLeaf):
    model: FiniteMDP

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        states = torch.arange(self.model.n_states, device=generator.device)
        self.values = self.model.evaluate(self.prior(states).exp(), self.gamma)
        return {}

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        return self.values[states]
