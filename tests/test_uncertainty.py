"""The model's leverage, and its three uses: caution, curiosity and the depth of the lookahead."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from hypothesis import given
from hypothesis import strategies as st
from toys import QUIET, Aim, Script, small, tiny

import deep_hpmd
from deep_hpmd.deep.model.leverage import Leverage
from deep_hpmd.deep.search.acting import BestCandidate
from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.protocols import Estimate

RIDGE = 0.3


@given(counts=st.lists(st.integers(0, 50), min_size=2, max_size=6).filter(any))
def test_uncertainty_is_about_one_over_the_count_plus_one(counts):
    features = torch.eye(len(counts))
    leverage = Leverage(len(counts), RIDGE, features.device)
    leverage.fit(features.repeat_interleave(torch.tensor(counts), 0), sum(counts))
    assert leverage(features).tolist() == pytest.approx([1 / (n + 1 + RIDGE / len(counts)) for n in counts])


@given(seed=st.integers(0, 10**6))
def test_uncertainty_is_the_leverage_that_a_step_would_have_in_the_data(seed):
    rows = torch.randn(400, 4, generator=torch.Generator().manual_seed(seed))
    rows[-1] *= 30
    leverage = Leverage(4, RIDGE, rows.device)
    leverage.fit(rows[:-1], 399)
    assert leverage(rows[-1:]).item() == pytest.approx(
        (rows @ torch.linalg.pinv(rows))[-1, -1].item(), abs=1e-3
    )


def test_caution_keeps_the_policy_where_the_data_is():
    """A point walks left or right, and is paid more on the right. No step has been taken beyond 1."""
    draws = np.random.default_rng(0)
    points, moves = draws.uniform(-1, 1, (200, 1)), draws.integers(2, size=200)

    def gain_of_going_on(caution):
        settings = {"gamma": 0.9, "h": 2, "model.caution": caution, "model.curiosity": 0}
        with deep_hpmd.Agent(Box(-9, 9, (1,), np.float64), Discrete(2), **settings) as agent:
            for x, move in zip(points, moves, strict=True):
                agent.observe(x, move, x[0], x + 0.4 * move - 0.2, False, True)
            agent.learn(iterations=25)
            return np.diff(agent.run.policy.q_values([1.2])).item()

    assert gain_of_going_on(1) < 0 < gain_of_going_on(0)


@pytest.mark.parametrize("curiosity", [0, 1])
def test_curiosity_finds_a_reward_that_random_actions_never_meet(curiosity):
    class Ladder(gymnasium.Env):
        """Only 16 right guesses in a row reach the prize: once in 65,536 random episodes."""

        observation_space, action_space = Discrete(17), Discrete(2)

        def reset(self, *, seed=None, options=None):
            self.rung = 0
            return 0, {}

        def step(self, action):
            right = action == self.rung**2 // 3 % 2
            self.rung += int(right)
            return self.rung, float(self.rung == 16), self.rung == 16 or not right, False, {}

    run = small(Ladder, steps=700, **{"model.curiosity": curiosity, "replay.gather": 20, "model.width": 64})
    assert run.transitions().rewards.any() == bool(curiosity)


def test_the_explorer_tires_of_what_its_episode_has_tried_also_after_reopening(tmp_path):
    """Nothing that it does changes the observation. Independent draws would leave some of the five behind."""

    def counts(agent, steps):
        actions = []
        for _ in range(steps):
            actions.append(agent.act(3))
            agent.observe(3, actions[-1], 0.0, 3, False, False)
        return np.bincount(actions, minlength=5)

    with deep_hpmd.Agent(Discrete(4), Discrete(5), run_dir=tmp_path, gamma=0.9, h=1) as agent:
        for action in range(10):
            agent.observe(0, action % 5, 0.0, 0, False, True)
        agent.learn(iterations=1)
        for _ in range(20):
            agent.observe(3, 0, 0.0, 3, False, False)
    with deep_hpmd.Agent.open(tmp_path) as agent:
        first = counts(agent, 60)
        assert first[0] == 0 and np.ptp(first[1:]) <= 3
        agent.observe(3, 1, 0.0, 3, False, True)
        assert counts(agent, 15)[0] > 0


def test_the_returned_policy_carries_no_bonus():
    run = small(Script([0] * 5, terminates=True), steps=200)
    assert all(row["policy/exploring"] for row in run.history[1:])
    assert not run.policy.q_values(np.arange(5)).any()


def test_exploring_stops_where_there_is_something_to_gain():
    run = small(Script([0, 0, 1], terminates=True), steps=300)
    assert not any(row["policy/exploring"] for row in run.history[-5:])


def test_an_early_runaway_does_not_make_a_dense_reward_look_flat():
    """One episode pays 100 times less than the others, whose states still differ in what they pay."""
    places = np.r_[np.full(10, 100.0), np.random.default_rng(0).uniform(0, 1, 390)]
    with deep_hpmd.Agent(Box(0, 100, (2,), np.float64), Discrete(2), gamma=0.9, h=1) as agent:
        for x in places:
            agent.observe([x, x % 1], 0, -x, [x, x % 1], False, True)
        agent.learn(iterations=4)
        assert not agent.run.history[-1]["policy/exploring"]


def test_acting_with_search_weighs_uncertainty_against_value():
    def chosen(uncertainty):
        def lookahead(states, actions, generator):
            return Estimate(torch.tensor([1.0, 0.9, 0.0])[actions], None)

        search = BestCandidate(lambda rows, _: rows, lookahead, Categorical(3), 60, uncertainty)
        return search(torch.zeros(1, 1), None, torch.zeros(1, 3), torch.Generator().manual_seed(0)).item()

    assert chosen(lambda *_: None) == 0
    assert chosen(lambda _, actions: torch.tensor([0.0, 0.002, 0.003])[actions]) == 1


def test_the_depth_grows_as_the_model_learns_more():
    history = deep_hpmd.train(Aim, steps=1800, **QUIET | {"replay.gather": 200, "replay.warmup": 0}).history[
        1:
    ]
    assert history[0]["model/uncertainty"] > 3 * history[-1]["model/uncertainty"]
    few = deep_hpmd.train(Aim, steps=30, **QUIET).history[-1]
    assert 2 == few["lookahead/depth"] < history[-1]["lookahead/depth"]


@pytest.mark.parametrize(("width", "held"), [(2, False), (14, True)])
def test_the_logs_of_a_large_task_are_trusted_less(width, held):
    """The model is sure of both, and explains neither. Only in the large one does that count."""
    draws = np.random.default_rng(0)
    seen, moves = draws.normal(size=(2001, width)), draws.uniform(-1, 1, (2000, 1))
    never = np.zeros(2000, bool)
    logs = deep_hpmd.Transitions(seen[:-1], moves, 1 + 0.1 * seen[:-1, 0], seen[1:], never, never)
    run = tiny(None, data=logs, iterations=3, gamma=0.9)
    assert (run.history[-1]["policy/pull"] == 1) == held
    assert (run._restored(1).bundle.model.linear_risk * run.history[-1]["model/uncertainty"] > 0.05) == held
