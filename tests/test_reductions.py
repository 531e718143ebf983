"""One method reduces to another, and sampled estimates to exact ones, on random MDPs."""

import gymnasium
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse, special

import deep_hpmd
from deep_hpmd import TabularMDP
from deep_hpmd.envs import grids
from deep_hpmd.envs.finite import finite_mdp
from deep_hpmd.hpmd import mirror
from deep_hpmd.hpmd.leaves import RolloutLeaf
from deep_hpmd.hpmd.lookahead.exact import sweeps
from deep_hpmd.hpmd.lookahead.monte_carlo import MonteCarloLookahead
from deep_hpmd.hpmd.protocols import Model

seeds, depths, gammas = st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0.5, 0.9, 0.99])
mirrors = st.sampled_from(["kl", "euclidean"])
RULES = [
    {"name": "adaptive", "per_state": False},
    {"name": "adaptive", "per_state": True},
    {"name": "shared", "per_state": False},
    {"name": "shared", "per_state": True},
    {"name": "constant", "eta": 0.7},
    {"name": "geometric", "eta": 0.2, "growth": 2.0},
    {"name": "greedy"},
]
rules = st.sampled_from(RULES)
few = settings(max_examples=10)


def random_mdp(seed):
    """P [S, A, S] and R [S, A], with rewards of both signs and of any scale."""
    rng = np.random.default_rng(seed)
    S, A = rng.integers(2, 9), rng.integers(2, 5)
    return rng.dirichlet(np.full(S, 0.2), (S, A)), rng.normal(size=(S, A)) * 10.0 ** rng.integers(-1, 2)


def train(env, **settings):
    settings["evaluation"] = {"episodes": 0} | settings.get("evaluation", {})
    return deep_hpmd.train(env, progress=False, **settings)


def values(P, R, pi, gamma):
    return np.linalg.solve(np.eye(len(R)) - gamma * np.einsum("sa,sat->st", pi, P), (pi * R).sum(1))


def q_h(P, R, pi, gamma, h):
    q = R + gamma * P @ values(P, R, pi, gamma)
    for _ in range(h - 1):
        q = R + gamma * P @ q.max(1)
    return q


def policies(run, n_states):
    last = run.policy.iteration
    return [run.policy.at(k).probabilities(np.arange(n_states)) for k in range(last + 1)]


def gaps(run):
    return [row["gap"] for row in run.history]


@given(seeds, depths, gammas, mirrors, st.sampled_from(["adaptive", "shared"]), st.booleans())
def test_the_exact_bound_holds_as_printed(seed, h, gamma, name, rule, per_state):
    P, R = random_mdp(seed)
    stepsize = {"name": rule, "per_state": per_state}
    run = train(
        TabularMDP(P, R), method="exact", h=h, gamma=gamma, mirror=name, stepsize=stepsize, iterations=8
    )
    best = q_h(P, R, np.full(R.shape, 1 / R.shape[1]), gamma, 3000).max(1)
    last = run.policy.probabilities(np.arange(len(R)))
    assert gaps(run)[-1] == pytest.approx(np.abs(best - values(P, R, last, gamma)).max(), abs=1e-8)
    rate = gamma ** (2 * h if rule == "adaptive" else 2)
    for k, row in enumerate(run.history):
        total = sum(rate**t / gamma ** (h * t) for t in range(1, k + 1))
        printed = gamma ** (h * k) * (gaps(run)[0] + total / (1 - gamma))
        assert row["bound"] == pytest.approx(printed) and row["gap"] <= printed + 1e-9
    assert "broken" not in run.summary["verdict"]


@pytest.mark.parametrize("fault", ["backwards", "timid"])
@settings(max_examples=4)
@given(seed=seeds, h=depths)
def test_a_wrong_update_breaks_the_bound(monkeypatch, fault, seed, h):
    def step(log_pi, regrets, log_eta, beta):
        if fault == "timid":  # forgets to divide by c_k
            return mirror.kl_step(log_pi, regrets, log_eta.clamp(max=0), beta)
        return mirror.kl_step(log_pi, mirror.regret(regrets), log_eta, beta)

    monkeypatch.setattr(mirror, "KL", mirror.MirrorMap(step, mirror.kl_to_greedy))
    P, R = random_mdp(seed)
    run = train(TabularMDP(P, R / np.abs(R).max()), method="exact", h=h, gamma=0.5, iterations=12)
    first = next(row["iteration"] for row in run.history if row["gap"] > row["bound"])
    assert run.summary["verdict"] == f"The bound was broken at iteration {first}."


@few
@given(seeds, depths, gammas, mirrors)
def test_greedy_is_policy_iteration_with_lookahead(seed, h, gamma, name):
    P, R = random_mdp(seed)
    run = train(
        TabularMDP(P, R), method="exact", h=h, gamma=gamma, mirror=name, stepsize="greedy", iterations=3
    )
    pi = np.full(R.shape, 1 / R.shape[1])
    for found in policies(run, len(R)):
        np.testing.assert_allclose(found, pi, atol=1e-12)
        pi = np.eye(R.shape[1])[q_h(P, R, pi, gamma, h).argmax(1)]


