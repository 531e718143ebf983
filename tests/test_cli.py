import os
import shlex
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

import deep_hpmd
from deep_hpmd.cli import main
from deep_hpmd.config.resolve import env_presets
from deep_hpmd.config.values import FIELDS, PUBLIC
from deep_hpmd.errors import Interrupted, UserError

ROOT = Path(__file__).parents[1]
SUMMARY = {"iterations": 4, "env_steps": 1200, "simulator_steps": 0, "seconds": 1.5, "eval_return": 0.0}
ODD_PATHS = ["a b/été", "h=3,seed=1", "it's (1) [x] #2", "007", "back\\slash\\"]


@pytest.fixture
def api(monkeypatch):
    """Stands in for training: `calls` holds each job's settings, and `during` runs inside each job."""

    def train(env, **settings):
        fake.calls.append({"env": env, **settings})
        fake.during(settings)
        return SimpleNamespace(dir=Path("my run"), summary=fake.summary)

    fake = SimpleNamespace(train=train, calls=[], during=lambda settings: None, summary=SUMMARY)
    monkeypatch.setitem(vars(deep_hpmd), "api", fake)
    monkeypatch.setattr("deep_hpmd.cli.sweep.FORK", False)  # or the calls would be noted in a child
    return fake


def train(line):
    return main(["train", *shlex.split(line)])


def raising(error):
    def during(settings):
        raise error

    return during


@pytest.mark.parametrize(
    ("line", "settings"),
    [
        ("", {}),
        ("method=exact h=5 iterations=1e2", {"method": "exact", "h": 5, "iterations": 100}),
        ("stepsize=constant stepsize.eta=1", {"stepsize": {"name": "constant", "eta": 1}}),
        ("stepsize.eta=1 stepsize={name:constant}", {"stepsize": {"name": "constant", "eta": 1}}),
        ("env=deep_sea env.kwargs.size=64", {"env": {"name": "deep_sea", "kwargs": {"size": 64}}}),
        ("env.id=mine:My-v0 env.kwargs.map=é=1", {"env": {"id": "mine:My-v0", "kwargs": {"map": "é=1"}}}),
        ("env.wrappers=[A,{name:B,n:2}]", {"env": {"wrappers": ["A", {"name": "B", "n": 2}]}}),
        ("seed=3 run_dir=seed${seed}", {"seed": 3, "run_dir": "seed3"}),
        ("run_dir=${hydra:job.name}${now:%%}", {"run_dir": "deep_hpmd%"}),
        ("resume=RUN iterations=9", {"resume": "RUN", "iterations": 9}),
    ],
)
def test_only_the_users_layer_reaches_the_library(api, line, settings):
    argv, environment = sys.argv, dict(os.environ)
    assert train(line) == 0
    assert api.calls == [{"env": None, **settings}]
    assert not os.listdir()
    assert (sys.argv, dict(os.environ)) == (argv, environment)


@pytest.mark.parametrize("path", ODD_PATHS)
def test_odd_paths(api, path):
    assert main(["train", f"run_dir={path}"]) == main(["train", "-m", f"hydra.sweep.dir={path}"]) == 0
    assert [call["run_dir"] for call in api.calls] == [path, os.path.abspath(f"{path}/0")]


def test_a_sweep_gives_each_job_a_folder_and_shares_none(api):
    assert train("-m mirror=kl,euclidean seed=range(2)") == train("seed=5 -m") == 0
    jobs = [(call["mirror"]["name"], call["seed"]) for call in api.calls[:4]]
    assert jobs == [("kl", 0), ("kl", 1), ("euclidean", 0), ("euclidean", 1)]
    folders = [Path(call["run_dir"]) for call in api.calls]
    assert [folder.name for folder in folders] == ["0", "1", "2", "3", "0"]
    assert {folder.parent for folder in folders} == set(Path("runs").resolve().iterdir())
    assert folders[0].parent != folders[4].parent


