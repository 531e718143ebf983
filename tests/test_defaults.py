"""One setting for every task: what `auto` and `effort` decide, and that the defaults learn."""

import itertools
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import yaml
from gymnasium.spaces import Box
from gymnasium.wrappers import TimeLimit
from toys import QUIET, Script, timeless, tiny

import deep_hpmd
from deep_hpmd.assembly.auto import settle
from deep_hpmd.config import resolve
from deep_hpmd.config.resolve import configs_dir
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import SECTIONS, as_layer
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError


def recorded(run):
    return yaml.safe_load((run.dir / "config.yaml").read_text())


def test_the_defaults_solve_a_task():
    run = deep_hpmd.train("Pendulum-v1", steps=1000, progress=False)
    assert run.summary["eval_return"] > -200
    assert run.history[-1]["lookahead/depth"] == 4 and run.history[-1]["model/reliance"] > 0.9


def test_one_more_sensor_changes_no_size_abruptly():
    def sizes(sensors):
        spec = Codec(Box(-1, 1, (sensors,)), Box(-1, 1, (2,))).spec
        return as_layer(settle(Config(), spec, 1000))

    for one, other in itertools.pairwise(map(sizes, range(1, 40))):
        for key in (key for key in one if one[key] != other[key]):
            assert 0.66 < other[key] / one[key] < 1.3, key


def test_a_preset_says_nothing_about_the_deep_learner():
    for path in (configs_dir() / "env").glob("*.yaml"):
        preset = yaml.safe_load(path.read_text())
        deep = preset.pop("methods", {}).get("deep", {})
        assert preset.keys() | deep.keys() <= {"env", "steps"}, path.name


@pytest.mark.parametrize(
    ("limit", "repeat", "gamma"), [(20, 1, 0.95), (200, 1, 0.975), (400, 2, 0.975), (5000, 1, 0.99)]
)
def test_the_discount_follows_the_time_limit_and_is_recorded(limit, repeat, gamma):
    env = TimeLimit(Script([1] * 9, False), limit)
    run = tiny(env, steps=10, h="auto", **{"env.repeat": repeat})
    assert (recorded(run)["gamma"], recorded(run)["h"]) == (pytest.approx(gamma), "auto")
    resumed = deep_hpmd.train(env, resume=run.dir, steps=20, gamma="auto")
    assert recorded(resumed)["gamma"] == pytest.approx(gamma)


def test_an_environment_that_cuts_its_own_episodes_gets_their_discount():
    def endless():
        return Script([1] * 125, terminates=False, clock=False)

    run = tiny(endless, steps=200, run_dir="whole")
    assert [run.history[k]["policy/gamma"] for k in (12, 13)] == [0.99, 0.96]
    assert recorded(run)["gamma"] == "auto"
    tiny(endless, steps=150, run_dir="parts")
    assert timeless(deep_hpmd.train(endless, resume="parts", steps=200).history) == timeless(run.history)
    q = deep_hpmd.train(lambda: Script([1] * 5, False, clock=False), steps=300, **QUIET).policy.q_values(0)
    assert q == pytest.approx([1 / (1 - 0.95)] * 2, rel=0.01)


@pytest.mark.parametrize(("effort", "iterations"), [(0.5, 6), (1, 11), (3, 31)])
def test_effort_scales_the_iterations(effort, iterations):
    assert tiny("CartPole-v1", steps=110, effort=effort).summary["iterations"] == iterations


def test_iterations_grow_apart_and_meet_every_round_number():
    steps = [row["env_steps"] for row in tiny("CartPole-v1", steps=1600, **{"replay.gather": "auto"}).history]
    assert {500, 1000, 1500} <= set(steps)
    assert [np.median(part) for part in (np.diff(steps)[:10], np.diff(steps)[-15:])] == [25, 28]


def test_effort_is_refused_where_no_real_step_is_taken():
    with pytest.raises(UserError, match="effort"):
        deep_hpmd.train("gridworld", method="exact", effort=2)


def test_a_repeated_action_is_one_step_with_the_summed_reward():
    steps = tiny(Script([1, 2, 4, 8, 16], True), steps=3, **{"env.repeat": 2}).transitions()
    assert steps.rewards.tolist() == [3, 12, 16] and steps.terminated.tolist() == [False, False, True]


def test_a_long_episode_is_cut_unless_the_run_explores():
    def cuts(reward):
        env = gymnasium.wrappers.TransformReward(gymnasium.make("Pendulum-v1", max_episode_steps=900), reward)
        run = tiny(env, steps=450, **{"replay.gather": 150, "model.updates": 50, "model.width": 32})
        return np.flatnonzero(run.transitions().truncated).tolist()

    assert cuts(lambda r: r) == [199, 399] and cuts(lambda r: 0.0) == []


def test_a_runs_config_repeats_it_also_where_episodes_decide_the_discount():
    def endless():
        return Script([1, 0, 2] * 8, terminates=False)

    run = tiny(endless, steps=40)
    assert [row["policy/gamma"] for row in run.history[1:]] == [0.99, 0.99, 0.95, 0.95]
    assert timeless(deep_hpmd.train(endless, config=run.dir / "config.yaml").history) == timeless(run.history)


def flat():
    """Its rewards give no direction, so the explorer takes the steps."""
    return gymnasium.wrappers.TransformReward(gymnasium.make("Pendulum-v1"), lambda _: 0.0)


def test_a_stored_run_reads_no_default_and_no_preset(monkeypatch):
    whole, part = (tiny(flat, steps=steps, **{"env.retrace": True}) for steps in (40, 20))
    assert whole.history[-1]["policy/exploring"] == 1
    shutil.copytree(configs_dir(), "configs")
    Path("configs/method/deep.yaml").write_text("stepsize: {eta: 20.0, per_state: false}")
    monkeypatch.setattr(resolve, "configs_dir", lambda: Path("configs"))
    for kind in (Config, *(section.type for section in SECTIONS.values())):
        usual = kind.__init__.__defaults__
        retuned = [x / 2 if type(x) is float else x + 1 if type(x) is int and x else x for x in usual]
        monkeypatch.setattr(kind.__init__, "__defaults__", tuple(retuned))
    assert Config().exploration.eta == 1
    resumed = deep_hpmd.train(flat, resume=part.dir, steps=40)
    assert timeless(resumed.history) == timeless(whole.history)
    assert resumed.transitions().actions.tolist() == whole.transitions().actions.tolist()


def test_the_explorer_has_its_stored_settings_and_none_of_the_runs_parts():
    def taken(**settings):
        return tiny(flat, steps=30, sampler={"actions": 2}, **settings).transitions().actions.tolist()

    usual = taken(run_dir="run")
    assert taken(lookahead="mcts", policy={"beta": 0.3}, stepsize={"eta": 50}) == usual
    settings = yaml.safe_load(Path("run/config.yaml").read_text())
    assert taken(exploration=settings["exploration"] | {"eta": 20.0}) != usual
