"""The h-PMD update at a batch of states: a mirror map, a step-size rule and an entropy term together."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.distributions import Family, Gaussian
from deep_hpmd.mirror import KL, MirrorMap, regret
from deep_hpmd.stepsize import Adaptive, Scheduled


@dataclass(frozen=True)
class Update:
    """Policies are rows of `family`'s parameters, in float64.

    Scores are Q [B, A] up to a constant for each state, or the quadratic advantage's (b, p) [B, 2n].
    """

    family: Family
    mirror: MirrorMap
    rule: Adaptive | Scheduled
    beta: float = 1.0

    @property
    def additive(self) -> bool:
        """Whether many steps equal one along the weighted sum of their scores.

        Adaptive steps would in exact arithmetic, but they grow so fast that the sum loses all but the last.
        """
        return self.mirror is KL and isinstance(self.rule, Scheduled) and self.rule.eta < math.inf

    def initial(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        """pi_0 [B, width]."""
        zeros = observations.new_zeros(len(observations), self.family.width, dtype=torch.float64)
        return self.family.from_outputs(zeros, legal)

    def log_eta(self, k: int, pi: Tensor, scores: Tensor, legal: Tensor | None, spread: float) -> Tensor:
        """The scalar log eta_k that serves all these states."""
        if isinstance(self.rule, Scheduled):
            return pi.new_tensor(self.rule.log_eta(k, spread))
        return self.rule.log_eta(k, self.mirror.to_greedy(pi, regret(scores, legal))).max()

    def step(self, k: int, pi: Tensor, scores: Tensor, legal: Tensor | None, log_eta: Tensor) -> Tensor:
        """pi_k+1 from pi_k [B, width]. A per-state rule ignores `log_eta` and finds its own."""
        if isinstance(self.family, Gaussian):
            start = self.initial(pi, None)
            natural = start + self.beta * (pi - start) + log_eta.clamp(max=300).exp() * scores
            # Growing steps would leave float32. Past this precision only the mean matters, and it is kept.
            shrink = (1e15 / natural.chunk(2, -1)[1]).clamp(max=1)
            return (natural * shrink.repeat(1, 2)).clamp(-1e30, 1e30)
        regrets = regret(scores, legal)
        if isinstance(self.rule, Adaptive) and self.rule.per_state:
            log_eta = self.rule.log_eta(k, self.mirror.to_greedy(pi, regrets))[:, None]
        return self.mirror.step(pi, regrets, log_eta, self.beta)
