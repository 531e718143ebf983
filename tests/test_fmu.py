"""An FMU as an environment. The tank of the example is built here, for FMI 2 and for FMI 3."""

import json
import os
import re
import runpy
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from toys import tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.envs.make import env_factory, time_limit, variable_names
from deep_hpmd.errors import UserError

HERE = Path(__file__).parent
USUAL = {"observations": ["level", "wanted"], "actions": ["inflow"], "low": 0, "high": 1, "dt": 0.2}
USUAL |= {"duration": 1.6, "initial": {"wanted": [0.5, 3]}}
FOLLOWS = {"level": "wanted"}
BOTH = pytest.mark.parametrize("version", [2, 3])


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    build, folder = (
        runpy.run_path(HERE.parent / "examples/fmu_to_c/build.py")["build"],
        tmp_path_factory.mktemp("fmus"),
    )
    return {
        2: build(folder / "two.fmu"),
        3: build(folder / "three.fmu", HERE / "tank3.c", HERE / "tank3.xml"),
    }


def made(path, setpoints=FOLLOWS, **kwargs):
    return env_factory(str(path), USUAL | kwargs, setpoints=setpoints)()


def trained(path, kwargs=(), **settings):
    usual = {"setpoints": FOLLOWS, "steps": 20, "evaluation.episodes": 1, "evaluation.every": 0}
    return tiny({"id": str(path), "kwargs": USUAL | dict(kwargs)}, **usual | settings)


def edited(path, old, new):
    """With a change in its description and its files' names. `new` as bytes takes the binary's place."""
    with zipfile.ZipFile(path) as source, zipfile.ZipFile("edited.fmu", "w") as archive:
        for name in source.namelist():
            data = source.read(name)
            if isinstance(new, bytes):
                archive.writestr(name, new if old in name else data)
            else:
                archive.writestr(name.replace(old, new), data.replace(old.encode(), new.encode()))
    return "edited.fmu"


@BOTH
@given(
    st.lists(st.tuples(st.floats(0.25, 1, width=32), st.booleans()), min_size=1, max_size=8),
    st.integers(0, 99),
)
def test_steps_follow_the_tanks_equation(fmus, version, actions, seed):
    starts = {"wanted": [0.5, 3], "first_level": 2.5}
    with made(fmus[version], actions=["inflow", "drain"], initial=starts) as env:
        (level, wanted), _ = env.reset(seed=seed)
        assert level == 2.5 and wanted == np.float32(np.random.default_rng(seed).uniform(0.5, 3))
        for step, (inflow, drain) in enumerate(actions, 1):
            seen, reward, *ends, _ = env.step((np.float32([inflow]), np.array([int(drain)])))
            slope = lambda _, x, inflow=inflow, drain=drain: inflow - (1 + drain) * x**0.5 / 2  # noqa: E731
            level = solve_ivp(slope, (0, 0.2), [level], rtol=1e-8).y[0, -1]
            assert seen == pytest.approx([level, wanted], abs=0.01) and ends == [False, step == 8]
            assert reward == pytest.approx(-abs(seen[0] - seen[1]), abs=1e-6)


def test_what_is_left_out_comes_from_the_description(fmus):
    with env_factory(str(fmus[2]), {"high": [2, None], "reward": "score"})() as env:
        assert variable_names(env) == (["level"], ["inflow", "drain"]) and time_limit(env) == 40
        env.reset(seed=0)
        (level,), reward, *_ = env.step((np.float32([2]), np.array([0])))
        assert level > 1.2 and reward == pytest.approx(-((level - 2) ** 2))
    with made(fmus[3], {"pair[1]": "2"}, observations=["pair", "wanted", "height"], high=None) as env:
        assert variable_names(env)[0] == ["pair[1]", "pair[2]", "wanted", "height"]
        assert 1.0999 < float(env.action_space.high[0]) <= 1.1
        env.reset(seed=0)
        seen, reward, *_ = env.step(np.float32([0.75]))
        assert (seen[0], seen[1]) == (seen[3], 0.75) and reward == pytest.approx(-abs(seen[0] - seen[2]))


