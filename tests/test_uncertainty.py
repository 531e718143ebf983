"""The model's leverage, and its two uses: caution and curiosity."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from hypothesis import given
from hypothesis import strategies as st
from toys import Script, small, tiny

import deep_hpmd
from deep_hpmd.deep.model.leverage import Leverage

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


def test_caution_has_the_slope_of_its_penalty_in_a_continuous_action():
    model = tiny("Pendulum-v1", steps=30)._restored(1).bundle.model
    model.unknown_value, generator = -500.0, torch.Generator().manual_seed(0)
    states = model.world.encode(3 * torch.randn(20, 3, generator=generator).double(), None)

    def penalties(actions):
        paid = []
        for model.weight in (1.0, 0.0):
            paid.append(model.outcomes(states, actions, 1, generator).rewards)
        return paid[0] - paid[1]

    actions = torch.zeros(20, 1, requires_grad=True)
    slopes = torch.autograd.grad(penalties(actions).sum(), actions)[0][:, 0]
    secants = (penalties(actions + 0.01) - penalties(actions - 0.01)).detach() / 0.02
    assert secants.abs().max() > 1 and slopes.tolist() == pytest.approx(secants.tolist(), rel=0.05, abs=0.1)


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
