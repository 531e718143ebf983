"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest
from toys import tiny

import deep_hpmd
from deep_hpmd.cli import main

ROOT = Path(__file__).parents[1]


def examples(page, **names):
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), names)
    return names


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/theory.md", "docs/extending.md"])
def test_examples_run(page):
    assert examples(page)["run"].policy.iteration > 0


def test_the_loop_of_an_agent_runs_and_goes_on():
    (loop,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/agent.md").read_text(), re.DOTALL)
    for steps in (50, 100):
        exec(loop.replace("3000", str(steps)), names := {})
        assert names["run"].summary["env_steps"] == steps
    assert names["run"].policy.iteration == 1


def test_the_example_of_a_plant_runs_and_goes_on():
    main = runpy.run_path(str(ROOT / "examples/own_plant.py"))["main"]
    assert [main("tank", steps).iteration for steps in (50, 100)] == [0, 1]


def test_the_example_of_an_export_acts_like_the_policy():
    policy = tiny("CartPole-v1", steps=30).policy
    policy.export("policy.pt2")
    wanted, _ = policy.predict([[0.0, 0.1, 0.0, -0.1]], deterministic=True)
    assert examples("docs/results.md")["actions"].tolist() == wanted.tolist()


@pytest.mark.parametrize("page", ["README.md", "docs/results.md"])
def test_the_commands_that_look_at_a_run_work(page):
    deep_hpmd.train("catch", method="exact", iterations=20, run_dir="runs", progress=False)
    lines = re.findall(r"^deep-hpmd ([^#\n]*)", (ROOT / page).read_text(), re.MULTILINE)
    assert {main(re.sub("RUN|SWEEP", "runs", line).split()) for line in lines} == {0}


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
