"""Runs on tables: what they keep of the columns, and what a later run makes of that."""

import json
import shlex
import shutil
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from toys import TINY, tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.config.schema import Config
from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs import Choices
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.logged import as_space
from deep_hpmd.envs.spaces.stored import space_from_json, space_to_json
from deep_hpmd.errors import UserError
from deep_hpmd.store.upgrade.text import upgraded_task
from deep_hpmd.training.given_steps import Columns

NAMES = {"observations": ["temp", "pressure"], "actions": ["valve"], "reward": "score", "discrete": True}


@pytest.fixture(autouse=True)
def brief_cloning(monkeypatch):
    monkeypatch.setitem(TINY, "effort", 0.02)


def log(name, valves):
    rows = [f"{20 + i},900,{valve},0,{i}" for i, valve in enumerate([*valves, ""])]
    Path(name).write_text("\n".join(["temp,pressure,valve,score,wear", *rows]))
    return NAMES | {"path": name}


def test_more_logs_are_matched_by_name_through_any_chain_of_runs():
    first = tiny(None, data=log("a.csv", ["high", "low", "off"]), iterations=0)
    second = tiny(None, start=first, iterations=0)
    more = log("b.csv", ["off", "low"]) | {"observations": ["pressure", "temp"]}
    third = tiny(None, start=second, data=more, iterations=0)
    steps = third.transitions()
    assert (steps.actions.tolist(), steps.observations[-1].tolist()) == ([0, 1, 2, 2, 1], [21, 900])
    assert third.policy.config.data.observations == ["temp", "pressure"]
    with pytest.raises(UserError, match="'boost' of valve is new"):
        tiny(None, start=first, data=log("c.csv", ["off", "boost"]))

    released = json.loads((first.dir / "task.json").read_text()) | {"format_version": 2, "columns": None}
    assert upgraded_task(released)["columns"] == {"labels": {"valve": ["high", "low", "off"]}}


def test_columns_that_are_numbers_may_be_named_again_on_resuming():
    Path("a.csv").write_text("20,0,0\n21,1,0\n23,0,0\n")
    data = {"path": ["a.csv"], "observations": [0], "actions": [1], "reward": 2}
    run = tiny(None, data=data, iterations=0)
    assert deep_hpmd.train(resume=run.dir, data=data).transitions().observations.tolist() == [[20], [21]]


def test_ranges_follow_their_actions_and_a_renamed_column_keeps_its_place():
    given = DataSettings(observations=["b", "new"], actions=["v", "u"], low=[5, 0], high=[9])
    found = Columns(["a", "b"], ["u", "v"]).matched(Config(data=given)).data
    assert found == DataSettings(observations=["new", "b"], actions=["u", "v"], low=[0, 5], high=[9])


def test_choices_keep_their_values_and_costs_reach_the_journal():
    folder = tiny(None, data=log("a.csv", [0, 50, 100, 50]) | {"cost": "wear"}, iterations=1).dir
    run = deep_hpmd.load(folder)
    assert (run.transitions().actions.tolist(), run.transitions().costs.tolist()) == (
        [0, 50, 100, 50],
        [0, 1, 2, 3],
    )
    assert run.policy.probabilities([22.0, 900]).shape == (3,)
    assert set(run.policy.predict(np.tile([22.0, 900], (99, 1)))[0].tolist()) <= {0, 50, 100}


@pytest.mark.parametrize("factored", [False, True])
def test_choices_with_holes_are_the_same_in_an_export(factored):
    space = space_from_json(space_to_json(as_space(Choices(((0, 50, 100), (-7, 3)), (2,)))))
    codec, actions = Codec(space, space, factored=factored), [[50, 3], [100, -7]]
    encoded = codec.encode_actions(np.array(actions))[0]
    assert codec.actions(encoded).tolist() == codec.traceable()[1](encoded).tolist() == actions
    assert space.sample() in space and np.array([49, 3]) not in space
    with pytest.raises(UserError, match="holds 49"):
        codec.taken([49, 3])


def test_a_historians_files_go_to_a_policy_and_a_plot_in_one_command_each(capsys):
    for day in (2, 3):
        start = datetime(2026, 3, day) - timedelta(minutes=10 * (day == 2))
        rows = [
            f"{start + timedelta(minutes=i):%d-%b-%y %H:%M:%S},{i or 'Bad'},5,{i % 3},AUTO" for i in range(10)
        ]
        Path(f"{day}.csv").write_text("\n".join(["Timestamp,$_PV / ^$,T.SP,T.OP,T.MODE", *rows]))
    Path("loop_error.py").write_text("def reward(seen, _, after): return -abs(seen[:, 1] - after[:, 0])")
    line = """data=[2.csv,3.csv] "data.observations=['$_PV / ^$',T.SP]" data.actions=T.OP"""
    sizes = [f"{key}={value}" for key, value in TINY.items()]
    assert (
        main(["train", *shlex.split(line), *sizes, "reward=loop_error:reward", "iterations=1", "run_dir=run"])
        == 0
    )
    assert "No reading in $_PV / ^$: 'Bad' (2)." in capsys.readouterr().out
    assert deep_hpmd.load("run").transitions().rewards.tolist() == [-abs(5 - x) for x in range(2, 10)] * 2
    assert main(["plot", "run", "--what-if", "--trust", "--out", "a.svg"]) == 0
    other = shutil.copytree("run", "other") + "/config.yaml"
    Path(other).write_text(Path(other).read_text().replace("T.SP", "U.SP"))
    assert main(["plot", "run", "other", "--y", "seconds", "--out", "b.svg"]) == 0