@pytest.mark.parametrize("rule", RULES[:-1], ids=str)
@settings(max_examples=3)
@given(seed=seeds, gamma=gammas)
def test_depth_one_is_policy_mirror_descent(rule, seed, gamma):
    P, R = random_mdp(seed)
    run = train(TabularMDP(P, R), method="exact", h=1, gamma=gamma, stepsize=rule, iterations=3)
    log_pi = np.full(R.shape, -np.log(R.shape[1]))
    for k, found in enumerate(policies(run, len(R))):
        np.testing.assert_allclose(found, np.exp(log_pi), atol=1e-8)
        q = R + gamma * P @ values(P, R, np.exp(log_pi), gamma)
        if "eta" in rule:
            eta = rule["eta"] * rule.get("growth", 1) ** k
        else:
            eta = -np.take_along_axis(log_pi, q.argmax(1)[:, None], 1) / gamma ** (2 * (k + 1))
            eta = eta if rule["per_state"] else eta.max()
        log_pi = special.log_softmax(log_pi + eta * q, axis=1)


@few
@given(seeds, depths, mirrors, rules)
def test_one_hot_features_give_the_tabular_method(seed, h, name, rule):
    P, R = random_mdp(seed)
    same = {"h": h, "gamma": 0.9, "mirror": name, "stepsize": rule, "iterations": 4}
    table = train(TabularMDP(P, R), method="exact", **same)
    linear = train(
        TabularMDP(P, R), method="linear", features="one_hot", lookahead="exact", leaf="solve", **same
    )
    np.testing.assert_allclose(gaps(linear), gaps(table), atol=1e-7)
    states = np.arange(len(R))
    np.testing.assert_allclose(
        linear.policy.probabilities(states), table.policy.probabilities(states), atol=1e-7
    )


def test_one_hot_features_give_the_sampled_tabular_method():
    mdp, same = TabularMDP(*random_mdp(3)), {"h": 2, "gamma": 0.8, "stepsize": RULES[0], "iterations": 4}
    table, linear = train(mdp, method="monte_carlo", **same), train(mdp, method="linear", **same)
    np.testing.assert_allclose(gaps(linear), gaps(table), atol=1e-9)
    assert linear.summary["simulator_steps"] == table.summary["simulator_steps"]


@few
@given(seeds, mirrors, rules)
@example(0, "kl", RULES[5])
@example(0, "kl", RULES[1])
def test_the_on_demand_policy_equals_the_table(seed, name, rule):
    P, R = random_mdp(seed)
    psi = np.random.default_rng(seed).normal(size=(*R.shape, 3))
    same = {
        "method": "linear",
        "features": psi,
        "gamma": 0.8,
        "mirror": name,
        "stepsize": rule,
        "iterations": 5,
    }
    table, lazy = (train(TabularMDP(P, R), policy=policy, **same) for policy in ("table", "on_demand"))
    np.testing.assert_allclose(gaps(lazy), gaps(table), atol=1e-9)
    states = np.arange(len(R))
    one_by_one = [lazy.policy.probabilities(state) for state in states]
    np.testing.assert_allclose(one_by_one, table.policy.probabilities(states), atol=1e-9)


def test_sparse_and_dense_tables_give_the_same_run():
    P, R = random_mdp(1)
    tables = (P, sparse.csr_array(P.reshape(R.size, -1)))
    dense, thin = (train(TabularMDP(table, R), method="exact", iterations=5) for table in tables)
    assert gaps(dense) == gaps(thin)


def test_deep_sea_takes_the_iterations_of_an_independent_implementation():
    for name, rule, h, needed in [
        ("kl", "adaptive", 20, 7),
        ("euclidean", "shared", 20, 16),
        ("kl", "greedy", 5, 11),
    ]:
        env = {"name": "deep_sea", "kwargs": {"size": 64}}
        run = train(env, method="exact", gamma=0.99, h=h, mirror=name, stepsize=rule, iterations=needed)
        assert gaps(run)[0] == pytest.approx(42.6329, abs=1e-4) and gaps(run)[-1] < 0.01 < gaps(run)[-2]


# Sampling has several paths: counted or listed outcomes, and rollouts in a folded chain or step by step.


def masked_mdp():
    rng = np.random.default_rng(0)
    legal = np.eye(3, dtype=bool)[rng.integers(3, size=12)] | (rng.random((12, 3)) < 0.5)
    return TabularMDP(rng.dirichlet(np.ones(12), (12, 3)), rng.random((12, 3)) + 5 * ~legal, legal=legal)


TASKS = {
    "noisy": lambda: grids.deep_sea(3, stochastic=True)[0],
    "uneven rows": lambda: finite_mdp(gymnasium.make("FrozenLake-v1")),
    "wide and masked": masked_mdp,
    "deterministic": lambda: grids.catch(4, 3)[0],
    "linear": lambda: grids.linear_mdp(states=12, dim=3)[0],
}


