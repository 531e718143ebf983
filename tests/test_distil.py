"""`--weights`, and the example that goes from an FMU to a C program."""

import re
import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from compiled import compiled, flat, predicted
from toys import SMALL

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.envs.make import env_factory
from deep_hpmd.errors import UserError
from deep_hpmd.trained.small import distil, verdict
from deep_hpmd.trained.small.student import Student

HERE = Path(__file__).parent
WEIGHTS = 300
pytestmark = pytest.mark.filterwarnings("ignore:These settings have no effect")


@pytest.fixture(scope="module", autouse=True)
def brief():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"ROUNDS": 2, "UPDATES": 120, "ROLLOUTS": 32, "TESTED": 64}.items():
            patch.setattr(distil, name, value)
        yield


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    sizes = SMALL | {"steps": 320, "guard.depth": 2, "evaluation.episodes": 0, "h": 2}
    sizes |= {"replay.gather": 16, "stepsize.warmup": 2, "seed": 2}
    runpy.run_path(HERE.parent / "examples/fmu_to_c/run.py")["main"](folder, weights=WEIGHTS, **sizes)
    return folder


def test_the_example_goes_from_an_fmu_to_a_program_that_controls_it(example):
    policy, source = deep_hpmd.load(example / "run").policy, (example / "pump.c").read_text()
    assert WEIGHTS / 2 < sum(map(int, re.findall(r"const float c\d+\[(\d+)\]", source))) <= WEIGHTS
    header = (example / "pump.h").read_text()
    assert '"level": at least 0; trained to stay at most 3' in header and '"inflow": from 0 to 2' in header
    levels, inflows = np.loadtxt(subprocess.check_output([example / "control", "2.2"]).splitlines()).T[1:]
    assert levels.max() < 3 and abs(levels[-10:] - 2.2).max() < 0.5 and abs(np.diff(inflows)).max() <= 0.5

    kwargs, state = policy.config.env.kwargs | {"initial": {"wanted": 2.2}}, None
    with env_factory(policy.config.env.id, kwargs, setpoints=policy.config.setpoints)() as env:
        seen = [env.reset()[0]]
        for _ in levels[1:]:
            action, state = policy.predict(seen[-1], state, deterministic=True)
            seen.append(env.step(action)[0])
    assert levels == pytest.approx(np.array(seen)[:, 0], abs=0.1)  # the full policy, in Python


@pytest.mark.parametrize(
    ("move", "tolerated", "cause"), [(-1, 0.05, "clearly worse"), (1, 1e9, "breaks a limit")]
)
def test_a_bad_network_is_refused_and_the_old_file_stays(
    example, monkeypatch, capsys, move, tolerated, cause
):
    monkeypatch.setattr(distil, "UPDATES", 1)
    monkeypatch.setattr(verdict, "TOLERATED", tolerated)
    monkeypatch.setattr(Student, "__call__", lambda self, rows, legal: torch.full((len(rows), 1), 1.0 * move))
    Path("pump.pt2").write_text("old")
    assert main(["export", str(example / "run"), "--out", "pump.pt2", "--weights", "100"]) == 2
    assert cause in capsys.readouterr().err and Path("pump.pt2").read_text() == "old"


def test_a_policy_with_few_enough_weights_is_kept(example):
    policy = deep_hpmd.load(example / "run").policy
    size = int(re.search(r"has only ([\d,]+) weights", policy.export("kept.c", 10**6))[1].replace(",", ""))
    inputs, critics = policy.task.spec.width, min(policy.iteration, policy.config.policy.window)
    assert size == pytest.approx(critics * (32 * (inputs + 1) + 32 * 33 + 33 * 4), rel=0.05)
    kept = Path("kept.c").read_text()
    assert policy.export("kept.c") is None and Path("kept.c").read_text() == kept
    for weights, message in ((10, r"Give \d+ or more"), (0, "whole number above 0"), (2e3, "whole number")):
        with pytest.raises(UserError, match=message):
            policy.export("kept.c", weights)


def test_choices_and_mixed_actions_are_distilled(monkeypatch):
    monkeypatch.setattr(verdict, "TOLERATED", 1e9)  # these policies have hardly been trained
    runs = {name: deep_hpmd.load(HERE / "fixtures/format_2" / name) for name in ("discrete", "mixed")}
    for name, run in runs.items():
        assert "of its choices differ" in run.policy.export(f"{name}.c", 200)
    play = compiled(".", runs, flags="")
    for name, run in runs.items():
        seen = list(run.transitions().observations)
        wanted = predicted(run.policy, begins := [1] * len(seen), seen)
        found = play(name, begins, [flat(x) for x in seen])[:, 1:-1]
        assert len(np.unique(wanted, axis=0)) > 1 and (abs(found - wanted) < 0.05).all(-1).mean() > 0.9
