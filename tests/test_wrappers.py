"""Wrappers that keep running statistics or write files."""

import csv
import shutil
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor, load_results
from toys import Corridor, Script, Tank, timeless, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.envs.layers import layers
from deep_hpmd.envs.make import env_factory

EVALUATED = {"steps": 30, "evaluation.episodes": 2}


class Whiten(gymnasium.ObservationWrapper):
    """Welford's method, as a user writes it."""

    def __init__(self, env, per_episode=False):
        super().__init__(env)
        self.per_episode, self.seen = per_episode, (0, 0.0, 1.0)

    def reset(self, **arguments):
        self.seen = (0, 0.0, 1.0) if self.per_episode else self.seen
        return super().reset(**arguments)

    def observation(self, x):
        count, mean, squares = self.seen
        moved = mean + (x - mean) / (count + 1)
        self.seen = count + 1, moved, squares + (x - mean) * (x - moved)
        return (x - moved) / np.sqrt(self.seen[2] / (count + 1))


class ByLargest(gymnasium.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.scale = 1e-8

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        self.scale = max(self.scale, abs(reward))
        return observation, reward / self.scale, *rest


class MeanKeeper(gymnasium.RewardWrapper):
    mean = 0.0

    def reward(self, reward):
        self.mean += 0.1 * (reward - self.mean)
        return reward


def clipped(env):
    env = wrappers.TransformObservation(wrappers.NormalizeObservation(env), lambda x: x.clip(-10, 10), None)
    return wrappers.ClipReward(wrappers.NormalizeReward(env), -0.5, 0.5)


def frozen(env):
    env = wrappers.NormalizeObservation(env)
    env.update_running_mean = False
    return env


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    return tiny(Tank, run_dir=tmp_path_factory.mktemp("bare"), **EVALUATED)


@pytest.mark.parametrize("wrap", [clipped, Whiten, ByLargest, lambda env: Monitor(clipped(env))])
def test_a_run_with_running_statistics_is_the_run_without_them(wrap, bare):
    env = wrap(Tank())
    before = layers(env)
    with pytest.warns(UserWarning, match="Left out.*not normalised"):
        run = tiny(env, **EVALUATED)
    assert timeless(run.history) == timeless(bare.history) and layers(env) == before
    assert deep_hpmd.load(run.dir).policy.q_values([999.0], [3.0]) == bare.policy.q_values([999.0], [3.0])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "wrap",
    [
        frozen,
        MeanKeeper,
        lambda env: Whiten(env, per_episode=True),
        lambda env: type("Scaled", (wrappers.TransformReward,), {})(env, np.sign),
        lambda env: type("Rescaled", (wrappers.TransformObservation,), {})(env, lambda x: x / 1000, None),
    ],
)
def test_a_wrapper_that_forgets_or_changes_nothing_stays(wrap):
    env = wrap(Tank())
    assert env_factory(env)() is env


@pytest.mark.filterwarnings("ignore:Left out")
def test_other_wrappers_around_a_normaliser_get_the_raw_numbers():
    env = env_factory(
        Tank, wrappers=["NormalizeObservation", {"name": "FrameStackObservation", "stack_size": 2}]
    )()
    assert env.reset(seed=3)[0].ravel() == pytest.approx([Tank().reset(seed=3)[0].item()] * 2)


@pytest.mark.filterwarnings("ignore:Left out")
def test_the_commands_leave_them_out_too(capsys):
    named = {"env.wrappers": ["NormalizeObservation", "NormalizeReward"], "evaluation.episodes": 2}
    run = deep_hpmd.train(resume=tiny("CartPole-v1", steps=10, **named).dir, steps=20)
    assert set(run.transitions().rewards) == {1} and main(["evaluate", str(run.dir)]) == 0
    assert f"Mean return: {run.summary['eval_return']:.6g}\n" in capsys.readouterr().out


def test_a_run_of_the_first_release_keeps_the_wrappers_that_its_steps_came_through():
    shutil.copytree(Path(__file__).parent / "fixtures" / "format_1" / "deep", "run")
    path = Path("run/config.yaml")
    path.write_text(path.read_text().replace("wrappers: []", "wrappers: [NormalizeReward]"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The environment did not repeat")
        assert deep_hpmd.train(resume="run", steps=40).transitions().rewards[-1] != 1


@pytest.mark.parametrize("settings", [{}, {"model": "simulator"}, {"env.copies": 2}], ids=str)
def test_a_monitors_file_holds_the_real_episodes_and_no_others(settings):
    def make():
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
