"""The mirror steps: pi_k+1 = argmax_pi eta <Q, pi> - D(pi, pi_k), at each state.

Policies are log-probabilities [B, A] and step sizes are log eta, because both outgrow floating point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


def regret(q: Tensor, legal: Tensor | None = None) -> Tensor:
    """max Q - Q [..., A]: 0 for greedy actions, infinite for illegal ones.

    Differences of rounding size count as ties, so that they break the same way in any batch.
    """
    if legal is not None:
        q = q.masked_fill(~legal, -math.inf)
    best = q.amax(-1, keepdim=True)
    gap = best - q
    return gap.masked_fill(gap <= 1e-12 * best.abs(), 0)


def penalty(regrets: Tensor, log_eta: Tensor, most: float) -> Tensor:
    """min(eta * regret, most) [B, A], where 0 times infinity is 0 if greedy and infinite if illegal."""
    scaled = (log_eta + regrets.log()).clamp(max=math.log(most)).exp()
    return scaled.masked_fill(regrets == 0, 0).masked_fill(regrets == math.inf, math.inf)


def kl_step(log_pi: Tensor, regrets: Tensor, log_eta: Tensor, beta: float = 1.0) -> Tensor:
    """pi_k+1 proportional to pi_k^beta exp(eta Q). log_eta is a scalar or [B, 1]."""
    # The floor keeps a suppressed action within reach of the largest step, so that it can come back.
    largest = torch.finfo(log_pi.dtype).max
    logits = beta * log_pi - penalty(regrets, log_eta, largest ** (2 / 3))
    return logits.log_softmax(-1).clamp(min=-(largest ** (1 / 3))).masked_fill(regrets == math.inf, -math.inf)


def euclidean_step(log_pi: Tensor, regrets: Tensor, log_eta: Tensor, beta: float = 1.0) -> Tensor:
    """pi_k+1 = the projection of beta pi_k + eta Q on the simplex."""
    # A penalty of 2 already leaves an action no probability.
    return project_simplex(beta * log_pi.exp() - penalty(regrets, log_eta, 4.0)).log()


def project_simplex(points: Tensor) -> Tensor:
    """The nearest probability vectors to points [..., A]."""
    counts = torch.arange(1, points.shape[-1] + 1, device=points.device)
    thresholds = (points.sort(-1, descending=True).values.cumsum(-1) - 1) / counts
    return (points - thresholds.amax(-1, keepdim=True)).clamp(min=0)


def kl_to_greedy(log_pi: Tensor, regrets: Tensor) -> Tensor:
    """log of min over greedy pi of KL(pi, pi_k) [B], which is -log pi_k(greedy actions)."""
    inside = log_pi.masked_fill(regrets > 0, -math.inf).logsumexp(-1)
    outside = log_pi.masked_fill(regrets == 0, -math.inf).logsumexp(-1)
    # -log(1 - m) is m where 1 - m would round.
    return torch.where(outside < -20, outside, (-inside).log())


def euclidean_to_greedy(log_pi: Tensor, regrets: Tensor) -> Tensor:
    """log of min over greedy pi of |pi - pi_k|^2 / 2 [B]: the other actions' mass is shared equally."""
    greedy = regrets == 0
    outside = log_pi.exp().masked_fill(greedy, 0)
    return ((outside.square().sum(-1) + outside.sum(-1).square() / greedy.sum(-1)) / 2).log()


class MirrorMap(NamedTuple):
    step: Callable[[Tensor, Tensor, Tensor, float], Tensor]
    to_greedy: Callable[[Tensor, Tensor], Tensor]


KL = MirrorMap(kl_step, kl_to_greedy)
EUCLIDEAN = MirrorMap(euclidean_step, euclidean_to_greedy)
