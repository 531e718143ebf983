"""The gap, the bound and the verdict, through whole runs."""

import math
import time

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_reductions import gaps, masked_mdp, q_h, random_mdp, train

from deep_hpmd import TabularMDP, theory
from deep_hpmd.diagnostics.monitor import Monitor
from deep_hpmd.hpmd import mirror
from deep_hpmd.mdp.optimum import optimal_values

LINEAR = {
    "method": "linear",
    "gamma": 0.7,
    "h": 2,
    "iterations": 6,
    "lookahead": {"samples": 64},
    "leaf": {"rollouts": 2},
}


def ladder(**kwargs):
    return {"name": "linear_mdp", "kwargs": {"states": 200} | kwargs}


def test_a_linear_run_stays_under_theorem_6_3_and_says_so():
    run = train(ladder(), **LINEAR)
    assert run.summary["verdict"] == "The bound held at every iteration."
    assert gaps(run)[-1] < gaps(run)[0] / 10
    for k, (before, row) in enumerate(zip(run.history, run.history[1:], strict=False)):
        eps, leverage = row["theory/estimation_error"], row["theory/leverage"]
        assert eps > 0 and row["theory/approximation_error"] < 1e-10 and 8 - 1e-9 <= leverage <= 8.08
        assert row["theory/critic_error"] <= row["theory/b"] == pytest.approx(math.sqrt(leverage) * eps)
        step = (0.7 ** (4 * (k + 1)) + 2 * row["theory/b"]) / 0.3
        assert row["gap"] < row["bound"] == pytest.approx(0.7**2 * before["bound"] + step)
    events = EventAccumulator(str(run.dir)).Reload()
    for key in ("gap", "bound"):
        logged = [event.value for event in events.Scalars(f"theory/{key}")]
        assert logged == pytest.approx([row[key] for row in run.history])


@pytest.mark.parametrize("features", ["env", "fourier"])
def test_the_approximation_error_is_measured_and_enters_the_bound(features):
    exact = {"lookahead": "exact", "leaf": "solve", "iterations": 3, "features": features}
    for row in train(ladder(misspecification=0.5), **LINEAR | exact).history[1:]:
        assert row["theory/estimation_error"] < 1e-12 and row["theory/approximation_error"] > 0.01
        b = (1 + math.sqrt(row["theory/leverage"])) * row["theory/approximation_error"]
        assert 0.01 < row["theory/critic_error"] <= row["theory/b"] == pytest.approx(b)


def test_a_sampled_pool_is_named_and_the_bound_still_covers_every_pair():
    whole, pooled = (
        train(ladder(), sampler={"pool": size}, **LINEAR | {"iterations": 1}) for size in (200, 9)
    )
    assert "every pair" in whole.summary["notes"][0] and "pool of 9 states" in pooled.summary["notes"][0]
    assert pooled.summary["certificate"] <= 1.01 < pooled.history[1]["theory/leverage"] / 8


def test_a_design_that_misses_a_direction_has_no_bound():
    run = train(ladder(), sampler={"pool": 1}, **LINEAR | {"iterations": 2})
    assert run.summary["bound"] is None and "vacuous" in run.summary["verdict"]


def test_the_estimation_error_is_that_of_the_targets():
    P, R = random_mdp(2)
    sizes = {"lookahead": {"samples": 50}, "leaf": {"rollouts": 20, "horizon": 15}}
    run = train(TabularMDP(P, R), method="monte_carlo", gamma=0.6, h=2, iterations=2, **sizes)
    states = np.arange(len(R))
    error = np.abs(
        run.policy.q_values(states) - q_h(P, R, run.policy.at(1).probabilities(states), 0.6, 2)
    ).max()
    assert run.history[2]["theory/estimation_error"] == run.history[2]["theory/b"] == pytest.approx(error)
    task = {"actions": R.shape[1], "pairs": R.size, "states": len(R), "reward_range": (R.min(), R.max())}
    assert error < theory.estimation_error(0.6, 2, 50, 20, 15, **task)


@pytest.mark.parametrize(("stepsize", "c"), [({"name": "constant", "eta": 4.0}, 1 / 4), ("greedy", 0)])
def test_other_rules_get_the_least_c_that_their_step_satisfies(stepsize, c):
    P, R = random_mdp(0)
    run = train(TabularMDP(P, R), method="exact", stepsize=stepsize, iterations=1)
    assert run.history[1]["theory/c"] == pytest.approx(c * math.log(R.shape[1]))


