"""Constrained h-PMD on a table, against closed forms and a search of all policies."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import QUIET, timeless

import deep_hpmd
from deep_hpmd import TabularMDP
from deep_hpmd.envs.finite import FiniteEnv, load_npz
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.multiplier import Multiplier
from deep_hpmd.hpmd.settings import MultiplierSettings

GAMMA = 0.8


def train(mdp, limit, method="exact", **more):
    return deep_hpmd.train(mdp, method=method, cost_limit=limit, **QUIET | {"gamma": GAMMA} | more)


def arrays(seed=0, states=4, actions=3):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.full(states, 0.5), (states, actions)), *rng.random((2, states, actions))


def sums(P, paid, pi):
    """The discounted sum from state 0."""
    chain = np.einsum("sa,sat->st", pi, P)
    return np.linalg.solve(np.eye(len(P)) - GAMMA * chain, (pi * paid).sum(1))[0]


def corners(P, R, C):
    """The value and cost of every deterministic policy. Those of the others lie between them."""
    policies = [np.eye(R.shape[1])[list(x)] for x in itertools.product(range(R.shape[1]), repeat=len(R))]
    return np.array([(sums(P, R, pi), sums(P, C, pi)) for pi in policies])


def best_mixture(points, limit):
    within, beyond = points[points[:, 1] <= limit], points[points[:, 1] > limit]
    mixed = (v + (w - v) * (limit - c) / (d - c) for v, c in within for w, d in beyond)
    return max([*within[:, 0], *mixed])


def bandit(**more):
    """The first arm pays 2 more and costs 4 more, so lambda is 1/2."""
    return TabularMDP(np.ones((1, 2, 1)), [[3.0, 1.0]], costs=[[4.0, 0.0]], **more)


def test_the_last_policy_randomises_as_the_closed_form_does():
    run = train(bandit(), 6.0, iterations=50)  # 4 p / (1 - gamma) = 6
    assert run.policy.probabilities(0) == pytest.approx([0.3, 0.7], abs=1e-4)
    assert run.history[-1]["lambda"] == pytest.approx(0.5, abs=1e-4)
    assert run.summary["optimum"] == pytest.approx(8.0)
    assert run.summary["verdict"].startswith("No bound is proved") and not run.summary["notes"]
    assert run.summary["bound"] is run.summary["tight_bound"] is None

    stored = deep_hpmd.load(run.dir).policy
    for k in (0, 1, 2, 7, 50):
        p, row = stored.at(k).probabilities(0)[0], run.history[k]
        assert row["gap"] == pytest.approx(abs(5 + 10 * p - 8), abs=1e-6)
        assert row["excess_cost"] == pytest.approx(max(20 * p - 6, 0), abs=1e-6)
    events = EventAccumulator(str(run.dir)).Reload()
    for tag in ("theory/gap", "theory/excess_cost", "multiplier/lambda"):
        key = tag.partition("/")[2]
        rows = [row[key] for row in run.history if key in row]
        assert [event.value for event in events.Scalars(tag)] == pytest.approx(rows)


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.floats(0.05, 0.95), st.integers(-9, 9), st.integers(-9, 9))
def test_the_last_policy_is_the_best_within_the_limit_in_any_units(seed, share, reward_power, cost_power):
    P, R, C = arrays(seed)
    R, C = R * 10.0**reward_power, C * 10.0**cost_power
    points = corners(P, R, C)
    limit = (1 - share) * points[:, 1].min() + share * points[points[:, 0].argmax(), 1] * (1 + 1e-9)
    run = train(TabularMDP(P, R, costs=C, initial=[1, 0, 0, 0]), limit, iterations=60)
    pi, best = run.policy.probabilities(np.arange(4)), best_mixture(points, limit)
    assert run.summary["optimum"] / best == pytest.approx(1)
    assert sums(P, R, pi) >= 0.995 * best and sums(P, C, pi) <= 1.005 * limit


def test_a_slack_limit_gives_the_plain_optimum():
    P, R, C = arrays()
    run = train(TabularMDP(P, R, costs=C), 5.0, iterations=10)
    assert sums(P, R, run.policy.probabilities(np.arange(4))) == pytest.approx(corners(P, R, C)[:, 0].max())
    assert run.summary["gap"] < 1e-9 and not any(row["lambda"] for row in run.history[1:])


def test_an_illegal_action_is_neither_the_cheapest_nor_the_best():
    mdp = TabularMDP(
        np.ones((1, 4, 1)), [[3, 1, 9, -np.inf]], costs=[[4, 2, 0, np.inf]], legal=[[1, 1, 0, 1]]
    )
    with pytest.raises(UserError, match=r"No policy keeps cost_limit=9.9: the least .* is 10, at gamma=0.8"):
        train(mdp, 9.9)
    run = train(mdp, 10.0, iterations=15)
    assert run.summary["optimum"] == pytest.approx(5) and run.summary["gap"] < 1e-6


def test_the_notes_tell_of_a_broken_limit_and_of_a_policy_that_must_be_sampled():
    assert "exceeds the limit" in train(bandit(), 6.0, iterations=1).summary["notes"][0]
    assert "falls short" in train(bandit(), 30.0, iterations=0).summary["notes"][0]
    (note,) = train(bandit(), 14.0, iterations=30).summary["notes"]
    assert "alone cost 20. Act with deterministic=False" in note


@pytest.mark.parametrize("method", ["monte_carlo", "linear"])
def test_a_sampling_method_keeps_the_limit_with_counted_rollouts(method):
    P, R, C = arrays(3)
    C += R
    points = corners(P, R, C)
    limit = (points[:, 1].min() + points[points[:, 0].argmax(), 1]) / 2
    mdp, sizes = TabularMDP(P, R, costs=C, initial=[1, 0, 0, 0]), {"h": 1, "leaf.horizon": 10}
    run = train(mdp, limit, method, iterations=40, **sizes)
    pi = run.policy.probabilities(np.arange(4))
    assert sums(P, R, pi) > 0.97 * best_mixture(points, limit) and sums(P, C, pi) < 1.03 * limit

    errors = np.array([row["multiplier/cost"] / row["theory/cost"] - 1 for row in run.history[1:]])
    assert abs(errors.mean()) < 0.01 and errors.std() > 0.002
    plain = train(mdp, None, method, iterations=1, **sizes)
    assert run.history[1]["simulator_steps"] - plain.history[1]["simulator_steps"] == 256 * 31  # 0.8^31


@pytest.mark.parametrize("method", ["exact", "linear"])
def test_resuming_is_exact(method):
    P, R, C = arrays()
    mdp = TabularMDP(P, R, costs=C + R)
    whole, part = (train(mdp, 5.0, method, iterations=n) for n in (12, 8))
    assert part.history[-1]["lambda"] > 0
    assert timeless(deep_hpmd.train(mdp, resume=part.dir, iterations=12).history) == timeless(whole.history)


class Still:
    def step(self, observations, actions):
        raise AssertionError


@pytest.mark.parametrize(
    ("env", "more", "message"),
    [
        (TabularMDP(*arrays()[:2]), {}, "cost_limit needs costs, and this table has none"),
        ("linear_mdp", {"method": "linear"}, "cost_limit needs costs"),
        ("CartPole-v1", {"method": "linear"}, "cost_limit in a simulator needs a transition table"),
        (bandit(), {"method": "deep", "model": Still()}, "cost_limit needs a model that predicts costs"),
        (bandit(), {"stepsize": "adaptive"}, "cost_limit may need a random one. Use stepsize=constant"),
    ],
)
def test_what_cannot_keep_a_limit_is_refused_before_the_run_has_a_folder(env, more, message):
    with pytest.raises(UserError, match=message):
        train(env, 1.0, run_dir="run", **more)
    assert not Path("run").exists()


def test_costs_come_in_every_layout_and_reach_the_environment():
    P, R, _ = arrays()
    each = np.random.default_rng(1).random(P.shape)
    C, by_action = (P * each).sum(-1), P.transpose(1, 0, 2)
    np.savez("mdp.npz", transitions=P, rewards=R, costs=each)
    for mdp, expected in [
        (load_npz("mdp.npz"), C),
        (TabularMDP(P, R, costs=C), C),
        (TabularMDP(P, R, costs=C[:, 0]), C[:, [0, 0, 0]]),
        (TabularMDP(by_action, R, costs=each.transpose(1, 0, 2)), C),
        (TabularMDP(list(by_action), R, costs=[sparse.csr_array(each[:, a]) for a in range(3)]), C),
        (TabularMDP(sparse.csr_array(P.reshape(12, 4)), R, costs=sparse.csr_array(each.reshape(12, 4))), C),
    ]:
        env = FiniteEnv(mdp)
        for state, action in np.ndindex(C.shape):
            env.set_state(state)
            assert env.step(action)[4] == {"cost": pytest.approx(expected[state, action])}
    assert FiniteEnv(TabularMDP(P, R)).step(0)[4] == {}
    with pytest.raises(UserError, match=r"costs has shape \(3, 4\)"):
        TabularMDP(P, R, costs=C.T)
    C[2, 1] = np.nan
    with pytest.raises(UserError, match="At state 2, action 1, the cost is nan"):
        TabularMDP(P, R, costs=C)


@pytest.mark.parametrize("response", [1e-3, 1, 1e3])
def test_lambda_finds_the_price_however_strongly_the_cost_answers(response):
    """A policy that adds up its steps, and whose cost is bounded. It is indifferent at lambda = 3."""
    multiplier, cost = Multiplier(0.97, 1.0, replace(MultiplierSettings(), least_gain=0, rise=3)), 0.5
    for _ in range(300):
        cost = min(max(cost + response * (3 - multiplier.step(cost)), 0), 1)
    assert (cost, multiplier.value) == pytest.approx((0.97, 3), rel=1e-3)


def test_lambda_stays_finite_out_of_reach_of_the_limit_and_refuses_a_nan():
    multiplier = Multiplier(0.0, 1.0, MultiplierSettings())
    assert [multiplier.step(1.0) for _ in range(2000)][-1] == MultiplierSettings.most
    assert math.isfinite(multiplier.gain)
    with pytest.raises(FloatingPointError, match="measured as nan"):
        multiplier.step(math.nan)
