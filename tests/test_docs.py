"""The manual's examples run, its links and names lead somewhere, and its reference has what is public."""

import functools
import gc
import inspect
import pkgutil
import re
import runpy
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import gymnasium
import manual
import numpy as np
import onnxruntime
import pytest
from manual import PAGES, ROOT, ROUNDS, SIZES, run_page

import deep_hpmd
from deep_hpmd import api
from deep_hpmd.cli import sweep
from deep_hpmd.config import resolve

pytestmark = pytest.mark.filterwarnings("ignore:These settings have no effect")  # all parts are shrunk


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """The folders that the manual calls RUN and SWEEP, made when one is first asked for."""
    train = deep_hpmd.train

    @functools.cache
    def folder(name):
        path = tmp_path_factory.mktemp(name)
        if name == "RUN":  # with a pi_20 to evaluate
            settings = {"replay.gather": 2, "policy.window": 2, "evaluation.every": 20}
            train("cartpole", steps=42, h=1, run_dir=path, **SIZES | settings)
        for h, seed in [(1, 0), (1, 1), (2, 0), (2, 1)] * (name == "SWEEP"):
            settings = {"run_dir": path / f"{h}_{seed}", "evaluation.every": 1, "progress": False}
            train("catch", method="exact", iterations=3, h=h, seed=seed, **settings)
        return path

    return folder


@pytest.fixture
def read(stored, monkeypatch):
    """Runs a page's examples, in a folder with the files that the manual has its reader save."""
    shutil.copytree(ROOT / "configs", "configs")
    monkeypatch.setattr(resolve, "configs_dir", lambda: Path("configs").resolve())
    for path, text in (saved := dict(manual.files())).items():
        path.write_text(text)
        sys.modules.pop(path.stem, None)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(api, "train", manual.shrunk(api.train))
    monkeypatch.setattr(
        deep_hpmd.Agent, "__init__", functools.partialmethod(deep_hpmd.Agent.__init__, **SIZES)
    )
    monkeypatch.setattr(sweep, "FORK", False)  # it is slow, and test_sweeps.py has it
    registered = set(gymnasium.registry)

    def copy(name):
        return shutil.copytree(stored(name), tempfile.mkdtemp(dir="."), dirs_exist_ok=True)

    yield functools.partial(run_page, folder=copy)
    for path in saved:
        sys.modules.pop(path.stem, None)
    for name in set(gymnasium.registry) - registered:
        if "/" not in name:  # a package registers under its own name, and only once
            del gymnasium.registry[name]


def export_acts_like_the_policy_of_the_logs(names, read, stored):
    seen = np.array([[19, 21], [21, 22]], np.float32)
    wanted = deep_hpmd.load("runs/plant").policy.predict(seen, deterministic=True)[0]
    found = onnxruntime.InferenceSession("policy.onnx").run(["actions"], {"observations": seen})[0]
    assert found == pytest.approx(wanted, abs=1e-4)


def export_acts_like_the_stored_policy(names, read, stored):
    wanted, _ = deep_hpmd.load(stored("RUN")).policy.predict([[0.0, 0.1, 0.0, -0.1]], deterministic=True)
    assert names["actions"].tolist() == wanted.tolist()


def loop_goes_on(names, read, stored):
    assert names["run"].summary["env_steps"] == ROUNDS
    assert read(PAGES["agent.md"].read_text())["run"].summary["env_steps"] == 2 * ROUNDS


def state_is_carried(names, read, stored):
    assert names["state"].any() and names["run"].summary["simulator_steps"] > 0


def plan_has_each_step(names, read, stored):
    assert names["plan"].next_observation.shape == (3, 3) and names["action"].shape == (1,)


def setting_is_set(names, read, stored):
    assert "eta: 1.0" in (names["run"].dir / "config.yaml").read_text()


def depth_lowers_the_gap(names, read, stored):
    assert names["study"].best_params["h"] == max(trial.params["h"] for trial in names["study"].trials) > 1


