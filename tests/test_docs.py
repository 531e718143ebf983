"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from toys import TINY, Tank, logged, tiny

import deep_hpmd
from deep_hpmd.cli import main

ROOT = Path(__file__).parents[1]


def examples(page, **names):
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), names)
    return names


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/theory.md", "docs/extending.md"])
def test_examples_run(page):
    assert examples(page)["run"].policy.iteration > 0


def test_the_example_of_a_study_finds_that_depth_lowers_the_gap():
    study = examples("docs/sweeps.md")["study"]
    assert study.best_params["h"] == max(trial.params["h"] for trial in study.trials)


def test_the_loop_of_an_agent_runs_and_goes_on():
    (loop,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/agent.md").read_text(), re.DOTALL)
    for steps in (50, 100):
        exec(loop.replace("3000", str(steps)), names := {})
        assert names["run"].summary["env_steps"] == steps
    assert names["run"].policy.iteration == 3


def test_the_example_of_a_plant_runs_and_goes_on():
    main = runpy.run_path(str(ROOT / "examples/own_plant.py"))["main"]
    assert [main("tank", steps).iteration for steps in (50, 100)] == [1, 3]


def test_the_example_of_an_export_acts_like_the_policy():
    policy = tiny("CartPole-v1", steps=30).policy
    policy.export("policy.pt2")
    wanted, _ = policy.predict([[0.0, 0.1, 0.0, -0.1]], deterministic=True)
    assert examples("docs/results.md")["actions"].tolist() == wanted.tolist()


@pytest.mark.parametrize("page", ["README.md", "docs/results.md"])
def test_the_commands_that_look_at_a_run_work(page):
    deep_hpmd.train("catch", method="exact", iterations=20, run_dir="runs", progress=False)
    lines = re.findall(r"^deep-hpmd (\w+ (?:RUN|SWEEP|runs)[^#\n]*)", (ROOT / page).read_text(), re.MULTILINE)
    assert {main(re.sub("RUN|SWEEP", "runs", line).split()) for line in lines} == {0}


def test_the_path_from_a_table_to_an_onnx_file_works():
    steps = logged(Tank(), 40)
    table = np.c_[steps.observations, np.full(40, 1001), steps.actions, steps.rewards, np.arange(40) // 20]
    np.savetxt("log.csv", table, delimiter=",", header="temp,setpoint,valve,score,batch", comments="")
    block = re.search(r"```bash\n(pip[^`]*data=log.csv.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[
        1
    ]
    _, train, *others = (
        shlex.split(line, comments=True)[1:] for line in block.replace("\\\n", "").splitlines()
    )
    assert main([*train, "iterations=1", *(f"{key}={value}" for key, value in TINY.items())]) == 0
    assert [main(command) for command in others] == [0, 0]
    session = onnxruntime.InferenceSession("policy.onnx")
    seen = np.array([[999, 1001], [1002, 1001]], np.float32)
    wanted = deep_hpmd.load("plant").policy.predict(seen, deterministic=True)[0]
    assert session.run(["actions"], {"observations": seen})[0] == pytest.approx(wanted, abs=1e-4)
    names = examples("docs/model.md")
    assert names["plan"].next_observation.shape == (3, 2) and names["action"].shape == (1,)


def test_the_example_of_a_setting_sets_it():
    class Quick:
        def train(*arguments, **settings):
            runs.append(tiny(*arguments, steps=20, **settings))

    runs = []
    examples("docs/settings.md", deep_hpmd=Quick)
    assert "eta: 1.0" in (runs[0].dir / "config.yaml").read_text()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
