import os
import pickle
import random

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.envs.classic_control import CartPoleEnv
from gymnasium.spaces import Box, Discrete
from toys import empty_replay, gather

from deep_hpmd.envs.make import env_factory, probe
from deep_hpmd.envs.simulators.simulator import GymSimulator
from deep_hpmd.errors import UserError

pytestmark = pytest.mark.filterwarnings("error")


class Walk(gymnasium.Env):
    """Moves in place by its action, -1 or 0 or 1, plus `noise`."""

    def __init__(self, noise=lambda env: 0):
        self.observation_space, self.action_space = Box(-np.inf, np.inf, (1,), float), Discrete(3, start=-1)
        self.noise, self.own = noise, {"old": np.random.RandomState(0), "python": random.Random(0)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = np.zeros(1)
        return self.position, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.position += action + self.noise(self)
        return self.position, float(action), False, False, {}


class Forgetful(Walk):
    def __deepcopy__(self, memo):
        twin = type(self)(self.noise)
        twin.reset()
        return twin


class Hooked(Forgetful):
    def get_state(self):
        return self.position, self.np_random, self.own

    def set_state(self, state):
        self.position, self.np_random, self.own = state


class HalfHooked(Hooked):
    def set_state(self, state):
        self.np_random = state[1]


class Windy(CartPoleEnv):
    wind = 0.0

    def step(self, action):
        self.wind += 0.01
        self.state[1] += self.wind
        return super().step(action)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def build(source, wrappers=(), **kwargs):
    make = env_factory(source, kwargs, wrappers)
    codec = probe(env := make())
    return env, codec, GymSimulator(make, codec, "cpu")


def at_start(source, copies, **kwargs):
    env, codec, simulator = build(source, **kwargs)
    observation, info = env.reset(seed=0)
    legal = info.get("action_mask")
    return env, simulator, simulator.snapshot(env, codec.row(observation), legal).repeat(copies, 1)


def assert_repeats_real_steps(env, codec, simulator):
    """Two chained steps from each state in replay, planned in the middle of a real episode."""
    spec, generator = codec.spec, seeded()
    replay, now = empty_replay(spec, 20), None
    for _ in range(3):
        now = gather(env, codec, replay, simulator, 15, now)
        simulator.forget(replay.added - replay.size)
        rows = replay.newest(20)[:-1].flip(0)
        legal = replay.steps.legal[rows] if spec.masked else None
        states, calls = (
            simulator.pack(replay.places(rows), replay.steps.observation[rows], legal),
            simulator.calls,
        )
        for _ in range(2):
            states, rewards, discounts = simulator.step(states, replay.steps.action[rows], generator)
            assert torch.equal(simulator.observe(states), replay.steps.next_observation[rows])
            assert torch.equal(rewards, replay.steps.reward[rows])
            assert torch.equal(discounts == 0, replay.steps.terminated[rows])
            assert not spec.masked or torch.equal(simulator.legal(states), replay.steps.next_legal[rows])
            calls += len(rows)
            states, rows = states[~replay.steps.last[rows]], (rows[~replay.steps.last[rows]] + 1) % 20
        assert simulator.calls == calls
        simulator.release()


@pytest.mark.parametrize(
    "source",
    [
        *("CartPole-v1", "Acrobot-v1", "Pendulum-v1", "MountainCar-v0", "MountainCarContinuous-v0"),
        *("Taxi-v4", "CliffWalking-v1", "deep_hpmd/Catch-v0", Walk, Hooked, Windy),
    ],
)
def test_steps_are_the_environments_own(source):
    assert_repeats_real_steps(*build(source))


@pytest.mark.parametrize("task", ["Hopper-v5", "Ant-v5", "Humanoid-v5", "Reacher-v5", "subclass"])
def test_mujoco_is_restored_exactly(task):
    hopper = pytest.importorskip("mujoco") and pytest.importorskip("gymnasium.envs.mujoco.hopper_v5")

    class Tiring(hopper.HopperEnv):
        strength = 1.0

        def step(self, action):
            self.strength *= 0.9
            return super().step(action * self.strength)

        def reset_model(self):
            self.strength = 1.0
            return super().reset_model()

    assert_repeats_real_steps(*build(Tiring if task == "subclass" else task))


@pytest.mark.parametrize(
    "wrapper", [{"name": "DelayObservation", "delay": 2}, {"name": "FrameStackObservation", "stack_size": 3}]
)
def test_stateful_wrappers_are_restored(wrapper):
    assert_repeats_real_steps(*build("CartPole-v1", [wrapper]))


def test_a_known_class_that_differs_between_instances_is_copied():
    lengths = iter([0.5, 0.6, 0.7])

    def make():
        env = CartPoleEnv()
        env.length = next(lengths)
        return env

    assert_repeats_real_steps(*build(make))


@pytest.mark.parametrize("source", [Forgetful, HalfHooked])
def test_lost_state_is_refused(source):
    with pytest.raises(UserError, match=r"get_state\(\).*model=learned"):
        build(source)


@pytest.mark.parametrize("source", [Walk, Hooked])
@pytest.mark.parametrize(
    "noise",
    [
        lambda env: env.np_random.random(),
        lambda env: env.own["old"].rand(),
        lambda env: env.own["python"].random(),
        lambda env: env.observation_space.sample(),
        lambda env: np.random.rand(),
    ],
)
def test_samples_are_fresh_and_reproducible(source, noise, monkeypatch):
    monkeypatch.setattr("deep_hpmd.envs.simulators.simulator.CHECKED_STEPS", 10)  # every step has noise
    env, simulator, states = at_start(source, 8, noise=noise)
    real, outside = env.np_random.bit_generator.state, np.random.get_state()[1:3]
    first, again, other = (
        simulator.observe(simulator.step(states, torch.ones(8).long(), seeded(seed)).states)
        for seed in (0, 0, 1)
    )
    assert torch.equal(first, again) and len(torch.cat([first, other]).unique()) == 16
    assert not simulator.deterministic and build(source)[2].deterministic
    assert env.np_random.bit_generator.state == real and env.position == 0
    np.testing.assert_equal(np.random.get_state()[1:3], outside)


def test_chance_has_the_tables_odds_and_equal_states_are_equal_rows():
    _, simulator, states = at_start("FrozenLake-v1", 3000)
    after, counts = simulator.step(states, torch.ones(3000).long(), seeded()).states.unique(
        dim=0, return_counts=True
    )
    assert sorted(simulator.observe(after)[:, 0].tolist()) == [0, 1, 4] and (counts - 1000).abs().max() < 100


def test_the_dealers_hidden_card_stays_hidden():
    env, codec, simulator = build("Blackjack-v1")
    env.reset(seed=0)
    outcomes = []
    for hidden in (7, 10):  # against 19, a sure win and a sure loss
        env.unwrapped.player, env.unwrapped.dealer = [10, 9], [10, hidden]
        states = simulator.snapshot(env, codec.row((19, 10, 0)), None).repeat(100, 1)
        outcomes.append(simulator.step(states, torch.zeros(100).long(), seeded()).rewards.tolist())
    assert outcomes[0] == outcomes[1] and set(outcomes[0]) == {-1, 0, 1}


def test_lookahead_passes_time_limits_and_stops_at_termination():
    _, simulator, states = at_start("CartPole-v1", 1, max_episode_steps=2)
    calls, steps = simulator.calls, []
    for _ in range(15):
        states, reward, discount = simulator.step(states, torch.ones(1).long(), seeded())
        steps.append((reward.item(), discount.item()))
    alive = simulator.calls - calls - 1
    assert 2 < alive < 13 and steps == [(1, 1)] * alive + [(1, 0)] + [(0, 0)] * (14 - alive)


def test_illegal_actions_never_reach_the_environment():
    _, simulator, states = at_start("Taxi-v4", 6)
    legal, calls = simulator.legal(states)[0], simulator.calls
    assert torch.equal(simulator.step(states, torch.arange(6), seeded()).discounts > 0, legal)
    assert simulator.calls - calls == legal.sum() < 6


def test_a_pool_outlives_release_and_scratch_states_do_not():
    _, _, simulator = build("CartPole-v1")
    calls, actions = simulator.calls, torch.zeros(50).long()
    pool = simulator.pool(50, seeded())
    assert calls > 0 and simulator.calls == calls + 50 and len(simulator.observe(pool).unique(dim=0)) == 50
    scratch = simulator.step(pool, actions, seeded()).states
    simulator.release()
    with pytest.raises(KeyError):
        simulator.step(scratch, actions, seeded())
    assert torch.equal(simulator.step(pool, actions, seeded()).states, scratch)


@pytest.mark.parametrize("task", ["reacher-easy", "cheetah-run"])  # the first moves its target in the model
def test_the_control_suite_is_restored_from_a_few_numbers(task):
    before = os.environ.get("MUJOCO_GL")
    env, codec, simulator = build(f"dm_control/{task}-v0")
    assert os.environ.get("MUJOCO_GL") == before
    assert_repeats_real_steps(env, codec, simulator)
    assert len(pickle.dumps(simulator._sandbox.capture(env))) < 10_000
