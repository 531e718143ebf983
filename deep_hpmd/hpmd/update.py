"""The h-PMD update at a batch of states: a mirror map, a step-size rule and an entropy term together."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.hpmd.distributions import Gaussian
from deep_hpmd.hpmd.factored import Factored, Family
from deep_hpmd.hpmd.mirror import KL, MirrorMap, regret
from deep_hpmd.hpmd.stepsize import Adaptive, Rule, Scheduled

MODERATE = 10  # a log eta below which a step needs no care for overflow or ties


@dataclass(frozen=True)
class Update:
    """Policies are rows of `family`'s parameters, in float64.

    Scores are Q [B, A] up to a constant for each state, or the quadratic advantage's (b, p) [B, 2n].
    """

    family: Family
    mirror: MirrorMap
    rule: Rule
    beta: float = 1.0

    def additive(self, log_etas: Tensor) -> bool:
        """Whether steps of these sizes equal one along the weighted sum of their scores.

        Adaptive steps would in exact arithmetic, but they grow so fast that the sum loses all but the last.
        """
        if self.mirror is not KL or isinstance(self.rule, Adaptive):
            return False
        return (
            self.rule.eta < math.inf if isinstance(self.rule, Scheduled) else bool(log_etas.max() < MODERATE)
        )

    def initial(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        """pi_0 [B, width]."""
        zeros = observations.new_zeros(len(observations), self.family.width, dtype=torch.float64)
        return self.family.from_outputs(zeros, legal)

    def log_eta(self, k: int, pi: Tensor, scores: Tensor, legal: Tensor | None, spread: float) -> Tensor:
        """The scalar log eta_k that serves all these states."""
        if isinstance(self.rule, Scheduled):
            return pi.new_tensor(self.rule.log_eta(k, spread))
        if isinstance(self.family, Gaussian):
            log_distance = pi.new_tensor(math.inf)
        else:
            log_distance = self.mirror.to_greedy(pi, regret(scores, legal)).max()
        if isinstance(self.rule, Adaptive):
            return self.rule.log_eta(k, log_distance)
        return pi.new_tensor(self.rule.log_eta(k, float(log_distance.exp()), spread))

    def step(self, k: int, pi: Tensor, scores: Tensor, legal: Tensor | None, log_eta: Tensor) -> Tensor:
        """pi_k+1 from pi_k [B, width]. A per-state rule ignores `log_eta` and finds its own."""
        if isinstance(self.family, Gaussian):
            return self._gaussian_step(pi, scores, log_eta)
        if isinstance(self.family, Factored):
            (log_pi, natural), (q, rest) = self.family.split(pi), self.family.split(scores)
            chosen = self.mirror.step(log_pi, regret(q), log_eta, self.beta)
            return self.family.joined(chosen, self._gaussian_step(natural, rest, log_eta))
        regrets = regret(scores, legal)
        if isinstance(self.rule, Adaptive) and self.rule.per_state:
            log_eta = self.rule.log_eta(k, self.mirror.to_greedy(pi, regrets))[:, None]
        return self.mirror.step(pi, regrets, log_eta, self.beta)

    def _gaussian_step(self, natural: Tensor, scores: Tensor, log_eta: Tensor) -> Tensor:
        start = torch.ones_like(natural)
        start[:, : natural.shape[1] // 2] = 0
        natural = start + self.beta * (natural - start) + log_eta.clamp(max=300).exp() * scores
        # Growing steps would leave float32. Past this precision only the mean matters, and it is kept.
        shrink = (1e15 / natural[:, natural.shape[1] // 2 :]).clamp(max=1)
        return (natural * shrink.repeat(1, 2)).clamp(-1e30, 1e30)
