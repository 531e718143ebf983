"""The rules for eta_k, in logarithms: c_k underflows within a few hundred iterations.

A step too large to represent is the greedy step, and a suppressed action comes back when it becomes greedy. Q
values within a relative 1e-12 tie, and a policy that is already greedy gets eta = 0.
"""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from deep_hpmd.errors import UserError


@dataclass(frozen=True)
class Adaptive:
    """eta_k = min over greedy pi of D(pi, pi_k) / c_k (Theorem 4.1), with c_k = rate^(k+1)."""

    log_rate: float
    per_state: bool = False

    def log_c(self, k: int) -> float:
        return self.log_rate * (k + 1)

    def log_eta(self, k: int, log_distances: Tensor) -> Tensor:
        """The least step that the theorem allows at each state [B]; 0 where pi_k is greedy already."""
        return log_distances - self.log_c(k)


@dataclass(frozen=True)
class Scheduled:
    """eta_k = eta growth^k. An infinite eta is the greedy step of h-PI.

    A normalised step is as long for a critic that knows nothing as for a good one, and a policy that trusts
    the first critics fills replay with their mistakes. So it grows with the square of k over `warmup` steps.
    """

    eta: float
    growth: float = 1.0
    normalize: bool = False
    warmup: int = 1

    def log_eta(self, k: int, spread: float) -> float:
        """`spread` is the root mean square advantage. Without any there is no direction to step in."""
        log_eta = math.log(self.eta) + k * math.log(self.growth)
        if not self.normalize:
            return log_eta
        log_eta += 2 * math.log((k + 1) / max(self.warmup, k + 1))
        return log_eta - math.log(spread) if spread > 0 else -math.inf


@dataclass(frozen=True)
class OwnRule:
    """A user's eta(k, distance, spread), where `distance` is the numerator of Theorem 4.1."""

    own: Any

    def log_eta(self, k: int, distance: float, spread: float) -> float:
        eta = float(self.own.eta(k, distance, spread))
        if not eta >= 0:
            raise UserError(f"Your stepsize's `eta` gave {eta} at iteration {k}. Return 0 or more.")
        return math.log(eta) if eta else -math.inf


Rule = Adaptive | Scheduled | OwnRule
