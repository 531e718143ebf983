import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from deep_hpmd import optimal_design
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.design import _caratheodory, leverages, rank
from deep_hpmd.hpmd.samplers import DesignSampler


def assert_design(features, truth, tolerance):
    """The design on `features` keeps its promise on `truth`, a well-conditioned basis of their span."""
    indices, weights = optimal_design(features, tolerance)
    r = truth.shape[1]
    expected = (truth @ np.linalg.inv(truth[indices].T * weights @ truth[indices]) * truth).sum(1)
    assert rank(features) == r and expected.max() <= (1 + tolerance) * r
    assert len(set(indices)) == len(indices) <= r * (r + 1) / 2
    assert weights.min() > 0 and weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(leverages(features, indices, weights), expected, atol=1e-4)


@given(st.integers(0, 10_000), st.integers(1, 8), st.integers(0, 3), st.sampled_from([0.5, 0.01, 1e-5]))
def test_deficient_badly_scaled_repeated_and_zero_rows(seed, r, extra, tolerance):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(rng.integers(r, 200), r))
    truth = np.vstack([truth, truth[:20], np.zeros((3, r))])
    mixed = np.hstack([truth @ rng.normal(size=(r, r + extra)), np.zeros((len(truth), extra))])
    assert_design(mixed * 10.0 ** rng.integers(-200, 200, size=r + 2 * extra), truth, tolerance)


def test_ill_conditioned_features():
    points = np.linspace(-1, 1, 500)
    assert_design(np.vander((points + 1) / 2, 11), np.polynomial.chebyshev.chebvander(points, 10), 0.01)


def test_long_rows_that_span_too_little():
    truth = np.repeat(np.eye(3), [50, 60, 70], axis=0)
    assert_design(truth, truth, 0.01)


def test_cubic_regression_has_its_classical_design():
    """Equal weights on the ends and on the roots of the Legendre polynomial's derivative."""
    best = np.array([-1, -(5**-0.5), 5**-0.5, 1])
    points = np.append(best, np.linspace(-0.9, 0.9, 19))
    indices, weights = optimal_design(np.vander(points, 4), 1e-7)
    assert indices.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(weights, 0.25, atol=1e-6)


@given(st.integers(0, 10_000), st.integers(1, 4))
def test_reducing_the_support_raises_no_leverage(seed, r):
    rng = np.random.default_rng(seed)
    rows, weights = rng.normal(size=(30, r)), rng.dirichlet(np.ones(30))
    every = np.arange(len(rows))
    before, reduced = leverages(rows, every, weights), _caratheodory(rows, weights)
    assert np.count_nonzero(reduced) <= r * (r + 1) / 2 and reduced.min() >= 0
    assert (leverages(rows, every, reduced) <= before * (1 + 1e-9)).all()


def test_a_row_outside_the_span_has_infinite_leverage():
    found = leverages([[2, 2], [0, 0], [1, 0], [1, 1]], [3], [1.0])
    assert found.tolist() == pytest.approx([4, 0, np.inf, 1])


def test_tensors_and_arrays_give_the_same_design():
    features = torch.randn(100, 5, generator=torch.Generator().manual_seed(0), requires_grad=True)
    np.testing.assert_equal(optimal_design(features), optimal_design(features.detach().numpy()))


@pytest.mark.parametrize(
    ("features", "tolerance", "message"),
    [
        ([[1, 0], [np.nan, 1]], 0.01, "Feature 0 of row 1 is nan"),
        ([1, 2], 0.01, r"shape \[n, d\]"),
        (np.zeros((0, 2)), 0.01, r"shape \[n, d\]"),
        (np.zeros((3, 2)), 0.01, "Every feature is zero"),
        (np.eye(2), 0, "tolerance is 0"),
    ],
)
def test_bad_input_is_refused(features, tolerance, message):
    with pytest.raises(UserError, match=message):
        optimal_design(features, tolerance)


def test_the_certificate_holds_where_the_rank_is_in_doubt():
    """Radial features of a few nearby states have singular values on both sides of the cut-off."""
    x, y, z = np.random.default_rng(0).normal(size=(3, 12))
    ranks = set()
    for size in np.geomspace(1e-10, 1e-9, 200):
        features = torch.tensor(np.stack([x, y, x + size * z], 1))
        sampler = DesignSampler(None, None, 1, len(features), 0.01, False)
        sampler._weights(features, None)
        assert 1 - 1e-9 <= sampler.metrics["design/certificate"] <= 1.01
        ranks.add(sampler.metrics["design/dimension"])
    assert ranks == {2, 3}