class StepsOnly(Model):
    """Hides a model's fast paths, and counts what is asked of it."""

    def __init__(self, mdp):
        self.mdp, self.asked = mdp, 0
        self.deterministic, self.legal, self.observe = mdp.deterministic, mdp.legal, mdp.observe

    def step(self, states, actions, generator):
        self.asked += len(states)
        return self.mdp.step(states, actions, generator)


def random_policy(mdp):
    """Log-probabilities [S, A], with some actions of probability 0, and a function that looks them up."""
    logits = torch.randn(mdp.n_states, mdp.n_actions, generator=torch.Generator().manual_seed(0)).double()
    if (legal := mdp.legal(torch.arange(mdp.n_states))) is None:
        legal = (logits > -1) | (logits == logits.amax(-1, keepdim=True))
    log_pi = logits.masked_fill(~legal, -torch.inf).log_softmax(-1)

    def policy(observations, legal):
        return log_pi[observations[:, 0].long()]

    policy.iteration = 0
    return log_pi, policy


@pytest.mark.parametrize("task", TASKS)
def test_rollouts_tend_to_the_value_and_every_path_counts_its_steps(task):
    calls = []
    for hidden in (False, True):
        mdp = TASKS[task]()
        (log_pi, policy), model = random_policy(mdp), StepsOnly(mdp) if hidden else mdp
        found = RolloutLeaf(model, policy, 0.6, 6000, 14)(
            torch.arange(mdp.n_states), torch.Generator().manual_seed(0)
        )
        np.testing.assert_allclose(found, mdp.evaluate(log_pi.exp(), 0.6), atol=0.05)
        calls.append(mdp.calls)
    assert calls[1] == model.asked and calls[0] == pytest.approx(calls[1], rel=0.01)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("task", TASKS)
def test_algorithm_1_tends_to_q_h(task, hidden):
    mdp = TASKS[task]()
    leaves, legal = torch.linspace(-1, 1, mdp.n_states).double(), mdp.legal(torch.arange(mdp.n_states))
    states, actions = (torch.ones(mdp.n_states, mdp.n_actions) if legal is None else legal).nonzero().T
    search = MonteCarloLookahead(
        StepsOnly(mdp) if hidden else mdp, lambda s, _: leaves[s], 0.9, 3, mdp.n_actions, 6000
    )
    found = search(states, actions, torch.Generator().manual_seed(0)).deep
    np.testing.assert_allclose(found, sweeps(mdp, leaves, 0.9, 3)[0][states, actions], atol=0.05)


def test_the_fast_paths_are_as_noisy_as_single_draws():
    """An estimate that is too good has not drawn what it counts. The noise here is also paid mid-episode."""
    pairs, chances, targets, rewards, noise = [0, 0, 1], [0.25, 0.75, 1], [1, 0, 1], [4.0, 0, 0], [2.0, 0, 3]
    mdp = TabularMDP._from_outcomes((2, 1), pairs, chances, targets, rewards, False, noise=noise)
    zeros, generator = torch.zeros(40_000).long(), torch.Generator().manual_seed(0)
    counted = mdp.tally(zeros, zeros, 5, generator)
    assert mdp.calls == 5 * len(zeros)
    assert counted.rewards.var() == pytest.approx((0.25 * 0.75 * 4**2 + 0.25 * 2**2) / 5, rel=0.05)
    returns, steps = mdp.under(torch.ones(2, 1)).returns(
        np.ones(70_000, int), 0.5, 2, np.random.default_rng(0)
    )
    assert steps == 140_000 and returns.var() == pytest.approx(3**2 * (1 + 0.5**2), rel=0.05)


@pytest.mark.parametrize(("n_states", "leaf"), [(2, "rollouts"), (10, "rollouts"), (2, "fitted")])
def test_every_sample_is_counted(n_states, leaf):
    """With this many draws from uniform rows, every level holds every state."""
    S, A, M, M0, H, h, K = n_states, 3, 40, 5, 7, 3, 2
    mdp = TabularMDP(np.full((S, A, S), 1 / S), np.random.default_rng(0).random((S, A)))
    sizes = {"lookahead": {"samples": M}, "leaf": {"name": leaf, "rollouts": M0, "horizon": H}}
    run = train(mdp, method="linear" if leaf == "fitted" else "monte_carlo", h=h, iterations=K, **sizes)
    each = h * S * A * M + S * (A if leaf == "fitted" else 1) * M0 * H
    assert [row["simulator_steps"] for row in run.history] == [k * each for k in range(K + 1)]
    assert run.summary["env_steps"] == 0


def test_ended_episodes_draw_no_more():
    n, M, M0 = 4, 16, 8
    env = {"name": "deep_sea", "kwargs": {"size": n, "stochastic": True}}
    run = train(env, method="monte_carlo", h=1, iterations=1, lookahead={"samples": M}, leaf={"rollouts": M0})
    rollouts = n * M0 * sum(n - row for row in range(1, n))
    assert run.summary["simulator_steps"] == n * n * 2 * M + rollouts
