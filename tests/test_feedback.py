"""Linear feedback: its operators, its model, what it makes of a PI's log, and a plant that changes."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import torch
from gymnasium.spaces import Box
from hypothesis import given
from hypothesis import strategies as st
from toys import timeless, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.feedback.quadratic import evaluate, greedy, look_ahead
from deep_hpmd.feedback.regression import Regression
from deep_hpmd.plots import trend

SPACES = Box(-np.inf, np.inf, (2,), np.float64), Box(-20, 20, (1,), np.float64)
QUICK = {"feedback.longest": 12, "feedback.stretch": 60, "feedback.stretches": 6, "verdict.longest": 60}
COLUMNS = {"path": "log.csv", "observations": ["pv", "sp"], "actions": ["op"], "low": -20, "high": 20}


class Lag:
    """A lag of five steps behind a dead time of two, under a load."""

    def __init__(self, levels=(0, 3, -2, 1), noise=0.03):
        self.levels, self.noise, self.random = levels, noise, np.random.default_rng(0)
        self.value, self.load, self.gain, self.time, self.pipe = 0.0, 0.0, 1.0, 0, [0.0, 0.0]
        self.seen = np.array([0.0, levels[0]])

    def step(self, action):
        late, *self.pipe = *self.pipe, float(action[0])
        self.load += self.random.normal(0, self.noise)
        self.value += (self.gain * late + self.load - self.value) / 5
        self.time += 1
        wanted = self.levels[self.time // 50 % len(self.levels)]
        self.seen = np.array([self.random.normal(self.value, self.noise), wanted])
        return self.seen


class PI:
    def __init__(self):
        self.reset()

    def reset(self):
        self.valve = self.error = 0.0

    def __call__(self, seen):
        error = seen[1] - seen[0]
        self.valve, self.error = self.valve + 0.3 * (error - self.error) + 0.05 * error, error
        return [self.valve]

    def track(self, action):
        self.valve = action[0]


def play(plant, control, steps):
    """Rows of the reading, the set point and the action."""
    rows = []
    for _ in range(steps):
        rows.append((*plant.seen, *(action := control(plant.seen))))
        plant.step(action)
    return np.array(rows)


def remembering(policy):
    state = None

    def act(seen):
        nonlocal state
        action, state = policy.predict(seen, state, deterministic=True)
        return action

    return act


def error(rows):
    return np.abs(rows[:, 0] - rows[:, 1]).mean()


def from_log(rows, decimals=9, **settings):
    """With no reward, and now and then a word for a reading."""
    lines = (f"{'Bad' if t % 170 == 169 else x},{y},{z}" for t, (x, y, z) in enumerate(rows.round(decimals)))
    Path("log.csv").write_text("\n".join(["pv,sp,op", *lines]))
    settings = QUICK | {"setpoints": {"pv": "sp"}, "iterations": 14, "progress": False} | settings
    return deep_hpmd.load(deep_hpmd.train(None, data=COLUMNS, **settings).dir)


@pytest.fixture(scope="module")
def improved(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("improved"))
        return from_log(play(Lag(), PI(), 1000), run_dir=folder / "run")


@given(st.integers(0, 1000), st.integers(1, 2))
def test_the_operators_solve_lyapunovs_and_riccatis_equations(seed, count):
    random, gamma = np.random.default_rng(seed), 0.8
    moves, states = random.normal(size=(count, 3)), random.normal(size=(3, 3))
    states /= np.abs(np.linalg.eigvals(states)).max()
    transition, cost = torch.tensor(np.r_[moves, states]), torch.eye(count + 3, dtype=torch.float64)
    value = evaluate(transition, cost, torch.zeros(3, count).double(), gamma)
    assert value.numpy() == pytest.approx(
        scipy.linalg.solve_discrete_lyapunov(gamma**0.5 * states, np.eye(3))
    )
    best = scipy.linalg.solve_discrete_are(
        gamma**0.5 * states.T, gamma**0.5 * moves.T, np.eye(3), np.eye(count)
    )
    law = greedy(look_ahead(transition, cost, value, gamma, 100), count)
    assert evaluate(transition, cost, law, gamma).numpy() == pytest.approx(best)


def test_a_regression_finds_its_lags_and_leaves_open_what_the_data_does():
    generator = torch.Generator().manual_seed(0)
    x, noise = (torch.randn(2000, n, generator=generator).double() for n in (5, 1))
    x[:, 1] = x[:, 0]
    found = Regression(torch.tensor([0, 0, 1, 2, 3]))(
        x, 2 * x[:, :1] - x[:, 2:3] + noise / 10, noise[:, 0] ** 0
    )
    assert found.mean[:, 0].tolist() == pytest.approx([1, 1, -1, 0, 0], abs=0.01) and not found.mean[3:].any()
    draws = found.draws(400, generator)[..., 0]
    assert (draws[:, 0] + draws[:, 1]).std() == pytest.approx(0.1 / 2000**0.5, rel=0.2)
    assert draws[:, 0].std() > 1


def test_a_sluggish_pis_log_gives_a_better_policy_and_a_true_interval(improved):
    found, steps = improved.summary["estimates"], improved.transitions()
    assert steps.rewards == pytest.approx(-abs(np.diff(steps.next_observations)[:, 0]))
    assert (found["verdict"], found["excited"], improved.policy.iteration) == ("better", True, 14)
    old, new = (play(Lag(), x, 600) for x in (PI(), remembering(improved.policy)))
    assert error(new) < 0.7 * error(old)
    assert found["interval"][0] < error(old) - error(new) < found["interval"][1]
    assert np.abs(np.diff(new[:, 2])).sum() < 3 * np.abs(np.diff(old[:, 2])).sum()


def test_its_first_policy_is_the_pi_and_its_last_leaves_no_offset(improved):
    cloned = play(Lag(), remembering(improved.policy.at(0)), 200)
    assert cloned[100:] == pytest.approx(play(Lag(), PI(), 200)[100:], abs=0.02)
    (plant := Lag([1], noise=0)).load = 5
    assert error(play(plant, remembering(improved.policy), 150)[-10:]) < 1e-4


def test_its_model_has_the_plants_dead_time_and_gain(improved):
    predicted = improved.model.rollout([0, 0], [[0]] + [[1]] * 14)
    assert predicted.next_observation[:, 0] == pytest.approx(1 - 0.8 ** np.arange(-2, 13).clip(0), abs=0.08)
    assert predicted.reward == pytest.approx(-abs(predicted.next_observation[:, 0]), abs=1e-6)
    _, state = improved.policy.predict([0, 0], None, deterministic=True)
    action, _ = improved.policy.predict([0, 1], state, deterministic=True)
    assert improved.policy.q_values([0, 1], action + np.array([[-2], [0], [2]]), state=state).argmax() == 1
    assert improved.planner().predict([0, 1], state)[0] == pytest.approx(action, abs=0.1)


@pytest.mark.parametrize("decimals", [9, 1])
def test_a_set_point_that_never_moves_shows_no_gain_even_if_the_log_is_rounded(decimals):
    run = from_log(play(Lag([1], noise=0.1), PI(), 1000), decimals, iterations=4)
    found = run.summary["estimates"]
    assert (found["verdict"], found["excited"], run.policy.iteration) == ("not shown", False, 0)
    assert "too little excitation" in run.summary["notes"][-2]
    assert found["interval"][0] < -1e-3 < 1e-3 < found["interval"][1]  # no model is that exact
    errors = [error(play(Lag([1], noise=0.1), x, 400)) for x in (PI(), remembering(run.policy.at(4)))]
    assert errors[1] < 1.1 * errors[0]


def test_a_rate_limit_holds_and_a_run_can_start_from_a_law(improved):
    limited = from_log(play(Lag(), PI(), 600), rate_limit=0.5, iterations=6).policy.at(6)
    assert 0.49 < np.abs(np.diff(play(Lag(), remembering(limited), 120)[:, 2])).max() <= 0.5
    started = deep_hpmd.train(None, start=improved.dir, iterations=0, progress=False, **QUICK).policy
    assert np.array_equal(*(play(Lag(), remembering(x), 60) for x in (started, improved.policy)))


def steps_of(rows, rewards):
    flags = np.zeros(len(rows) - 1, bool)
    return deep_hpmd.Transitions(rows[:-1, :-1], rows[:-1, -1:], rewards, rows[1:, :-1], flags, flags)


@pytest.mark.parametrize(
    ("levels", "reward", "settings", "linear"),
    [
        ((0, 3), lambda x: -abs(x[1:, 0] - x[:-1, 1]), {}, True),
        ((0, 3), lambda x: 1 - 5 * (x[1:, 0] - x[1:, 1]) ** 2, {}, True),
        ((2,), lambda x: -abs(x[1:, 0] - 2), {}, True),
        ((0, 3), lambda x: x[1:, 0], {}, False),
        ((0, 3), lambda x: -abs(x[1:, 0] - x[1:, 1]) - x[:-1, 2], {"setpoints": {0: 1}}, False),
        ((0, 3), lambda x: -abs(x[1:, 0] - x[1:, 1]), {"limits": {0: (None, 9)}}, False),
        ((0, 3), lambda x: -abs(x[1:, 0] - x[1:, 1]), {"feedback.enabled": False}, False),
    ],
)
def test_it_is_taken_up_only_where_the_rewards_are_errors(levels, reward, settings, linear):
    rows = play(Lag(levels), PI(), 200)
    data = {"path": steps_of(rows, reward(rows)), "low": -20, "high": 20}
    assert ("feedback/price" in tiny(None, data=data, iterations=1, **QUICK | settings).history[-1]) == linear


@pytest.mark.parametrize("kicked", [False, True])
def test_short_episodes_get_it_only_from_a_linear_behaviour(kicked):
    class Kicking(PI):
        def __call__(self, seen):
            return np.add(super().__call__(seen), 6 * kicked * (1 < abs(seen[1] - seen[0]) < 2))

    rows = play(Lag((0, 3)), Kicking(), 401)
    steps = steps_of(rows, -abs(rows[1:, 0] - rows[:-1, 1]))
    steps = dataclasses.replace(steps, truncated=np.arange(len(steps)) % 100 == 99)
    run = tiny(None, data={"path": steps, "low": -20, "high": 20}, iterations=1, **QUICK)
    assert ("feedback/price" in run.history[-1]) != kicked


def drive(agent, plant, steps):
    statuses = []
    for _ in range(steps):
        action = agent.act(seen := plant.seen)
        agent.observe(seen, action, None, plant.step(action), False, False)
        agent.learn()
        statuses.append(agent.status)
    return statuses


LIVE = QUICK | {"setpoints": {0: 1}, "replay.controller_steps": 200, "replay.gather": 50}
LIVE |= {"takeover.longest": 50, "surprise.fewest": 150}


def test_an_agent_takes_over_notices_a_change_and_recovers():
    plant, other, controller = Lag((4, 7, 2, 5)), Lag((4, 7, 2, 5)), PI()
    with deep_hpmd.Agent(*SPACES, controller=PI(), run_dir="run", **LIVE) as agent:
        before = drive(agent, plant, 500)
        plant.gain = 1.6
        after = drive(agent, plant, 600)
    assert [x.acting for x in before[199:201]] == ["controller", "policy"] and after[-1].acting == "policy"
    assert not any(x.changed for x in before) and after[49].changed and not after[-1].changed
    assert after[49].surprise > 1.5 > after[-1].surprise
    play(other, controller, 500)
    other.gain = 1.6
    assert -agent.run.transitions().rewards[-200:].mean() < 0.85 * error(play(other, controller, 600)[-200:])
    assert agent.run.model.rollout([0, 0], [[0]] + [[1]] * 14).next_observation[-1, 0] > 1.3
    readings, _ = trend.draw(agent.run, None).axes
    assert {x.get_text() for x in readings.get_legend().texts} == {
        "controller",
        "set point",
        "change noticed",
    }
    assert main(["plot", "run", "--trend", "--last", "100", "--out", "trend.svg"]) == 0
    assert (
        main(["plot", "run", "--out", "curves.svg"]) == 0 and "train/reward" in Path("curves.svg").read_text()
    )


def test_a_wild_reading_is_no_change_and_an_agent_goes_on_as_if_it_had_not_stopped():
    class Spiked(Lag):
        def step(self, action):
            self.seen = super().step(action) + np.array([self.time == 320, 0])
            return self.seen

    with deep_hpmd.Agent(*SPACES, controller=PI(), **LIVE) as whole:
        assert not any(x.changed for x in drive(whole, Spiked(), 400))
    with deep_hpmd.Agent(*SPACES, controller=(pi := PI()), run_dir="cut", **LIVE) as agent:
        drive(agent, plant := Spiked(), 270)
    pi.reset = lambda: None  # or its memory, which no folder holds, would differ
    with deep_hpmd.Agent.open("cut", controller=pi) as agent:
        drive(agent, plant, 130)
    assert timeless(agent.run.history) == timeless(whole.run.history)
