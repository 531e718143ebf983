"""A run's folder can name modules. Only those of the user's own runs are imported unasked."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from toys import tiny

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.errors import UserError

MODULE = """
import gymnasium
from gymnasium.envs.classic_control import CartPoleEnv

gymnasium.register("Theirs-v0", CartPoleEnv, max_episode_steps=5)

class Wrapper(gymnasium.Wrapper):
    pass

class Rule:
    def eta(self, *_):
        return 1.0

def paid(observations, actions, following):
    return actions
"""
NAMING = [
    {"env.id": "theirs:Theirs-v0"},
    {"env.wrappers": [{"name": "theirs:Wrapper"}]},
    {"reward": "theirs:paid"},
]
pytestmark = pytest.mark.filterwarnings("ignore:.*Overriding environment")


@pytest.fixture(autouse=True)
def module():
    Path("theirs.py").write_text(MODULE)
    yield
    imported()


def imported():
    """Whether it was, since the last time of asking."""
    return sys.modules.pop("theirs", None) is not None


def trained(settings):
    tiny(None, steps=10, run_dir="run", **settings)
    assert imported()


@pytest.fixture
def become_another_user(monkeypatch):
    return lambda: monkeypatch.setenv("XDG_STATE_HOME", os.path.abspath("elsewhere"))


@pytest.mark.parametrize("settings", NAMING, ids=str)
def test_somebody_elses_run_imports_nothing_until_it_is_trusted(settings, become_another_user, capsys):
    trained(settings)
    become_another_user()
    assert main(["evaluate", "run"]) == 2 and "trust theirs, add --trust" in capsys.readouterr().err
    with pytest.raises(UserError, match="trust=True"):
        deep_hpmd.train(resume="run", steps=20)
    assert deep_hpmd.load("run").summary["env_steps"] == 10 and not imported()
    assert main(["evaluate", "run", "--trust", "--episodes", "1"]) == 0 and imported()
    assert main(["train", "resume=run", "trust=true"]) == 0 and imported()
    assert deep_hpmd.train(resume="run", steps=20).summary["env_steps"] == 20  # it is now this user's


def test_naming_a_module_trusts_that_one_alone(become_another_user):
    trained(NAMING[0] | NAMING[2])
    become_another_user()
    with pytest.raises(UserError, match="`theirs:paid` in reward"):
        deep_hpmd.train("theirs:Theirs-v0", resume="run")
    assert not imported()
    deep_hpmd.train("theirs:Theirs-v0", resume="run", reward="theirs:paid")
    assert imported()


def test_ones_own_run_is_trusted_wherever_it_is_copied():
    trained(NAMING[0])
    assert main(["evaluate", shutil.copytree("run", "copy")]) == 0 and imported()


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("name: kl", "name: theirs:Wrapper"),
        ("name: constant", "name: theirs:Rule"),
        ("encoder: auto", "encoder: theirs:Wrapper"),
        ("\nreward: null", "\nreward: pickle:loads"),  # imported already, but it would run what it is given
    ],
)
def test_a_name_that_was_put_into_ones_own_run_is_not_trusted(before, after):
    trained(NAMING[0])
    first, _, *rest = Path("run/config.yaml").read_text().replace(before, after).splitlines()
    Path("run/config.yaml").write_text("\n".join([first, *rest]))
    for reopen in (lambda folder: deep_hpmd.train(resume=folder), deep_hpmd.Agent.open):
        with pytest.raises(UserError, match="not known to be your own"):
            reopen("run")
    assert not imported()


def test_a_known_plug_in_needs_no_trust(become_another_user, monkeypatch):
    Path("site").mkdir()
    shutil.move("theirs.py", "site/minigrid.py")
    monkeypatch.syspath_prepend("site")
    tiny("minigrid:Theirs-v0", steps=10, run_dir="run")
    del sys.modules["minigrid"]
    become_another_user()
    assert main(["evaluate", "run"]) == 0 and sys.modules.pop("minigrid")


def test_a_run_of_format_1_that_names_a_module_needs_trusting_once():
    shutil.copytree(Path(__file__).parent / "fixtures" / "format_1" / "deep", "run")
    path = Path("run/config.yaml")
    path.write_text(path.read_text().replace("wrappers: []", "wrappers: [theirs:Wrapper]"))
    assert main(["evaluate", "run"]) == 2 and not imported()
    assert main(["train", "resume=run", "trust=true"]) == 0 and sys.modules.pop("theirs")
    assert main(["evaluate", "run", "--episodes", "1"]) == 0 and imported()