def test_one_step_size_from_the_design_alone_is_not_trusted_elsewhere():
    run = train(ladder(), stepsize={"per_state": False}, **LINEAR)
    ratios = [row["theory/c"] / 0.7 ** (4 * row["iteration"]) for row in run.history[1:]]
    assert min(ratios) > 1 - 1e-9 and max(ratios) > 1.1


def test_a_bound_above_the_range_of_values_is_vacuous():
    run = train(ladder(), **LINEAR | {"gamma": 0.95, "iterations": 2, "lookahead": {"samples": 1}})
    assert run.summary["bound"] > 1 / 0.05 and run.summary["verdict"].startswith("The bound is vacuous")


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"method": "exact", "iterations": 2, "policy": {"beta": 0.9}}, "entropy"),
        ({"method": "linear", "iterations": 2, "policy": {"window": 1}, "stepsize": "constant"}, "window"),
        ({"method": "mcts", "steps": 20}, "visited states"),
        ({"steps": 20, "policy": {"beta": 1, "window": None}, "stepsize": {"per_state": True}}, "per_state"),
    ],
)
def test_the_bound_does_not_apply_to_other_algorithms(settings, reason):
    run = train(TabularMDP(*random_mdp(0)), gamma=0.5, **settings)
    assert run.summary["verdict"].startswith("The bound does not apply") and reason in run.summary["verdict"]
    assert all(row["bound"] is None and row["gap"] >= 0 for row in run.history)


def test_a_wrong_linear_update_breaks_the_bound_and_resuming_remembers_it(monkeypatch):
    with monkeypatch.context() as patch:
        backwards = mirror.KL._replace(
            step=lambda pi, regrets, *rest: mirror.kl_step(pi, mirror.regret(regrets), *rest)
        )
        patch.setattr(mirror, "KL", backwards)
        run = train(ladder(), **LINEAR)
        resumed = train(None, resume=run.dir, iterations=7)
    assert run.summary["verdict"].startswith("The bound was broken")
    assert resumed.summary["verdict"] == run.summary["verdict"]


@pytest.mark.parametrize("method", ["monte_carlo", "linear"])
def test_diagnostics_never_feed_the_learner(method):
    settings = LINEAR | {"method": method, "iterations": 3}
    watched = train(ladder(), evaluation={"episodes": 2, "every": 1}, **settings)
    blind = train(ladder(), evaluation={"theory": False}, **settings)
    assert "gap" not in blind.history[-1] and blind.summary["verdict"] is None
    assert watched.summary["simulator_steps"] == blind.summary["simulator_steps"]
    np.testing.assert_array_equal(*(run.policy.q_values(np.arange(200)) for run in (watched, blind)))


def test_the_time_of_diagnostics_is_not_training(monkeypatch):
    """On a clock that only the monitor moves by more than a tick."""
    clock, look = [0.0], Monitor.look

    def now():
        clock[0] += 1
        return clock[0]

    def slow_look(self):
        clock[0] += 1e6
        return look(self)

    monkeypatch.setattr(time, "perf_counter", now)
    monkeypatch.setattr(Monitor, "look", slow_look)
    assert 0 < train(ladder(), method="exact", iterations=3).summary["seconds"] < 1e6 < clock[0]


@pytest.mark.parametrize("method", ["monte_carlo", "linear"])
def test_a_resumed_run_has_the_same_gaps_and_bounds(method):
    env = {"name": "deep_sea", "kwargs": {"size": 4, "stochastic": True}}
    whole, half = (train(env, method=method, gamma=0.9, iterations=n) for n in (4, 2))
    resumed = train(None, resume=half.dir, iterations=4)
    for key in ("gap", "bound", "theory/tight_bound", "simulator_steps"):
        assert [row[key] for row in resumed.history] == [row[key] for row in whole.history]
    assert resumed.summary["verdict"] == whole.summary["verdict"]


