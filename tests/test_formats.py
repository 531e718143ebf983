"""Folders of formats 2 and 3. Each one's `expected.json` holds what the code that wrote it answered."""

import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
import yaml
from stored_kinds import FIXTURES, ITERATIONS, KINDS, OFFLINE, STEPS, answers, checksum
from torch.utils._pytree import tree_map
from toys import timeless

import deep_hpmd

SECOND = FIXTURES / "format_2"
FOLDERS = [f"{x.parent.name}/{x.name}" for x in sorted(FIXTURES.glob("format_[2-9]/*"))]


def assert_as_written(run, more=0):
    expected, steps = json.loads(Path("run/expected.json").read_text()), run.transitions()
    assert checksum(steps, expected["steps"]) == expected["checksum"]
    for name, found in answers(run).items():
        assert found == pytest.approx(expected[name], rel=1e-4, abs=1e-4), name
    assert len(steps) == expected["steps"] + more


def resumed(kind):
    env, settings = KINDS[kind]
    if kind == "agent":
        with deep_hpmd.Agent.open("run") as agent:
            agent.learn(iterations=1)
        return deep_hpmd.load("run")
    steps = settings.get("steps", STEPS) + 10
    given = {"iterations": ITERATIONS + 1} if OFFLINE.keys() <= settings.keys() else {"steps": steps}
    given |= {key: x for key, x in settings.items() if callable(x)}
    return deep_hpmd.train(None if isinstance(env, str) else env, resume="run", **given)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_opens_as_it_was_written_and_resumes_with_all_its_steps(folder):
    shutil.copytree(FIXTURES / folder, "run")
    kind = Path(folder).name
    rows = [json.loads(line) for line in Path("run/metrics.jsonl").read_text().splitlines()]
    old = deep_hpmd.load("run")
    cloned = folder in ("format_3/logs", "format_3/feedback")  # their verdict is "not shown"
    assert old.history == rows and old.policy.iteration == (0 if cloned else ITERATIONS)
    assert bool(old.summary) == (folder != "format_2/agent")  # which was never closed
    assert_as_written(old)
    if "method" not in KINDS[kind][1]:  # it has learned a model
        steps = old.transitions()
        first = tree_map(lambda x: x[0], (steps.observations, steps.actions))
        assert np.isfinite(old.model.predict(*first).reward)

    run = resumed(kind)
    assert (
        run.history[:-1] == rows and run.policy.at(ITERATIONS + 1).iteration == run.history[-1]["iteration"]
    )
    assert_as_written(run, more=0 if kind == "agent" else run.summary["env_steps"] - rows[-1]["env_steps"])
    assert json.loads(Path("run/task.json").read_text())["format_version"] == 3


@pytest.mark.parametrize("kind", ["mcts", "linear"])
def test_its_config_repeats_it_and_resuming_goes_on_as_that_run_does(kind):
    env = None if isinstance(KINDS[kind][0], str) else KINDS[kind][0]
    budget = {"iterations": ITERATIONS + 1} if kind == "linear" else {"steps": STEPS + 10}
    repeat = deep_hpmd.train(env, config=SECOND / kind / "config.yaml", **budget)
    shutil.copytree(SECOND / kind, "run")
    for found, expected in zip(timeless(resumed(kind).history), timeless(repeat.history), strict=True):
        keys = [key for key, x in expected.items() if x and key != "train/reward"]  # which format 2 lacks
        assert [found[key] for key in keys] == pytest.approx([expected[key] for key in keys], rel=0.02)


def edited(kind, change):
    """A copy of a folder, as the release would have written it with other settings."""
    path = Path(shutil.copytree(SECOND / kind, "run")) / "config.yaml"
    settings, header = yaml.safe_load(path.read_text()), path.read_text().splitlines()[0]
    change(settings)
    path.write_text(f"{header}\n{yaml.dump(settings, explicit_end=True)}")
    return path


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_normaliser_that_the_release_left_out_stays_out():
    edited("continuous", lambda x: x["env"].update(wrappers=["NormalizeObservation", "NormalizeReward"]))
    assert_as_written(resumed("continuous"), more=10)
    assert deep_hpmd.train(resume="run", steps=STEPS + 20).summary["env_steps"] == STEPS + 20


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_run_that_repeated_its_actions_resumes_without_a_warning():
    edited("continuous", lambda x: x["env"].update(repeat=2, retrace=False))
    task = json.loads(Path("run/task.json").read_text())
    del task["crc32"]
    task["environment"].append("ActionRepeat(repeat=2)")
    Path("run/task.json").write_text(json.dumps(task | {"crc32": zlib.crc32(json.dumps(task).encode())}))
    assert_as_written(deep_hpmd.train(resume="run", steps=STEPS + 10), more=10)


def test_retired_settings_are_dropped():
    def retired(settings):
        settings["replay"].update(explore=0.5, lengthen=2.0, candidates=8)
        settings["model"].update(encoder="mlp")

    assert deep_hpmd.train(config=edited("discrete", retired), steps=10).summary["iterations"] == 1
    assert_as_written(resumed("discrete"), more=10)
