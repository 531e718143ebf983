import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deep_hpmd import theory
from deep_hpmd.errors import UserError

gammas, depths = st.floats(0.5, 0.99), st.integers(1, 10)


@given(gammas, depths, st.lists(st.floats(0, 1), max_size=10))
def test_the_exact_bound_is_the_printed_one(gamma, h, cs):
    total = sum(c / gamma ** (h * t) for t, c in enumerate(cs, start=1))
    printed = gamma ** (h * len(cs)) * (3 + total / (1 - gamma))
    assert theory.exact_bound(3, gamma, h, cs) == pytest.approx(printed)


@given(gammas, depths)
def test_long_runs_settle_on_the_printed_floors(gamma, h):
    cs, damping = [gamma ** (2 * h * (k + 1)) for k in range(3000)], (1 - gamma) * (1 - gamma**h)
    assert theory.inexact_bound(3, gamma, h, cs, b=0.1) == pytest.approx(2 * 0.1 / damping)
    floor = (2 * 3 * 0.1 + 2 * (1 + 3) * 0.02) / damping
    assert theory.linear_bound(3, gamma, h, cs, 9, 0.1, 0.02) == pytest.approx(floor)


def test_the_estimation_error_covers_the_deepest_level():
    """At h = 1 with exact leaves, the error is that of a mean of M draws of a value that is 0 or 10."""
    errors = 0.9 * np.abs(10 * np.random.default_rng(0).binomial(100, 0.5, size=1000) / 100 - 5)
    bound = theory.estimation_error(0.9, 1, 100, 10**12, 1000, actions=1, pairs=1, states=2)
    assert bound == pytest.approx(10 * math.sqrt(math.log(4 * 2 / 0.05) / 100), rel=1e-4)
    assert errors.max() < bound < 3 * errors.max()


def test_the_estimation_error_is_in_the_rewards_units():
    def error(rewards):
        return theory.estimation_error(0.9, 3, 10, 10, 20, actions=2, pairs=5, reward_range=rewards)

    assert error((-2, 3)) == pytest.approx(5 * error((0, 1)))
    assert error((-5, -4)) == pytest.approx(5 * error((0, 1)))


@given(gammas, depths, st.floats(1e-3, 1), st.sampled_from([None, 50]), st.sampled_from([1, 16]))
def test_sample_sizes_reach_the_accuracy_with_little_to_spare(gamma, h, accuracy, states, d):
    task = {"actions": 3, "pairs": 20, "states": states, "reward_range": (-1, 2)}
    K, *sizes = theory.sample_sizes(accuracy, 0.9, gamma, h, d=d, **task)
    error = theory.estimation_error(gamma, h, *sizes, confidence=1 - 0.1 / K, **task)
    cs = [gamma ** (2 * h * (k + 1)) for k in range(K)]
    assert accuracy / 4 < theory.linear_bound(3 / (1 - gamma), gamma, h, cs, d, error, 0) <= accuracy


@pytest.mark.parametrize(
    "arguments", [(0, 0.9, 0.9, 1), (0.1, 1, 0.9, 1), (0.1, 0.9, 1, 1), (0.1, 0.9, 0.9, 0)]
)
def test_impossible_wishes_are_refused(arguments):
    with pytest.raises(UserError):
        theory.sample_sizes(*arguments, actions=2, pairs=4)
