"""The paper's bounds on the gap, the sup-norm of V* - V^pi_k, and the sample sizes that they call for.

Everything is in the reward's own units.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from deep_hpmd.errors import UserError


class SampleSizes(NamedTuple):
    """What Theorem 5.4 asks for.

    Attributes:
        iterations: K, mirror steps.
        samples: M, next states for each pair in the tree.
        rollouts: M_0, rollouts from each leaf.
        horizon: H, steps in a rollout.
    """

    iterations: int
    samples: int
    rollouts: int
    horizon: int


def next_bound(bound: float, gamma: float, h: int, c: float, b: float = 0.0) -> float:
    """The bound for pi_k+1 from that for pi_k: the recursion that ends the proof of Theorem 5.3.

    `c` is c_k, at least D(greedy, pi_k) / eta_k at every state. `b` is the sup-norm error of Q_h.
    """
    return gamma**h * bound + (c + 2 * b) / (1 - gamma)


def next_tight_bound(bound: float, gamma: float, h: int, delta: float) -> float:
    """The same for any update, where `delta` is the most that pi_k+1 falls short of greedy in the true Q_h.

    A mirror step has delta <= c + 2b, so this is never above `next_bound`.

    Proof. Write V for V^pi_k, W for T^(h-1) V, and T', P' and V' for the Bellman operator, transitions and
    value of pi_k+1. T V >= V and T is monotone, so T W >= W. By the definition of delta, T' W >= T W - delta,
    so T' W - W >= -delta. V' - T' W is the sum over t >= 1 of (gamma P')^t (T' W - W), which is at least
    -gamma delta / (1 - gamma). So V' >= T^h V - delta / (1 - gamma). And V* - T^h V <= gamma^h gap_k, because
    T contracts.
    """
    return gamma**h * bound + delta / (1 - gamma)


def exact_bound(gap: float, gamma: float, h: int, cs: Iterable[float]) -> float:
    """Theorem 4.1: the bound on the gap of pi_k when Q_h is exact.

    Args:
        gap: That of pi_0, the sup-norm of V* - V^pi_0.
        gamma: The discount.
        h: The depth of the lookahead.
        cs: c_0, ..., c_k-1, where c_t is at least D(greedy, pi_t) / eta_t at every state.
    """
    return inexact_bound(gap, gamma, h, cs, b=0.0)


def inexact_bound(gap: float, gamma: float, h: int, cs: Iterable[float], b: float) -> float:
    """Theorem 5.3: the bound on the gap of pi_k when Q_h is estimated.

    The theorem rounds the sum of the errors up to its limit, 2b / ((1 - gamma) (1 - gamma^h)). This does not.

    Args:
        gap, gamma, h, cs: As for `exact_bound`.
        b: The largest error of any estimate of Q_h.
    """
    for c in cs:
        gap = next_bound(gap, gamma, h, c, b)
    return gap


def linear_bound(
    gap: float, gamma: float, h: int, cs: Iterable[float], d: float, estimation: float, approximation: float
) -> float:
    """Theorem 6.3: Theorem 5.3 with b = sqrt(d) eps + (1 + sqrt(d)) eps_FA.

    Args:
        gap, gamma, h, cs: As for `exact_bound`.
        d: The design's largest leverage, which is the features' rank if the design is optimal.
        estimation: eps, the largest error of a target.
        approximation: eps_FA, the largest error of the best linear fit of Q_h.
    """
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
    """A bound on the error of Algorithm 1 at all of `pairs` pairs (proof of Theorem 5.4).

    The terms are the rollouts' truncation, their noise, and the noise of the tree's h levels. The
    appendix weighs the last by gamma^2 (1 - gamma^(h-1)), leaving out the deepest level, so that M
    would not matter at h = 1. Here it is 1 - gamma^h, which also covers sampled rewards.

    Args:
        gamma: The discount.
        h: The depth of the lookahead.
        samples: M, next states for each pair in the tree.
        rollouts: M_0, rollouts from each leaf.
        horizon: H, steps in a rollout.
        actions: The number of actions.
        pairs: The number of state-actions that get a target.
        states: The number of states, if known. It caps the size of a level of the tree.
        confidence: The probability with which the bound holds.
        reward_range: The least and the largest reward, sampled ones included.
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
    """Theorem 5.4: K, M, M_0 and H that bring the gap below `accuracy`, with c_k = gamma^(2h(k+1)).

    Half of `accuracy` goes to the iterations, and half in equal parts to the terms of `estimation_error`.

    Args:
        accuracy: The wanted gap.
        confidence: The probability with which it is reached.
        gamma, h, actions, pairs, states, reward_range: As for `estimation_error`.
        d: For a linear critic, the design's largest leverage. The approximation error comes on top.

    Returns:
        A `SampleSizes`.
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
