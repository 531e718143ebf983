"""Wrappers that keep running statistics or write files."""

import builtins
import csv
import io
import shutil
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor, load_results
from toys import Corridor, Script, Tank, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.envs.make import env_factory, time_limit
from deep_hpmd.errors import UserError

EVALUATED = {"steps": 30, "evaluation.episodes": 2}


@pytest.mark.parametrize("kind", [wrappers.NormalizeObservation, wrappers.NormalizeReward])
def test_running_statistics_are_refused_before_a_run_begins(kind, capsys):
    with pytest.raises(UserError, match=f"{kind.__name__}.*\n.*update_running_mean = False"):
        tiny(Monitor(kind(Tank())), steps=10, run_dir="run")
    assert main(["train", "env.id=CartPole-v1", f"env.wrappers=[{kind.__name__}]", "steps=10"]) == 2
    assert kind.__name__ in capsys.readouterr().err and not list(Path().iterdir())


def test_a_frozen_normaliser_and_the_wrapper_around_it_stay():
    env = wrappers.NormalizeReward(gymnasium.make("CartPole-v1"))
    env.update_running_mean, env.return_rms.var = False, 4.0
    run = tiny(wrappers.TransformReward(env, lambda reward: -reward), steps=10)
    assert run.transitions().rewards == pytest.approx(-0.5)


def test_a_users_wrapper_stays_and_sees_only_real_steps():
    seen = []

    class RunningScale(gymnasium.RewardWrapper):
        largest = 1e-8

        def reward(self, reward):
            seen.append(reward)
            self.largest = max(self.largest, abs(reward))
            return reward / self.largest

    run = tiny(RunningScale(Script([2.0, 4.0, 1.0], terminates=True)), steps=3, **{"evaluation.episodes": 0})
    assert seen == [2, 4, 1] and run.transitions().rewards.tolist() == [1, 1, 0.25]


@pytest.mark.parametrize("kind", [wrappers.RepeatAction, wrappers.MaxAndSkipObservation])
def test_the_time_limit_counts_repeated_steps_once(kind):
    env = kind(gymnasium.make("Pendulum-v1"), 3)
    env.reset(seed=0)
    ends = [env.step(np.float32([0]))[3] for _ in range(67)]
    assert time_limit(env) == ends.index(True) + 1


def test_repeated_rewards_may_be_arrays_of_one_number():
    env = wrappers.TransformReward(Script([1.0, 2.0, 4.0], terminates=True), np.atleast_1d)
    assert tiny(env, steps=2, **{"env.repeat": 2}).transitions().rewards.tolist() == [3, 4]


def test_a_run_of_the_first_release_keeps_the_wrappers_that_its_steps_came_through():
    shutil.copytree(Path(__file__).parent / "fixtures" / "format_1" / "deep", "run")
    path = Path("run/config.yaml")
    path.write_text(path.read_text().replace("wrappers: []", "wrappers: [NormalizeReward]"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The environment did not repeat")
        assert deep_hpmd.train(resume="run", steps=40).transitions().rewards[-1] != 1


@pytest.mark.parametrize("settings", [{}, {"model": "simulator"}, {"env.copies": 4}], ids=str)
def test_a_monitors_file_holds_the_real_episodes_and_no_others(settings):
    plain = open

    def make():
        assert builtins.open is io.open is plain
        return Monitor(Script([1.0, 2.0, 4.0], terminates=True), "log/monitor.csv")

    summary = tiny(make, **EVALUATED | settings).summary
    steps = summary["evaluation_steps"] + summary["env_steps"] * ("env.copies" not in settings)
    episodes = load_results("log")
    assert set(episodes["r"]) == {7} and 0 < episodes["l"].sum() <= steps
    assert episodes["l"].sum() == steps or "model" in settings  # which evaluates in instances of its own


def test_a_users_own_log_is_written_by_the_first_instance_alone():
    class Logged(gymnasium.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.writer = csv.writer(Path("actions.csv").open("w", buffering=1))  # noqa: SIM115

        def step(self, action):
            self.writer.writerow([action])
            return self.env.step(action)

    run = tiny(lambda: Logged(Corridor()), steps=20, model="simulator")
    assert np.loadtxt("actions.csv").tolist() == run.transitions().actions.tolist()


def test_only_the_first_instance_records_videos(monkeypatch):
    monkeypatch.setattr(wrappers.RecordVideo, "__init__", gymnasium.Wrapper.__init__)  # it needs MoviePy
    monkeypatch.setattr(wrappers.RecordVideo, "recorded_frames", [], raising=False)
    make = env_factory(lambda: wrappers.RecordVideo(Corridor()))
    assert [type(make()) for _ in range(2)] == [wrappers.RecordVideo, Corridor]
