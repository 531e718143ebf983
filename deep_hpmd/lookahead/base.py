"""What the loop asks of a lookahead: Q_h = r + gamma P T^(h-1) V^pi_k."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Estimate(NamedTuple):
    deep: Tensor  # [N], of Q_h
    shallow: Tensor | None  # [N], of Q_1 = Q^pi, where the search comes by it at no cost
    slopes: Tensor | None = None  # [N, n], of Q_h in a continuous action, where the model has gradients
    depth: int | None = None  # h, where the lookahead chose it


class Lookahead(Protocol):
    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        """Estimates for N legal pairs: states [N, ...] and actions [N] or [N, n]."""
