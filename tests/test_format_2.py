"""Folders of format 2. Each one's `expected.json` holds what the code that wrote it answered from it."""

import json
import shutil
from pathlib import Path

import pytest
from make_format_2 import FIXTURES, ITERATIONS, KINDS, OFFLINE, STEPS, answers, checksum

import deep_hpmd
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.training.run import Training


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
    budget = {"iterations": ITERATIONS + 1} if OFFLINE.keys() <= settings.keys() else {"steps": STEPS + 10}
    return deep_hpmd.train(None if isinstance(env, str) else env, resume="run", **budget)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_folder_opens_as_it_was_written_and_resumes_with_all_its_steps(kind, monkeypatch):
    shutil.copytree(FIXTURES / kind, "run")
    rows = [json.loads(line) for line in Path("run/metrics.jsonl").read_text().splitlines()]
    old = deep_hpmd.load("run")
    assert old.history == rows and old.policy.iteration == ITERATIONS
    assert bool(old.summary) == (kind != "agent")
    assert_as_written(old)

    replays, iterate = [], Training._iterated
    monkeypatch.setattr(
        Learner,
        "iterate",
        lambda x: replays.append(x.replay) or iterate(x),
    )
    run = resumed(kind)
    assert run.history[:-1] == rows and run.policy.iteration == ITERATIONS + 1
    assert_as_written(run, more=0 if kind == "agent" else run.summary["env_steps"] - rows[-1]["env_steps"])
    if rewards := run.transitions().rewards.tolist():
        replay = replays[-1]
        held = replay.steps.reward[replay.newest(replay.size)]
        if kind == "goals":  # each iteration's ten steps are followed by their relabelled twins
            held = held.view(-1, 2, 10)[:, 0].flatten()
        assert held.tolist() == rewards
