import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.mirror import EUCLIDEAN, KL, project_simplex, regret
from deep_hpmd.hpmd.stepsize import Adaptive, Scheduled
from deep_hpmd.hpmd.update import Update

seeds = st.integers(0, 10**6)
both_maps = pytest.mark.parametrize("mirror", [KL, EUCLIDEAN], ids=["kl", "euclidean"])


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def problem(seed):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.ones(4), 5), rng.normal(size=(5, 4)), 10 ** rng.uniform(-2, 1)


def step(mirror, rule, k, log_pi, q, legal=None):
    """log pi_k+1 and log eta_k."""
    update = Update(Categorical(q.shape[1]), mirror, rule)
    log_eta = update.log_eta(k, log_pi, q, legal, 1.0)
    return update.step(k, log_pi, q, legal, log_eta), float(log_eta)


@given(seeds)
def test_the_kl_step_is_a_multiplicative_update(seed):
    pi, q, eta = problem(seed)
    found, _ = step(KL, Scheduled(eta), 0, tensor(pi).log(), tensor(q))
    np.testing.assert_allclose(found.exp(), special.softmax(np.log(pi) + eta * q, axis=1), atol=1e-14)


def test_only_a_normalised_step_warms_up():
    etas = [math.exp(Scheduled(8.0, 1.0, True, warmup=4).log_eta(k, spread=0.5)) for k in range(6)]
    assert etas == pytest.approx([1, 4, 9, 16, 16, 16])
    assert math.exp(Scheduled(8.0, 1.0, False, warmup=4).log_eta(0, spread=0.5)) == pytest.approx(8)


@given(seeds)
def test_the_euclidean_step_projects_pi_plus_eta_q(seed):
    pi, q, eta = problem(seed)
    found, _ = step(EUCLIDEAN, Scheduled(eta), 0, tensor(pi).log(), tensor(q))
    for row, point in zip(found.exp(), pi + eta * q, strict=True):
        shift = optimize.brentq(lambda t, x=point: (x - t).clip(0).sum() - 1, -100, 100, xtol=1e-14)
        np.testing.assert_allclose(row, (point - shift).clip(0), atol=1e-12)


def test_projections_by_hand():
    points = tensor([[0.2, 0.3, 0.5], [1, 1, -5], [9, 0, 0], [0.5, 0.1, -math.inf]])
    np.testing.assert_allclose(
        project_simplex(points), [[0.2, 0.3, 0.5], [0.5, 0.5, 0], [1, 0, 0], [0.7, 0.3, 0]]
    )


@pytest.mark.parametrize(
    ("mirror", "q", "distance"),
    [
        (KL, [1, 0, 0], -math.log(0.2)),
        (KL, [1, 1, 0], -math.log(0.5)),
        (EUCLIDEAN, [1, 0, 0], (0.8**2 + 0.3**2 + 0.5**2) / 2),
        (EUCLIDEAN, [1, 1, 0], (0.25**2 + 0.25**2 + 0.5**2) / 2),
    ],
)
def test_the_adaptive_step_is_the_distance_to_the_nearest_greedy_policy_over_c(mirror, q, distance):
    _, log_eta = step(mirror, Adaptive(math.log(0.5)), 2, tensor([[0.2, 0.3, 0.5]]).log(), tensor([q]))
    assert math.exp(log_eta) == pytest.approx(distance / 0.5**3)


@both_maps
@pytest.mark.parametrize("per_state", [False, True])
@given(seed=seeds, k=st.integers(0, 40))
def test_an_adaptive_step_loses_at_most_c_against_the_greedy_one(mirror, per_state, seed, k):
    """The one property of the step that the theorems use."""
    pi, q, _ = problem(seed)
    found, _ = step(mirror, Adaptive(math.log(0.5), per_state), k, tensor(pi).log(), tensor(q))
    assert (found.exp() * regret(tensor(q))).sum(-1).max() <= 0.5 ** (k + 1)


@both_maps
@pytest.mark.parametrize("per_state", [False, True])
@pytest.mark.parametrize(("pi", "q"), [([0.3, 0.7], [2, 2]), ([0.3, 0.7], [0, 0]), ([1, 0], [5, 1])])
def test_equal_q_or_a_greedy_policy_gives_no_step(mirror, per_state, pi, q):
    found, log_eta = step(mirror, Adaptive(-10.0, per_state), 500, tensor([pi]).log(), tensor([q]))
    assert log_eta == -math.inf
    np.testing.assert_allclose(found.exp(), [pi], atol=1e-15)


@both_maps
def test_rounding_does_not_break_a_tie(mirror):
    q = tensor([[0.1 + 0.2, 0.3, 0], [0.3, 0.1 + 0.2, 0]])
    found, _ = step(mirror, Scheduled(math.inf), 0, tensor([[1 / 3] * 3] * 2).log(), q)
    np.testing.assert_allclose(found.exp(), [[0.5, 0.5, 0]] * 2, atol=1e-15)


@both_maps
@given(seed=seeds)
def test_a_step_for_each_state_ignores_the_rest_of_the_batch(mirror, seed):
    pi, q, _ = problem(seed)
    rule, log_pi, q = Adaptive(-0.3, per_state=True), tensor(pi).log(), tensor(q.round())
    alone = [step(mirror, rule, 1, log_pi[i, None], q[i, None])[0] for i in range(len(q))]
    np.testing.assert_allclose(step(mirror, rule, 1, log_pi, q)[0].exp(), torch.cat(alone).exp(), atol=1e-14)


@both_maps
@pytest.mark.parametrize(
    "rule",
    [
        Adaptive(40 * math.log(0.9)),
        Adaptive(40 * math.log(0.9), True),
        Scheduled(1.0, 100.0),
        Scheduled(math.inf),
    ],
    ids=["adaptive", "per state", "geometric", "greedy"],
)
def test_past_the_underflow_of_c_steps_are_greedy_and_a_suppressed_action_comes_back(mirror, rule):
    assert 0.9 ** (40 * 181) == 0
    log_pi = tensor([[1 / 3] * 3]).log()
    for k, best in enumerate([0] * 20 + [1, 2, 0, 2, 2, 1] * 5, start=180):
        greedy = torch.eye(3, dtype=torch.float64)[best, None]
        log_pi, _ = step(mirror, rule, k, log_pi, 1000 + 1e-6 * greedy)
        np.testing.assert_allclose(log_pi.exp(), greedy, atol=1e-12)


@both_maps
@pytest.mark.parametrize("rule", [Adaptive(-1.0), Scheduled(1e-9), Scheduled(math.inf)])
@pytest.mark.parametrize("q", [[0, 9, 1], [1, 9, 1]])
def test_an_illegal_action_gets_nothing(mirror, rule, q):
    legal = torch.tensor([[True, False, True]])
    pi = step(mirror, rule, 0, tensor([[0.5, 0, 0.5]]).log(), tensor([q]), legal)[0].exp()[0]
    assert pi[1] == 0 and pi[2] >= pi[0] and pi.sum() == pytest.approx(1)
