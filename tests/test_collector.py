import copy
import itertools

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from deep_hpmd.data.replay import Replay
from deep_hpmd.envs.collector import Collector, Cut, episode_seed
from deep_hpmd.envs.make import CannotCopy, env_factory, probe
from deep_hpmd.envs.simulator import GymSimulator
from deep_hpmd.errors import UserError
from deep_hpmd.training.evaluation import Evaluator


class Counter(gymnasium.Env):
    """Counts in one array that it keeps returning. `fault` replaces parts of the seventh step."""

    observation_space, action_space = Box(0, np.inf, (1,), np.float64), Discrete(2)

    def __init__(self, **fault):
        self.count, self.fault = np.zeros(1), fault

    def reset(self, *, seed=None, options=None):
        self.count[:] = 0
        return self.count, {"action_mask": [1, 1]}

    def step(self, action):
        self.count += 1
        step = {"observation": self.count, "reward": 1, "terminated": False, "truncated": False}
        step["info"] = {"action_mask": [1, 0]}
        return tuple((step | self.fault if self.count == 7 else step).values())


def act(observations, legal):
    """A fixed policy that varies with the observation."""
    score = (observations.sum(1, keepdim=True) * 1000).sin()
    return (
        (score[:, 0] > 0).long()
        if legal is None
        else (legal * (2 + score * torch.arange(legal.shape[1])).cos().exp()).argmax(1)
    )


def steer(observations, legal):
    return observations[:, :1].sin()


def collector_of(source, capacity=100, simulate=False, **kwargs):
    make = env_factory(source, kwargs)
    codec = probe(env := make())
    simulator = GymSimulator(make, codec, "cpu") if simulate else None
    return Collector(env, codec, Replay(codec.spec, capacity, "cpu"), 3, simulator), simulator


def resume(target, source):
    target.replay.load_state_dict(source.replay.state_dict())
    target.load_state_dict(copy.deepcopy(source.state_dict()))


def test_replay_holds_gymnasiums_own_steps():
    collector, _ = collector_of("CartPole-v1", max_episode_steps=15)
    returns = collector.gather(act, 33) + collector.gather(act, 67)
    replay, env, lengths = collector.replay, gymnasium.make("CartPole-v1", max_episode_steps=15), []
    for t in range(100):
        if t == 0 or replay.last[t - 1]:
            observation, _ = env.reset(seed=episode_seed(3, len(lengths)))
            lengths.append(0)
        assert replay.observations[t].tolist() == observation.tolist()
        observation, reward, terminated, truncated, _ = env.step(int(replay.actions[t]))
        assert replay.next_observations[t].tolist() == observation.tolist()
        assert (replay.rewards[t], replay.terminated[t]) == (reward, terminated)
        assert replay.last[t] == (terminated or truncated)
        lengths[-1] += 1
    assert returns == lengths[: int(replay.last.sum())] and 15 in returns and collector.steps == 100


def test_episode_seeds_are_distinct_and_never_evaluations():
    seeds = {episode_seed(seed, episode) for seed in (0, 1, 2**63 - 1) for episode in range(100)}
    assert len(seeds) == 300 and min(seeds) > 1_000_000


def test_a_reused_array_is_copied_and_a_final_state_needs_no_legal_action():
    collector, _ = collector_of(Counter, terminated=True, info={"action_mask": [0, 0]})
    assert collector.gather(act, 8) == [7]
    assert collector.replay.observations[:8, 0].tolist() == [0, 1, 2, 3, 4, 5, 6, 0]
    assert collector.replay.next_legal[5:7].tolist() == [[True, False], [True, True]]


@pytest.mark.parametrize(
    ("fault", "field"),
    [
        ({"observation": [np.nan]}, "observation"),
        ({"reward": np.inf}, "reward"),
        ({"reward": None}, "reward"),
        ({"info": {"action_mask": [0, 0]}}, "action_mask"),
        ({"info": {}}, "action_mask"),
    ],
)
def test_a_bad_step_is_named_and_not_stored(fault, field):
    collector, _ = collector_of(Counter, **fault)
    with pytest.raises(UserError, match=f"step 7: {field}"):
        collector.gather(act, 10)
    assert collector.replay.added == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("simulate", [False, True])
@pytest.mark.parametrize("pause", [0, 12, 53])
@pytest.mark.parametrize(
    ("task", "policy"), [("FrozenLake-v1", act), ("Taxi-v4", act), ("Pendulum-v1", steer)]
)
def test_resuming_is_bit_for_bit(task, policy, pause, simulate):
    pair = [collector_of(task, 10, simulate, max_episode_steps=12) for _ in range(2)]
    (first, _), (second, _) = pair
    first.gather(policy, pause)
    resume(second, first)
    results = []
    for collector, simulator in pair:
        results.append([collector.gather(policy, 8), collector.replay.state_dict(), collector.state_dict()])
        if simulator:
            rows = collector.replay.newest(10)
            generator = torch.Generator().manual_seed(0)
            results[-1].append(
                simulator.step(collector.states(rows), collector.replay.actions[rows], generator)
            )
    torch.testing.assert_close(*results, rtol=0, atol=0)
    assert len(first.state_dict()["actions"]) <= 10 + 2 * 12


@pytest.mark.parametrize("simulate", [False, True])
def test_an_episode_that_does_not_repeat_is_restarted(simulate):
    starts = itertools.count(100, 100)

    class Drifting(Counter):
        def reset(self, *, seed=None, options=None):
            self.count[:] = next(starts)
            return self.count, {"action_mask": [1, 1]}

    (first, _), (second, _) = (collector_of(Drifting, simulate=simulate) for _ in range(2))
    first.gather(act, 3)
    with pytest.warns(UserWarning, match="a new episode starts"):
        resume(second, first)
    second.gather(act, 1)
    assert second.steps == 4
    assert second.replay.state_dict()["last"].tolist() == (
        [False] if simulate else [False, False, True, False]
    )


@pytest.mark.parametrize("copies", [1, 10])
def test_evaluation_plays_the_fixed_seeds_with_any_number_of_copies(copies):
    envs, expected = [gymnasium.make("CartPole-v1") for _ in range(copies)], []
    for seed in range(10_000, 10_013):
        observation, _ = envs[0].reset(seed=seed)
        for length in itertools.count(1):
            observation, _, terminated, *_ = envs[0].step(int(observation[2] > 0))
            if terminated:
                expected.append(length)
                break

    def make():
        if not envs:
            raise CannotCopy
        return envs.pop()

    codec = probe(envs[0])
    evaluator = Evaluator(make, codec, episodes=13, max_steps=5)
    assert evaluator(lambda observations, _: (observations[:, 2] > 0).long()) == expected
    with pytest.raises(CannotCopy):
        Evaluator(make, codec, episodes=1, max_steps=5)


def test_evaluation_ends_without_a_time_limit():
    assert Evaluator(Counter, probe(Counter()), episodes=2, max_steps=30)(act) == [30, 30]


def test_episodes_are_cut_ever_later_and_resume_so():
    def collector():
        env = gymnasium.make("Pendulum-v1")
        return Collector(env, codec := probe(env), Replay(codec.spec, 20, "cpu"), 0, cut=Cut(2, 0.5))

    first, second = collector(), collector()
    first.gather(steer, 8)  # to the very end of an episode
    resume(second, first)
    second.gather(steer, 8)
    assert second.replay.last[:16].nonzero()[:, 0].add(1).tolist() == np.cumsum([2, 3, 3, 4, 4]).tolist()
    assert not second.replay.terminated[:16].any()
