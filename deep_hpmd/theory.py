"""The paper's bounds on the gap, the sup-norm of V* - V^pi_k, and the sample sizes that they call for.

Everything is in the reward's own units.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from deep_hpmd.errors import UserError


class SampleSizes(NamedTuple):
    iterations: int  # K
    samples: int  # M, next states for each pair in the tree
    rollouts: int  # M_0, from each leaf
    horizon: int  # H, steps in a rollout


def next_bound(bound: float, gamma: float, h: int, c: float, b: float = 0.0) -> float:
    """The bound for pi_k+1 from that for pi_k: the recursion that ends the proof of Theorem 5.3.

    `c` is c_k, at least D(greedy, pi_k) / eta_k at every state. `b` is the sup-norm error of Q_h.
    """
    return gamma**h * bound + (c + 2 * b) / (1 - gamma)


def next_tight_bound(bound: float, gamma: float, h: int, delta: float) -> float:
    """The same for any update, where `delta` is the most that pi_k+1 falls short of greedy in the true Q_h.

    A mirror step has delta <= c + 2b, so this is never above `next_bound`.
    """
    return gamma**h * bound + delta / (1 - gamma)


def exact_bound(gap: float, gamma: float, h: int, cs: Iterable[float]) -> float:
    """Theorem 4.1: the bound for pi_k, from the gap of pi_0 and c_0, ..., c_k-1."""
    return inexact_bound(gap, gamma, h, cs, b=0.0)


def inexact_bound(gap: float, gamma: float, h: int, cs: Iterable[float], b: float) -> float:
    """Theorem 5.3: the same when every estimate of Q_h is within `b`.

    The theorem rounds the sum of the errors up to its limit, 2b / ((1 - gamma) (1 - gamma^h)).
    """
    for c in cs:
        gap = next_bound(gap, gamma, h, c, b)
    return gap


def linear_bound(
    gap: float, gamma: float, h: int, cs: Iterable[float], d: float, estimation: float, approximation: float
) -> float:
    """Theorem 6.3: Theorem 5.3 with the error of least squares on a design as `b`."""
    return inexact_bound(gap, gamma, h, cs, extrapolation_error(d, estimation, approximation))


def extrapolation_error(d: float, estimation: float, approximation: float) -> float:
    """The `b` of Theorem 6.3: sqrt(d) eps + (1 + sqrt(d)) eps_FA.

    `d` is the design's largest leverage, which is the features' rank if the design is optimal.
    Targets are within `estimation` of Q_h, and some linear function is within `approximation` of it.
    """
    return math.sqrt(d) * estimation + (1 + math.sqrt(d)) * approximation


def estimation_error(
    gamma: float,
    h: int,
    samples: int,
    rollouts: int,
    horizon: int,
    *,
    actions: int,
    pairs: int,
    states: int | None = None,
    confidence: float = 0.95,
    reward_range: tuple[float, float] = (0.0, 1.0),
) -> float:
    """The error of Algorithm 1 on all of `pairs` pairs, with probability `confidence` (proof of Theorem 5.4).

    The terms are the rollouts' truncation, their noise, and the noise of the tree's h levels. The
    appendix weighs the last by gamma^2 (1 - gamma^(h-1)), leaving out the deepest level, so that M
    would not matter at h = 1. Here it is 1 - gamma^h, which also covers sampled rewards, provided
    that they lie in `reward_range`. A number of `states`, if known, caps the size of a level.
    """
    _check(gamma, h, confidence)
    leaf_log, tree_log = _union_logs(h, samples, actions, pairs, states, 1 - confidence)
    leaves = gamma**h * (gamma**horizon + math.sqrt(leaf_log / rollouts))
    tree = (1 - gamma**h) / (1 - gamma) * math.sqrt(tree_log / samples)
    return _value_range(reward_range, gamma) * (leaves + tree)


def sample_sizes(
    accuracy: float,
    confidence: float,
    gamma: float,
    h: int,
    *,
    actions: int,
    pairs: int,
    states: int | None = None,
    d: float = 1.0,
    reward_range: tuple[float, float] = (0.0, 1.0),
) -> SampleSizes:
    """Theorem 5.4: K, M, M_0 and H that bring the gap below `accuracy` with probability `confidence`.

    They are for c_k = gamma^(2h(k+1)) and targets on `pairs` pairs. For a linear critic, `d` is the
    design's largest leverage, and the approximation error comes on top. Half of `accuracy` goes to
    the iterations, and half in equal parts to the three terms of `estimation_error`.
    """
    _check(gamma, h, confidence)
    if not 0 < accuracy < math.inf:
        raise UserError(f"accuracy is {accuracy}. Give a positive number.")
    span, damping = _value_range(reward_range, gamma), (1 - gamma) * (1 - gamma**h)
    iterations = _at_least(math.log(2 * (span + 1 / damping) / accuracy) / (-h * math.log(gamma)))
    precision = 12 * math.sqrt(d) * span / (accuracy * damping)  # the range of values over a term's share
    risk = (1 - confidence) / iterations  # the estimates of every iteration have to hold
    samples = 1
    while True:  # more samples make a larger tree to take the union over, but only logarithmically
        leaf_log, tree_log = _union_logs(h, samples, actions, pairs, states, risk)
        needed = _at_least((precision * (1 - gamma**h) / (1 - gamma)) ** 2 * tree_log)
        if needed <= samples:
            break
        samples = needed
    rollouts = _at_least((precision * gamma**h) ** 2 * leaf_log)
    horizon = _at_least(math.log(max(precision, 1)) / -math.log(gamma) - h)
    return SampleSizes(iterations, samples, rollouts, horizon)


def _union_logs(
    h: int, samples: int, actions: int, pairs: int, states: int | None, risk: float
) -> tuple[float, float]:
    """Hoeffding's log(2 / delta) for a leaf and for a pair in the tree, each kind taking half of `risk`."""
    level = min(math.log(pairs) + h * math.log(actions * samples), math.log(states or math.inf))
    leaf_log = level + math.log(4 / risk)
    return leaf_log, leaf_log + math.log(h * actions)


def _value_range(reward_range: tuple[float, float], gamma: float) -> float:
    """It includes 0, which is what a cut rollout or an ended episode pays."""
    return (max(reward_range[1], 0) - min(reward_range[0], 0)) / (1 - gamma)


def _at_least(size: float) -> int:
    return max(1, math.ceil(size))


def _check(gamma: float, h: int, confidence: float) -> None:
    if not (0 < gamma < 1 and 0 < confidence < 1 and h >= 1):
        raise UserError(
            f"gamma is {gamma}, confidence {confidence} and h {h}. "
            "Give gamma and confidence between 0 and 1, and an h of at least 1."
        )
