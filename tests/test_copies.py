"""Several copies of an environment, each in its own process."""

import multiprocessing
import os
import signal
import threading
from contextlib import closing
from pathlib import Path

import cloudpickle
import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import TimeLimit
from toys import Corridor, small, timeless, tiny

import deep_hpmd
from deep_hpmd.data.replay import Replay
from deep_hpmd.envs.collector import Cut
from deep_hpmd.envs.copies import Copies
from deep_hpmd.envs.make import env_factory, probe
from deep_hpmd.errors import UserError


class Clock(gymnasium.Env):
    """Shows its process, its episode, the time and a global draw. It terminates at time 5 in odd episodes."""

    observation_space, action_space = Box(-np.inf, np.inf, (4,), np.float64), Discrete(2)

    def __init__(self, at_three=float):
        self.at_three = at_three

    def reset(self, *, seed=None, options=None):
        self.episode, self.t = seed, 0
        return self._shown(), {}

    def step(self, action):
        self.t += 1
        reward = self.at_three(3) if self.t == 3 else self.t
        return self._shown(), reward, self.t == 5 and self.episode % 2 == 1, False, {}

    def _shown(self):
        return np.array([os.getpid(), self.episode, self.t, np.random.random()])


def test_no_step_or_sequence_crosses_a_reset_or_two_copies():
    codec = probe(Clock())
    replay = Replay(codec.spec, 200, "cpu")
    with closing(Copies(Clock, codec, replay, seed=0, count=3, cut=Cut(7))) as copies:
        returns = [x for steps in (50, 1, 49) for x in copies.gather(lambda x, _: x[:, 2].long() % 2, steps)]
    before, after, ended = replay.observations[:100], replay.next_observations[:100], replay.terminated[:100]
    assert copies.steps == replay.added == 100 and set(returns) == {15, 28}
    assert len(before[:, 0].unique()) == 3 and os.getpid() not in before[:, 0]
    assert len(before[:, 1:3].unique(dim=0)) == len(before[:, 3].unique()) == 100
    assert (after - before)[:, :3].unique(dim=0).tolist() == [[0, 0, 1]]
    assert replay.actions[:100].equal(before[:, 2].long() % 2) and replay.rewards[:100].equal(after[:, 2])
    assert ended.equal((after[:, 2] == 5) & (after[:, 1] % 2 == 1))
    rows, valid = replay.sequences(torch.arange(100), 2)
    assert valid[1].sum() > 60 and after[rows[0]][valid[1]].equal(before[rows[1]][valid[1]])


def test_copies_learn_with_masks_and_leave_no_process():
    run = small(TimeLimit(Corridor(masked=True), 20), steps=601, **{"env.copies": 4})
    assert run.policy.predict(np.arange(2, 6), deterministic=True)[0].tolist() == [1, 1, 1, 1]
    assert run.summary["env_steps"] == 601 and not multiprocessing.active_children()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("env", ["CartPole-v1", "Pendulum-v1", "Blackjack-v1"])
def test_resuming_is_bit_for_bit(env):
    whole, half = (tiny(env, steps=steps, **{"env.copies": 3}) for steps in (80, 40))
    assert timeless(deep_hpmd.train(resume=half.dir, steps=80).history) == timeless(whole.history)


def test_there_may_be_more_copies_than_steps():
    folder = tiny("CartPole-v1", steps=2, **{"env.copies": 3}).dir
    assert deep_hpmd.train(resume=folder, steps=12).summary["env_steps"] == 12


def test_episodes_that_do_not_repeat_are_restarted():
    folder = tiny(Clock, steps=4, **{"env.copies": 2}).dir
    with pytest.warns(UserWarning, match="new episodes start"):
        assert deep_hpmd.train(Clock, resume=folder, steps=20).summary["env_steps"] == 20


def test_an_old_action_that_is_rejected_restarts_the_episode():
    def moody(reward):
        if Path("cross").exists():
            Path("cross").rename("calm")
            raise KeyError
        return reward

    folder = tiny(lambda: Clock(moody), steps=5, **{"env.copies": 2}).dir  # only one copy reaches time 3
    Path("cross").touch()
    with pytest.warns(UserWarning, match="new episodes start"):
        run = deep_hpmd.train(lambda: Clock(moody), resume=folder, steps=20)
    assert run.summary["env_steps"] == 20 and Path("calm").exists()


def test_a_factory_reaches_a_spawned_process_without_the_environments_that_it_made():
    make = env_factory("CartPole-v1")
    make().unwrapped.lock = threading.Lock()
    assert cloudpickle.loads(cloudpickle.dumps(make))().spec.id == "CartPole-v1"


def test_a_copy_outlives_a_signal_to_the_whole_job():
    def signalled(reward):
        os.kill(os.getpid(), signal.SIGINT)
        os.kill(os.getpid(), signal.SIGTERM)
        return reward

    assert tiny(lambda: Clock(signalled), steps=20, **{"env.copies": 2}).summary["env_steps"] == 20


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda _: np.nan, UserError, "After 4 environment steps, in one of the copies: reward is nan"),
        (lambda _: 1 / 0, ZeroDivisionError, "division"),
        (lambda _: os._exit(1), UserError, "A copy of the environment died"),
    ],
)
def test_a_fault_in_a_copy_stops_the_run_and_every_process(fault, error, message):
    with pytest.raises(error, match=message):
        tiny(lambda: Clock(fault), steps=20, **{"env.copies": 2})
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("settings", [{"model": "simulator"}, {"method": "linear"}])
def test_copies_that_cannot_help_are_refused(settings):
    with pytest.raises(UserError, match=r"env\.copies"):
        tiny("CartPole-v1", **settings, **{"env.copies": 2})
