"""What a lookahead asks of the value at its leaves."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from deep_hpmd.core.state import Declared
from deep_hpmd.models.base import Simulator
from deep_hpmd.policies.base import Policy
from deep_hpmd.samplers.base import Pairs


class Leaf(Declared, Protocol):
    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        """Catch up with pi_k, before the lookahead from `pairs`. Returns metrics."""

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """An estimate of V^pi_k [B] at the model's states [B, ...]."""

    def prior(self, states: Tensor) -> Tensor:
        """The parameters [B, width] of pi_k at those states, or of its imitation."""


@dataclass
class SimulatorLeaf:
    """A simulator's states have observations, so pi_k itself can be asked."""

    model: Simulator
    policy: Policy
    gamma: float

    saved = ()

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        return {}

    def prior(self, states: Tensor) -> Tensor:
        return self.policy(self.model.observe(states), self.model.legal(states))