def test_optimal_values_tell_near_ties_apart_when_gamma_is_near_one():
    """Staying pays 1. Leaving pays 0 once and then slightly more, for ever."""
    P, gamma, more = np.eye(2)[[[0, 1], [1, 1]]], 0.9999, 1.000101
    values = optimal_values(TabularMDP(P, [[1, 0], [more, more]]), gamma)
    torch.testing.assert_close(
        values, torch.tensor([gamma, 1], dtype=torch.float64) * more / (1 - gamma), rtol=1e-11, atol=0
    )


@pytest.mark.parametrize("name", ["kl", "euclidean"])
def test_a_run_outlives_the_underflow_of_c(name):
    run = train(TabularMDP(*random_mdp(4)), method="exact", gamma=0.5, h=20, mirror=name, iterations=40)
    assert run.history[-1]["theory/c"] == 0 and gaps(run)[-1] < 1e-12
    assert run.summary["verdict"] == "The bound held at every iteration."


@pytest.mark.parametrize("method", ["exact", "monte_carlo", "linear"])
@pytest.mark.parametrize("name", ["kl", "euclidean"])
def test_all_rewards_zero(method, name):
    P, R = random_mdp(0)
    run = train(TabularMDP(P, 0 * R), method=method, gamma=0.5, mirror=name, iterations=2)
    assert gaps(run) == [0, 0, 0] and run.history[-1]["eta"] == 0 and "broken" not in run.summary["verdict"]
    np.testing.assert_allclose(run.policy.probabilities(0), 1 / R.shape[1])


@pytest.mark.parametrize("method", ["exact", "monte_carlo", "linear"])
@pytest.mark.parametrize("offset", [1e10, -1e10])
def test_an_offset_that_drowns_the_rewards_is_named(method, offset):
    P, R = random_mdp(3)
    run = train(TabularMDP(P, R / np.abs(R).max() + offset), method=method, gamma=0.5, iterations=6)
    assert run.summary["verdict"].startswith("Rounding decides") and run.summary["cause"] == "rounding"


@pytest.mark.parametrize(("iterations", "verdict"), [(3, "The bound held"), (30, "Rounding decides")])
def test_a_moderate_offset_matters_once_the_bound_is_below_rounding(iterations, verdict):
    P, R = random_mdp(3)
    run = train(TabularMDP(P, R / np.abs(R).max() + 1e6), method="exact", gamma=0.5, iterations=iterations)
    assert run.summary["verdict"].startswith(verdict)


def test_a_huge_penalty_does_not_hide_a_wrong_update(monkeypatch):
    """The update avoids the penalty, and is indifferent between the other actions."""
    P, R = np.ones((1, 3, 1)), [[1, 0, -1e12]]
    settings = {"method": "exact", "gamma": 0.5, "h": 20, "iterations": 4}
    assert train(TabularMDP(P, R), **settings).summary["verdict"] == "The bound held at every iteration."
    blunt = mirror.KL._replace(
        step=lambda pi, regrets, *rest: mirror.kl_step(pi, regrets * (regrets > 9), *rest)
    )
    monkeypatch.setattr(mirror, "KL", blunt)
    assert train(TabularMDP(P, R), **settings).summary["verdict"].startswith("The bound was broken")


@pytest.mark.parametrize("method", ["exact", "monte_carlo", "linear"])
def test_illegal_actions_stay_out_of_the_policy_and_the_gap(method):
    mdp, states = masked_mdp(), np.arange(12)
    run = train(mdp, method=method, gamma=0.5, h=2, iterations=5, lookahead={"samples": 256})
    assert gaps(run)[-1] < gaps(run)[0] / 5 and "held" in run.summary["verdict"]
    assert not run.policy.probabilities(states)[~mdp.legal(torch.from_numpy(states)).numpy()].any()


def test_an_npz_file_trains_like_its_arrays(tmp_path):
    P, R = random_mdp(5)
    np.savez(tmp_path / "mine.npz", transitions=P, rewards=R)
    filed, given = (train(env, method="exact", iterations=3) for env in ("mine.npz", TabularMDP(P, R)))
    assert gaps(filed) == gaps(given)


@pytest.mark.parametrize("name", ["FrozenLake-v1", "CliffWalking-v1", "Taxi-v4"])
def test_toy_text_tasks_are_solved(name):
    run = train(name, method="exact", gamma=0.95, h=20, iterations=12)
    assert gaps(run)[-1] < 1e-6 and run.summary["verdict"] == "The bound held at every iteration."
