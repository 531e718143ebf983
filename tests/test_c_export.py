"""The C export acts as `predict` does, under strict warnings and the sanitizers."""

import json
import re
import runpy
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas
import pytest
import torch
from compiled import STRICT, compiled, flat, predicted
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, Tuple
from hypothesis import given
from hypothesis import strategies as st
from toys import Cue, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.errors import UserError
from deep_hpmd.trained.formats.c_graph import translate

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = ["continuous", "discrete", "mixed", "factored", "history", "embedded", "linear"]
RATE = 0.5
loops = SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "benchmarks/loops.py"))


def cued(seen, actions, **settings):
    seen.seed(0)
    env = Cue(seen, actions, [seen.sample() for _ in range(8)], None)
    env.step = lambda action: (env.cues[int(flat(action).sum()) % 8], flat(action)[0] % 2, False, False, {})
    return tiny(env, steps=30, gamma=0.5, **{"evaluation.episodes": 0, "critic.rate": 0.1} | settings).policy


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The policies, and what plays their C."""
    folder = tmp_path_factory.mktemp("c")
    policies = {name: deep_hpmd.load(FIXTURES / "format_2" / name).policy for name in RELEASED}
    seen = Dict(gear=Discrete(3, start=2), heat=Box(340, 360, (2, 2)))
    actions = Tuple([Box(100, 110, (1,)), Discrete(2, start=-1)])
    policies["limited"] = cued(seen, actions, rate_limit=RATE, history=3, run_dir=folder / "limited")
    seen = Dict(action_mask=MultiBinary(9), at=Box(-1, 1, (2,)))
    policies["masked"] = cued(seen, Discrete(9), run_dir=folder / "masked")
    plant, ends = loops.Loop(0), np.zeros(600, bool)
    log = deep_hpmd.Transitions(*loops.run(plant, plant.controller(), len(ends)), ends, ends)
    run = tiny(None, data=log, setpoints={0: 1}, iterations=1, run_dir=folder / "law")
    policies["law"] = run.policy.at(1)
    for name, policy in policies.items():
        policy.export(folder / f"{name}.c")
    return policies, compiled(folder, policies), folder


@pytest.mark.parametrize("name", [*RELEASED, "limited", "masked"])
def test_c_acts_as_predict_does_over_whole_episodes(exported, name):
    policy, play = exported[0][name], exported[1]
    (space := policy.task.codec.observation_space).seed(1)
    seen, begins = [space.sample() for _ in range(40)], np.arange(40) % 20 == 0
    wanted, found = predicted(policy, begins, seen), play(name, begins, [flat(x) for x in seen])
    assert len(np.unique(wanted, axis=0)) > 1, "a constant policy would pass"
    assert not found[:, 0].any() and found[:, 1 : 1 + wanted.shape[1]] == pytest.approx(wanted, abs=1e-4)


READINGS = st.floats(340, 360, width=32) | st.floats(width=32)


@given(st.lists(st.tuples(st.sampled_from([2, 3, 4, 4, 5, 2.5]), READINGS), min_size=10, max_size=30))
def test_any_reading_gives_a_safe_action_or_changes_nothing(exported, steps):
    readings = np.array([[gear, heat, 350, 345, 355] for gear, heat in [(2, 350), *steps, (2, np.nan)]])
    found = exported[1]("limited", np.zeros(len(readings)), readings)
    bad = ~np.isfinite(readings[:, 1]) | ~np.isin(readings[:, 0], [2, 3, 4])
    assert np.array_equal(found[:, 0] == 1, bad) and np.isfinite(found).all()
    refused = np.flatnonzero(found[:, 0])
    assert np.array_equal(found[refused, 1:], found[refused - 1, 1:])
    valve = found[:, 1].astype(float)
    assert valve.min() >= 100 and valve.max() <= 110 and abs(np.diff(valve)).max() <= RATE


def test_a_linear_law_needs_no_distilling_and_float32_serves_it(exported):
    policy, plant = exported[0]["law"], loops.Loop(1)
    assert policy.task.loops and "is kept as it is" in policy.export("law.c", 200)
    assert Path("law.c").read_text() == (exported[2] / "law.c").read_text()
    seen, begins = loops.run(plant, plant.controller(), 200)[0], np.arange(200) % 150 == 0
    wanted = predicted(policy, begins, seen)
    assert wanted.std() > 1 and exported[1]("law", begins, seen)[:, 1:2] == pytest.approx(wanted, abs=1e-3)


def test_an_overflow_is_reported_and_changes_nothing(exported):
    found = exported[1]("limited", [1, 0], [[2, heat, 350, 350, 350] for heat in (3e38, -3e38)])
    assert found[:, 0].tolist() == [0, 2] and np.array_equal(*found[:, 1:])


def test_it_needs_only_math_h_and_will_not_compile_away_its_checks(exported):
    folder = exported[2]
    source, header = ((folder / f"limited.{x}").read_text() for x in "ch")
    assert re.findall("#include (.*)", source + header) == ["<math.h>", '"limited.h"']
    assert '[0] "gear": whole, from 2 to 4' in header and '[4] "heat.3": from 340 to 360' in header
    assert '[0] "0.0": from 100 to 110; changes by at most 0.5' in header and "whole, from -1 to 0" in header
    done = subprocess.run(["cc", "-ffast-math", "-fsyntax-only", folder / "limited.c"], capture_output=True)
    assert done.returncode and b"would let a NaN through" in done.stderr


def test_a_users_names_stay_text():
    names = ["a */ int b; /*", "??/\nx\\", "T in °C\u202e", "/*/"]
    steps = np.random.default_rng(0).normal(size=(20, 5))
    table = {**dict(zip([*names, "r"], steps.T, strict=True)), "mode": ["*/ up", "down"] * 10}
    data = {"path": pandas.DataFrame(table), "reward": "r", "discrete": True}
    run = tiny(None, data=data | {"observations": names, "actions": ["mode"]}, iterations=1)
    assert main(["export", str(run.dir), "--out", "My oven-2.c"]) == 0
    header = Path("My oven-2.h").read_text(encoding="utf-8")
    assert [json.loads(x) for x in re.findall(r'\[\d\] (".*?"):', header)] == [*names, "mode"]
    assert "°C" in header and json.loads(re.search("stand for (.*)", header)[1]) == ["*/ up", "down"]
    code = subprocess.run(["cc", *STRICT.split(), "-E", "-P", "My oven-2.h"], capture_output=True, check=True)
    assert code.stdout.strip() == b"int My_oven_2_act(const float *observation, float *state, float *action);"


@pytest.mark.parametrize(
    ("run", "file", "cause"),
    [
        ("pixels", "a.c", "images"),
        ("masked", "a.c", "masks"),
        ("exact", "a.c", "table"),
        ("logs", "2a.c", "2a"),
    ],
)
def test_what_c_cannot_cover_is_refused_by_name(run, file, cause, capsys):
    Path(file).write_text("old")
    assert main(["export", str(FIXTURES / "format_2" / run), "--out", file]) == 2
    assert cause in capsys.readouterr().err and [x.read_text() for x in Path().iterdir()] == ["old"]


def test_an_operator_or_a_branch_that_cannot_be_translated_is_refused():
    with pytest.raises(UserError, match="computes `sort`"):
        translate(lambda x: x.sort().values, {"x": torch.ones(3)})
    with pytest.raises(UserError, match="cannot trace"):
        translate(lambda x: x if x.sum() > 0 else torch.neg(x), {"x": torch.ones(3)})


def test_the_old_source_stays_if_the_header_cannot_be_written(exported):
    Path("oven.c").write_text("old"), Path("oven.h").mkdir()
    with pytest.raises(UserError, match=r"Cannot write oven\.h"):
        exported[0]["discrete"].export("oven.c")
    assert Path("oven.c").read_text() == "old" and len(list(Path().iterdir())) == 2


def test_readings_that_float32_blurs_get_a_warning():
    policy = cued(Box(1e8, 1e8 + 1, (1,), np.float64), Box(0, 9, (1,)))
    with pytest.warns(UserWarning, match="float32 blurs these readings"):
        policy.export("policy.c")
