"""Several copies of an environment, each in its own process."""

import ctypes
import multiprocessing
import os
import select
import signal
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import cloudpickle
import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import TimeLimit
from toys import Corridor, Script, small, timeless, tiny

import deep_hpmd
from deep_hpmd.envs.copies import Workers
from deep_hpmd.envs.make import env_factory, probe
from deep_hpmd.envs.stepping import advance, episode_seed, start
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.iteration import Learner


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


def test_no_step_or_sequence_crosses_a_reset_or_two_copies(monkeypatch):
    replays, iterate = [], Learner.iterate
    monkeypatch.setattr(
        Learner, "iterate", lambda learner: replays.append(learner.before["model"].replay) or iterate(learner)
    )
    run = tiny(Clock, steps=100, **{"env.copies": 3, "replay.cut": 7, "replay.gather": 49})
    replay, steps = replays[-1], run.transitions()
    before, after, ended = replay.steps.observation, replay.steps.next_observation, replay.steps.terminated
    assert len(steps) == replay.added == 100 and 15 < run.summary["train_return"] < 28
    assert len(before[:, 0].unique()) == 3 and os.getpid() not in before[:, 0]
    assert len(before[:, 1:3].unique(dim=0)) == len(before[:, 3].unique()) == 100
    assert (after - before)[:, :3].unique(dim=0).tolist() == [[0, 0, 1]] and replay.steps.reward.equal(
        after[:, 2]
    )
    assert ended.equal((after[:, 2] == 5) & (after[:, 1] % 2 == 1))
    rows, valid = replay.sequences(torch.arange(100), 2)
    assert valid[1].sum() > 60 and after[rows[0]][valid[1]].equal(before[rows[1]][valid[1]])
    going_on = ~(steps.terminated | steps.truncated)[:-1]
    assert (steps.next_observations[:-1] == steps.observations[1:]).all(-1).tolist() == going_on.tolist()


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
    class Noisy(Clock):
        def _shown(self):
            return np.random.default_rng().random(4)

    folder = tiny(Noisy, steps=4, **{"env.copies": 2}).dir
    with pytest.warns(UserWarning, match="new episode starts"):
        assert deep_hpmd.train(Noisy, resume=folder, steps=20).summary["env_steps"] == 20


def test_an_old_action_that_is_rejected_restarts_the_episode():
    class Moody(Corridor):
        def step(self, action):
            if Path("cross").exists():
                Path("cross").rename("calm")
                raise KeyError
            return super().step(action)

    folder = tiny(Moody, steps=4, **{"env.copies": 2}).dir
    Path("cross").touch()
    with pytest.warns(UserWarning, match="new episode starts"):
        run = deep_hpmd.train(Moody, resume=folder, steps=20)
    assert run.summary["env_steps"] == 20 and Path("calm").exists()


class Uneven(Corridor):
    """Notes each step that it completes. The copy with the first episode meets `mishap` in its second."""

    def __init__(self, mishap):
        super().__init__()
        self.mishap = mishap

    def reset(self, *, seed=None, options=None):
        self.unlucky, self.t = seed == episode_seed(0, 0), 0
        return super().reset(seed=seed)

    def step(self, action):
        self.t += 1
        if self.unlucky and self.t == 2 and not Path("happened").exists():
            Path("happened").touch()
            self.mishap()
        with open("steps", "a") as file:
            file.write(".")
        return super().step(action)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("retrace", [None, True])
def test_a_dead_copy_costs_no_step_of_the_others(retrace):
    settings, make = (
        {"steps": 20, "env.copies": 3, "env.retrace": retrace},
        lambda: Uneven(lambda: os._exit(1)),
    )
    with pytest.raises(UserError, match="died"):
        tiny(make, run_dir="run", **settings)
    assert len(deep_hpmd.load("run").transitions()) == len(Path("steps").read_text()) == 5
    run = deep_hpmd.train(make, resume="run")
    assert len(Path("steps").read_text()) == 20 + run.summary["retraced_steps"] == (25 if retrace else 20)
    assert not retrace or timeless(run.history) == timeless(tiny(make, **settings).history)


@pytest.mark.skipif(multiprocessing.get_start_method() != "fork", reason="the copies must inherit a pipe")
@pytest.mark.parametrize("native", [False, True][: 1 + (sys.platform == "linux")])
def test_a_copy_that_hangs_holds_up_no_step_and_ends_with_its_parent(native):
    alive, held = os.pipe()

    def hang():
        while len(deep_hpmd.load("run").transitions()) < 3:
            time.sleep(0.01)
        library = (ctypes.PyDLL if native else ctypes.CDLL)(None)  # the first keeps Python's lock in a call
        library.kill(os.getppid(), signal.SIGKILL)
        library.sleep(120)

    settings = {"steps": 20, "run_dir": "run", "env.copies": 2}
    parent = multiprocessing.Process(target=tiny, args=(lambda: Uneven(hang),), kwargs=settings)
    parent.start()
    os.close(held)
    assert select.select([alive], [], [], 60)[0], "a process is left"
    os.close(alive)
    parent.join()
    assert parent.exitcode == -signal.SIGKILL and len(deep_hpmd.load("run").transitions()) == 3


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
        (lambda _: np.nan, UserError, "At environment step 5: reward is nan"),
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


@pytest.fixture
def spawning(monkeypatch):
    """As on macOS and Windows."""
    monkeypatch.setattr(multiprocessing, "Process", multiprocessing.get_context("spawn").Process)


def test_a_spawned_copy_has_the_users_registrations_and_modules(spawning, monkeypatch):
    Path("nearby.py").write_text(
        "import gymnasium\nclass Twice(gymnasium.RewardWrapper):\n reward = (2.0).__mul__"
    )
    monkeypatch.setitem(gymnasium.registry, "Local-v0", EnvSpec("Local-v0", lambda: Script([1.5], True)))
    make = env_factory(lambda: gymnasium.make("Local-v0"), wrappers=["nearby:Twice"])
    with closing(Workers(make, probe(make()), 1)) as workers:
        dict(workers(start, {0: 0}))
        assert dict(workers(advance, {0: 0}))[0].reward == 3


def test_an_environment_that_cannot_be_sent_is_refused(spawning):
    (env := Corridor()).lock = threading.Lock()
    with pytest.raises(UserError, match="pass a function"):
        tiny(env, **{"env.copies": 2})


def test_a_copy_can_start_and_end_processes_of_its_own():
    def status(_):
        ours, theirs = multiprocessing.Pipe()
        child = multiprocessing.get_context("fork").Process(
            target=lambda: (theirs.send(None), time.sleep(20))
        )
        child.start(), ours.recv(), child.terminate(), child.join()
        return child.exitcode

    rewards = tiny(lambda: Clock(status), steps=6, **{"env.copies": 2}).transitions().rewards
    assert rewards.tolist() == [1, 2, -signal.SIGTERM] * 2