def test_a_failed_job_loses_no_other(api, capsys):
    api.during = lambda settings: settings["seed"] or raising(UserError("No luck."))(settings)
    assert train("-m seed=0,1") == 2
    output = capsys.readouterr()
    assert len(api.calls) == 2 and output.out.count("Finished") == 1 and "No luck." in output.err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("gama=0.9", "`gamma`"),
        ("+h=2", "h=2"),
        ("resume=RUN gama=0.9", "`gamma`"),
        ("gamma=1", "less than 1"),
        ("h=1,2", "-m"),
        ("h=[1", "Cannot read"),
        ("h", "key=value"),
        ("--steps=5", "key=value"),
        ("h=${absent}", "absent"),
        ("config=absent.yaml", "absent.yaml"),
        ("hydra.run.dir=run", "run_dir="),
        ("run_dir=${oc.env:HOME}", "environment variable"),
        ("env.kwargs={password:${oc.env:HOME}}", "environment variable"),
        ("env.kwargs.a=env env.kwargs.b=${oc.${env.kwargs.a}:HOME}", "environment variable"),
        ("env.kwargs.a=${oc.decode:${env.kwargs.b}}", "environment variable"),
        ("hydra.job.name=${oc.env:HOME} run_dir=${hydra:job.name}", "environment variable"),
        ("-m hydra.sweep.subdir=${oc.env:HOME}", "environment variable"),
        ("-m hydra.job.env_copy=[HOME]", "environment variable"),
        ("-m h=1,0 seed=0,1", "`h` cannot be 0"),
        ("-m method=deep,exact steps=5", "iterations=N"),
        ("-m hydra/launcher=absent", "absent"),
        (f"-m hydra.sweep.dir={os.devnull}/sweep", "Cannot write"),
    ],
)
def test_refusals_are_short_and_come_before_any_training(api, capsys, line, words):
    assert train(line) == 2
    error = capsys.readouterr().err
    assert words in error and len(error.splitlines()) <= 2
    assert not api.calls and not os.listdir()


def test_the_librarys_refusals_are_short_but_its_faults_keep_their_traceback(api, capsys):
    api.during = raising(UserError("Cause. Remedy."))
    assert train("") == 2
    assert capsys.readouterr().err == "error: Cause. Remedy.\n"
    api.during = raising(ZeroDivisionError())
    with pytest.raises(ZeroDivisionError):
        train("")


def test_the_report_and_warnings(api, capsys):
    api.summary = {**SUMMARY, "gap": 0.25, "bound": None, "verdict": "It held.", "notes": ["A note."]}
    api.during = lambda settings: warnings.warn("\x1b[33mWARN: Mind\n the gap.\x1b[0m", stacklevel=1)
    assert train("") == 0
    output = capsys.readouterr()
    assert output.err == "warning: Mind the gap.\n"
    assert output.out.splitlines() == [
        "Finished 4 iterations, 1,200 environment steps in 1.5 s.",
        "Return: 0",
        "Gap: 0.25",
        "It held.",
        "A note.",
        "Run folder: my run",
        "Curves: tensorboard --logdir 'my run'",
    ]


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interruption_prints_a_command_that_resumes(api, capsys, number, status):
    folder = Path("it's ${a}=é, b").resolve()
    api.during = raising(Interrupted(folder, number))
    assert train("") == status
    command = shlex.split(capsys.readouterr().err.splitlines()[-1])
    api.during = lambda settings: None
    assert main(command[-2:]) == 0
    assert api.calls[-1]["resume"] == str(folder)


def test_help_lists_the_schema_and_presets(capsys):
    assert train("--help") == 0
    text = capsys.readouterr().out
    assert all(word in text for word in [*PUBLIC, *env_presets(), *FIELDS["method"].metadata["choices"]])


@pytest.mark.parametrize(("argument", "status"), [("--help", 0), ("gamma=2", 2)])
def test_help_and_refusals_need_no_torch(argument, status):
    command = [sys.executable, "-X", "importtime", ROOT / "train.py", argument]
    result = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == status
    assert "hydra" in imported and "torch" not in imported