@BOTH
def test_an_fmu_that_ends_its_simulation_terminates_the_episode(fmus, version):
    with made(fmus[version], initial={"brim": 1.15}) as env:
        env.reset()
        assert [env.step(np.float32([1]))[2] for _ in range(2)] == [False, True]
        assert env.reset()[0][0] == 1


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"observations": ["levle"]}, "`levle`, which is no numeric variable .* Choose from level"),
        ({"actions": ["level"]}, "`level`, which is no input .* Choose from"),
        ({"actions": ["inflow", "inflow"]}, "twice"),
        ({"initial": {"level": 1}}, "`level`, which is no start value"),
        ({"initial": {"wanted": [3, 1]}}, r"gives `wanted` as \[3, 1\]"),
        ({"initial": ["wanted"]}, "Write it as"),
        ({"reward": "profit"}, "reward names `profit`"),
        ({"high": None}, "gives `inflow` no full range. Give env.kwargs.low"),
        ({"low": -1}, "cannot range from -1 to 1"),
        ({"low": [0, 0]}, "one for each of the 1 actions"),
        ({"dt": "fast"}, "dt is 'fast'"),
        ({"dt": 5}, "above the duration"),
        ({"step": 1}, "no env.kwargs.step. Choose from observations"),
        ({"observations": ["level"]}, "`wanted`, which is not observed"),
        ({"setpoints": {}}, "pays no reward"),
    ],
)
def test_wrong_arguments_are_named(fmus, kwargs, message):
    with pytest.raises(UserError, match=message):
        made(fmus[2], **kwargs)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("binaries/", "binaries/other-", "has no binary for .*, only for other-"),
        ("binaries/", b"no library", "cannot be loaded"),
        ("modelDescription", b"<oops", "not a usable FMU"),
        ("CoSimulation", "ModelExchange", "not for co-simulation"),
    ],
)
def test_a_file_that_cannot_run_is_refused_and_leaves_nothing(fmus, old, new, message, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(UserError, match=message):
        trained(edited(fmus[2], old, new))
    assert Path.cwd() == tmp_path and os.listdir() == ["edited.fmu"]


def test_a_missing_file_or_package_is_named(monkeypatch):
    with pytest.raises(UserError, match=r"gone\.fmu cannot be read"):
        made("gone.fmu")
    for name in [name for name in sys.modules if name.startswith("deep_hpmd.envs.fmu.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(UserError, match="pip install fmpy"):
        made("gone.fmu")


def test_a_reading_that_is_not_finite_is_named(fmus):
    with made(fmus[2], initial={"first_level": -1}) as env, pytest.raises(UserError, match="`level` is nan"):
        env.reset(), env.step(np.float32([0]))


@BOTH
def test_a_solver_that_fails_loses_no_step(fmus, version):
    starts = {"initial": {"pipe.strongest": 0.99}}
    with pytest.raises(
        UserError, match=rf"step \d+: .*fmu failed in the step .*: fmi{version}DoStep"
    ) as caught:
        trained(fmus[version], starts, run_dir="run", seed=4)
    failed, kept = int(re.search(r"\d+", str(caught.value))[0]), deep_hpmd.load("run").transitions()
    assert len(kept) == failed - 1 > 2 and f"from time {len(kept) % 8 * 0.2:g}:" in str(caught.value)


@BOTH
def test_lookahead_plans_in_a_saved_state(fmus, version):
    """The simulator refuses an environment whose restored copy steps differently."""
    assert trained(fmus[version], model="simulator", steps=10).summary["simulator_steps"] > 120
    with pytest.raises(UserError, match="cannot save and serialise its state"):
        trained(edited(fmus[version], "canSerialize", "cannotSerialize"), model="simulator")


def test_copies_resume_and_evaluate_from_another_folder(fmus, capsys, monkeypatch):
    shutil.copy(fmus[3], "tank.fmu")
    settings = {"env.copies": 2, "limits": {"level": [None, 1.01]}, "history": 1}
    whole, half = trained("tank.fmu", steps=20, **settings), trained("tank.fmu", steps=10, **settings)
    monkeypatch.chdir(half.dir)
    run = deep_hpmd.train(resume=half.dir, steps=20)
    levels = run.transitions().next_observations[:, 0]
    assert sorted(levels) == sorted(whole.transitions().next_observations[:, 0])
    assert run.summary["violations"] == (levels > 1.01).sum() > 0
    assert main(["evaluate", "."]) == 0
    assert f"Mean return: {run.summary['eval_return']:.6g}" in capsys.readouterr().out
    with pytest.raises(UserError, match=r"have level, wanted\. Give env.kwargs the same order"):
        trained(fmus[3], {"observations": ["wanted", "level"]}, start=run)


def test_somebody_elses_fmu_needs_trust(fmus, capsys, monkeypatch, tmp_path):
    folder = str(trained(shutil.copy(fmus[2], "tank.fmu"), steps=10).dir)
    assert json.loads(Path(folder, "task.json").read_text())["columns"]["actions"] == ["inflow"]
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "somebody"))
    assert main(["evaluate", folder]) == main(["train", f"resume={folder}", "steps=11"]) == 2
    assert capsys.readouterr().err.count("An FMU is a program") == 2
    assert main(["evaluate", folder, "--trust"]) == 0
    os.rename("tank.fmu", "moved.fmu")
    assert main(["train", f"resume={folder}", "env.id=moved.fmu", "steps=11"]) == 0
    assert main(["evaluate", folder]) == 0
