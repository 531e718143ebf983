"""The tight bound, and the causes of error that the verdict names."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from test_reductions import depths, gammas, mirrors, policies, q_h, random_mdp, rules, seeds, train, values
from toys import TINY

from deep_hpmd import TabularMDP
from deep_hpmd.diagnostics import causes
from deep_hpmd.diagnostics.tabulated import Tabulated
from deep_hpmd.hpmd import bounds

SMALL = {key: value for key, value in TINY.items() if not key.startswith(("evaluation", "progress"))}
ROUGH = {"lookahead": {"samples": 2}, "leaf": {"rollouts": 1, "horizon": 5}}


def q_star(P, R, gamma):
    return q_h(P, R, np.full(R.shape, 1 / R.shape[1]), gamma, 3000)


@given(seeds, depths, gammas, st.sampled_from([0.01, 1.0]), st.floats(0, 1))
def test_the_recursion_holds_between_any_two_policies(seed, h, gamma, concentration, greed):
    P, R = random_mdp(seed)
    before, other = np.random.default_rng(seed).dirichlet(np.full(R.shape[1], concentration), (2, len(R)))
    q, best = q_h(P, R, before, gamma, h), q_star(P, R, gamma).max(1)
    after = greed * np.eye(R.shape[1])[q.argmax(1)] + (1 - greed) * other
    first, second = ((best - values(P, R, pi, gamma)).max() for pi in (before, after))
    assert second <= bounds.next_tight_bound(first, gamma, h, (q.max(1) - (q * after).sum(1)).max()) + 1e-8


def assert_tight(run, P, R, gamma):
    """The rows against NumPy, on the stored policies."""
    pis, best = policies(run, len(R)), q_star(P, R, gamma).max(1)
    bound = (best - values(P, R, pis[0], gamma)).max()
    for row, before, after in zip(run.history[1:], pis, pis[1:], strict=False):
        q = q_h(P, R, before, gamma, row["lookahead/depth"])
        delta = (q.max(1) - (q * after).sum(1)).max()
        bound = gamma ** row["lookahead/depth"] * bound + delta / (1 - gamma)
        parts = [row[f"causes/{name}"] for name in causes.CAUSES]
        assert min(parts) >= 0 and sum(parts) == pytest.approx(delta, rel=1e-4, abs=1e-8)
        assert row["theory/tight_bound"] == pytest.approx(bound, rel=1e-4, abs=1e-6)
        assert (best - values(P, R, after, gamma)).max() <= row["theory/tight_bound"] + 1e-7
    assert run.summary["tight_bound"] == run.history[-1]["theory/tight_bound"]


@settings(max_examples=15)
@given(seeds, depths, gammas, mirrors, rules, st.sampled_from(["exact", "monte_carlo", "linear"]))
def test_the_tight_bound_lies_between_the_gap_and_the_papers(seed, h, gamma, name, rule, method):
    P, R = random_mdp(seed)
    more = {} if method == "exact" else dict(ROUGH)
    if method == "linear":
        more["features"] = np.random.default_rng(seed).normal(size=(*R.shape, 3))
    run = train(
        TabularMDP(P, R), method=method, h=h, gamma=gamma, mirror=name, stepsize=rule, iterations=4, **more
    )
    assert_tight(run, P, R, gamma)
    assert all(row["theory/tight_bound"] <= row["bound"] + 1e-8 for row in run.history)


@pytest.mark.parametrize(
    "method",
    [{}, {"h": "auto"}, {"policy": "distilled"}, {"critic": "linear"}, {"method": "mcts"}],
    ids=str,
)
@settings(max_examples=2)
@given(seed=seeds)
def test_it_holds_where_the_theorems_do_not_apply(method, seed):
    P, R = random_mdp(seed)
    run = train(TabularMDP(P, R), gamma=0.8, steps=30, **SMALL | method)
    assert_tight(run, P, R, 0.8)
    assert run.summary["bound"] is None and "The tight bound ends at" in run.summary["notes"][0]


def test_it_starts_from_a_fitted_first_policy():
    P, R = random_mdp(1)
    worst = q_star(P, R, 0.8).argmin(1)
    run = train(TabularMDP(P, R), gamma=0.8, steps=30, controller=lambda s: worst[s], **SMALL)
    assert_tight(run, P, R, 0.8)


def test_a_run_of_format_1_starts_it_where_it_resumes():
    folder = shutil.copytree(Path(__file__).parent / "fixtures" / "format_1" / "linear", "run")
    before, row = train(None, resume=folder, iterations=4).history[-2:]
    assert row["theory/tight_bound"] == pytest.approx(0.75**2 * before["gap"] + row["theory/delta"] / 0.25)


class Backwards:
    """A model in which every reward has the wrong sign."""

    def step(self, observations, actions, generator):
        rewards = -torch.from_numpy(random_mdp(1)[1])[observations[:, 0].long(), actions]
        return observations, rewards, torch.ones_like(rewards)


SOUND = {"method": "exact", "gamma": 0.9, "h": 4, "iterations": 2, "stepsize": "greedy"}
LINEAR = SOUND | {"method": "linear", "lookahead": "exact", "leaf": "solve"}
ONLINE = {"gamma": 0.5, "h": 1, "steps": 200, "stepsize": "greedy", "critic": "table", "policy": "table"}
LEARNED = ONLINE | {"replay.gather": 25, "model.curiosity": 0, "model.caution": 0, "model.width": 16}
RICH, ONE_SEARCH = (
    LINEAR | {"features.order": 8},
    SOUND | {"h": 10, "iterations": 1, "lookahead": "mcts"},
)
VISITED = ONLINE | {"method": "mcts", "leaf": "solve", "lookahead": "exact"}
MINE = TabularMDP(*random_mdp(1))
SHORT_QUEUE = {"name": "queue", "kwargs": {"size": 5, "servers": 2, "arrivals": 0.5}}
# The cause, the task, the settings, the one that plants it, and what the remedy makes of that one.
PLANTED = [
    ("features", "queue", LINEAR, "features.order", 1, 8),
    ("features", "queue", SOUND | {"critic": "neural"}, "critic.updates", 1, 100),
    ("sampling", "queue", SOUND | {"lookahead": "monte_carlo"}, "lookahead.samples", 2, 512),
    ("sampling", "queue", RICH | {"lookahead": "monte_carlo"}, "lookahead.samples", 1, 512),
    ("sampling", "queue", SOUND | {"h": 1, "leaf": "rollouts"}, "leaf.rollouts", 1, 256),
    ("model", SHORT_QUEUE, LEARNED, "model.updates", 1, 60),
    ("search", "deep_sea", ONE_SEARCH, "lookahead.simulations", 1, 64),
    ("leaf", "inventory", SOUND | {"h": 1, "leaf": "rollouts", "leaf.rollouts": 128}, "leaf.horizon", 1, 30),
    ("coverage", "queue", LINEAR, "sampler.pool", 1, 50),
    ("coverage", MINE, VISITED, "sampler.states", 1, 256),
    ("step", "queue", SOUND | {"stepsize": "constant"}, "stepsize.eta", 0.01, 100),
]


@pytest.mark.parametrize(("cause", "env", "base", "key", "bad", "good"), PLANTED, ids=[x[3] for x in PLANTED])
def test_a_planted_cause_is_named_with_a_setting_that_shrinks_it(cause, env, base, key, bad, good):
    planted, mended = (train(env, **base, **{key: value}) for value in (bad, good))
    said = "\n".join([planted.summary["verdict"], *planted.summary["notes"]])
    assert planted.summary["cause"] == cause and f"{key} (now {bad})" in said
    assert mended.history[-1]["theory/delta"] < planted.history[-1]["theory/delta"] / 3


def test_features_of_your_own_are_blamed_through_the_noise():
    P, R = random_mdp(1)
    blind = np.random.default_rng(0).normal(size=(*R.shape, 2))
    run = train(TabularMDP(P, R), method="linear", gamma=0.9, iterations=5, features=blind)
    assert run.summary["cause"] == "features" and "one_hot" in run.summary["notes"][-1]


def test_a_network_answers_for_the_states_outside_its_design():
    parts = {"critic": {"name": "neural", "width": 2, "updates": 1}, "lookahead": "beam"}
    last = train("queue", **LINEAR | parts).history[-1]
    assert last["causes/features"] > 0 and last["causes/coverage"] == last["theory/samples"] == 0


def test_a_model_of_your_own_answers_for_its_targets():
    run = train(MINE, **ONLINE | {"method": "mcts", "model": Backwards, "leaf.horizon": 3})
    assert run.summary["cause"] == "model" and "your own model" in run.summary["notes"][-1]


def test_a_run_without_errors_is_told_to_go_on():
    run = train("deep_sea", **SOUND | {"h": 1, "iterations": 1})
    assert run.summary["gap"] > 0.001 and run.summary["cause"] == "iterations"


def test_the_table_of_a_learned_model_is_what_it_samples(monkeypatch):
    made = []
    monkeypatch.setattr(causes, "Tabulated", lambda *parts: made.append(parts) or Tabulated(*parts))
    train(MINE, **LEARNED | {"steps": 75, "model.caution": 1, "model.updates": 1})
    world, model, observations, _ = made[-1]
    worth, count = torch.arange(len(observations)).double(), 4000
    with torch.no_grad():
        states = world.encode(observations, None).repeat_interleave(count, 0)
        step = model.step(states, torch.ones(len(states), dtype=torch.long), torch.Generator().manual_seed(0))
        drawn = step.rewards + 0.5 * step.discounts * world.decode(step.states)[:, 0]
        table = Tabulated(*made[-1])
    assert table.backup(worth, 0.5)[:, 1].tolist() == pytest.approx(drawn.view(-1, count).mean(1), abs=0.06)
    pi = torch.full((table.n_states, table.n_actions), 1 / table.n_actions, dtype=torch.float64)
    solved = table.evaluate(pi, 0.5)
    torch.testing.assert_close(table.backup(solved, 0.5).mean(1), solved)


@pytest.mark.parametrize("method", [{"method": "mcts"}, {}], ids=["mcts", "deep"])
def test_finding_the_causes_changes_nothing_and_its_samples_are_counted_apart(method):
    watched, blind = (
        train(
            MINE,
            gamma=0.8,
            steps=60,
            evaluation={"theory": theory},
            **SMALL | method | {"sampler.states": 64},
        )
        for theory in (True, False)
    )
    assert sum(row["theory/samples"] for row in watched.history[1:]) > 0
    assert watched.summary["simulator_steps"] == blind.summary["simulator_steps"]
    np.testing.assert_array_equal(*(policies(run, MINE.n_states) for run in (watched, blind)))


@pytest.mark.parametrize("env", ["queue", "inventory"])
@pytest.mark.parametrize("features", [{"name": "polynomial"}, {"name": "tiles", "order": 1}], ids=str)
def test_the_validation_runs_end_within_ten_times_their_gap(env, features):
    summary = train(env, method="linear", features=features, lookahead="exact", leaf="solve").summary
    assert summary["gap"] < summary["tight_bound"] < 10 * summary["gap"] < summary["bound"]
    assert summary["cause"] == "features"