OUTCOMES = {
    "README.md": export_acts_like_the_policy_of_the_logs,
    "export.md": export_acts_like_the_stored_policy,
    "agent.md": loop_goes_on,
    "environments.md": state_is_carried,
    "model.md": plan_has_each_step,
    "settings.md": setting_is_set,
    "sweeps.md": depth_lowers_the_gap,
}


@pytest.mark.parametrize("page", [page for page in PAGES if any(manual.examples(PAGES[page].read_text()))])
def test_every_example_runs(page, read, stored):
    names = read(PAGES[page].read_text())
    if page in OUTCOMES:
        OUTCOMES[page](names, read, stored)


@pytest.mark.parametrize(
    "text",
    [
        "```\nprint(1)\n```",
        "```console\n$ deep-hpmd train\n```",
        "```python\nassert False\n```",
        "- In a list:\n  ```bash\n  deep-hpmd train hh=2\n  ```",
        "```bash\ncurl example.org\n```",
        "```yaml\nhh: 2\n```",
        "Run\n\n    deep-hpmd train h=2\n",
        "Run `deep-hpmd train hh=2`.",
        "Run `python benchmarks/gone.py`.",
        "Run `make dosc`.",
        'Run `pip install "deep-hpmd[plots]"`.',
    ],
)
def test_an_example_that_is_wrong_or_cannot_be_run_fails(text):
    with pytest.raises(AssertionError):
        run_page(text, None)


def test_the_verdict_is_the_one_shown(capsys):
    shown = re.search(r"`(deep-hpmd .*)` ends with:\s+```text\n([^`]*)", PAGES["theory.md"].read_text())
    manual.run_command(shown[1], None)
    said = capsys.readouterr().out.splitlines()
    assert [line for line in said if line in shown[2].splitlines()] == shown[2].splitlines()


def test_the_example_of_a_plant_runs_and_goes_on(read):
    main = runpy.run_path(str(ROOT / "examples/own_plant.py"))["main"]
    first, second = (main("tank", steps).iteration for steps in (50, 100))
    gc.unfreeze()
    assert 0 < first < second and len(deep_hpmd.load("tank").transitions()) == 100


def test_the_reference_has_exactly_what_is_public():
    listed = {
        name: set(re.findall(r"`(\w+)`", members))
        for name, members in re.findall(r"(?m)^\| `(\w+)` \|([^|]*)\|.*\|$", PAGES["python.md"].read_text())
    }
    assert set(deep_hpmd.__all__) <= set(listed)
    found = {}
    for path, options in re.findall(
        r"\.\. auto(?!module)\w+:: ([\w.]+).*\n((?: +:.*\n)*)", PAGES["api.md"].read_text()
    ):
        thing, (*_, module, name) = pkgutil.resolve_name(path), path.split(".")
        members = set(re.findall(r"\w+", options)) - {"members"}
        if options and not members:
            members = {member for member in vars(thing) if not member.startswith("_")}
        if module in listed and name not in listed:
            found.setdefault(module, set()).add(name)
        else:
            attributes = inspect.getdoc(thing).partition("Attributes:")[2]
            found[name] = members | set(re.findall(r"(?m)^ {4}(\w+):", attributes))
    assert found == listed


@pytest.mark.parametrize("page", PAGES)
def test_links_and_names_of_files_lead_somewhere(page):
    page = PAGES[page]
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text()):
        assert (ROOT / path).exists() or (ROOT / "deep_hpmd" / path).exists(), path


def test_the_map_from_the_paper_names_code_that_exists():
    table = PAGES["methods.md"].read_text().partition("## From the paper to the code")[2]
    names = [name for row in re.findall(r"(?m)^\|.*", table) for name in re.findall("`(.*?)`", row)]
    assert len(names) > 10 and all(pkgutil.resolve_name(f"deep_hpmd.{name}") for name in names)


def test_the_layout_lists_the_layers_in_the_order_that_lint_enforces():
    table = PAGES["architecture.md"].read_text().partition("## Layout")[2].partition("\n## ")[0]
    rows = [re.findall(r"`(\w+)(?:/|\.py)`", row) for row in re.findall(r"(?m)^\| (`.*?) \|", table)]
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]
    assert [" | ".join(row) for row in rows] == contract["layers"][1:]
