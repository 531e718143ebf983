"""The interquartile mean, the performance profile and their intervals, against closed forms."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from deep_hpmd.plots.aggregate import estimate, interquartile_mean, profile


def test_the_interquartile_mean_is_the_trimmed_mean():
    scores = np.random.default_rng(0).standard_cauchy((4, 5))
    assert interquartile_mean(list(scores)) == pytest.approx(stats.trim_mean(scores.ravel(), 0.25))


def test_a_run_across_a_quartile_counts_in_part():
    assert interquartile_mean([np.array([0, 3, 12])]) == pytest.approx(0 / 6 + 3 * 4 / 6 + 12 / 6)


def test_a_task_with_more_seeds_counts_no_more():
    scores = [np.zeros(9), np.ones(2)]
    assert interquartile_mean(scores) == pytest.approx(0.5)
    assert profile(scores, np.array([-1, 0, 0.5, 1])).tolist() == [1, 0.5, 0.5, 0]


def test_seeds_are_drawn_within_their_task():
    assert estimate(interquartile_mean, [np.zeros(3), np.ones(5)]).interval == pytest.approx((0.5, 0.5))


def test_the_interval_of_a_share_is_the_binomials():
    _, interval = estimate(partial(profile, levels=np.array([0.5, 2])), [np.arange(200) < 60])
    wanted = stats.binom.ppf([0.025, 0.975], 200, 0.3) / 200
    assert np.array(interval) == pytest.approx(np.c_[wanted, [0, 0]], abs=0.006)


def test_the_interval_of_the_mean_has_the_width_of_the_central_limit():
    # The variance of a trimmed mean is the winsorised one, 1/24 for a uniform, over the share kept squared.
    value, (low, high) = estimate(interquartile_mean, [np.linspace(0, 1, 400)])
    assert (value, (high - low) / 2) == pytest.approx((0.5, 1.96 * (1 / 24 / 0.25 / 400) ** 0.5), rel=0.06)


def test_one_seed_gives_no_interval_and_a_nan_no_estimate():
    assert estimate(interquartile_mean, [np.ones(1), np.ones(3)]).text() == "1.00"
    with pytest.raises(ValueError, match="finite"):
        estimate(interquartile_mean, [np.array([0, 1, 2, 3, np.nan])])
