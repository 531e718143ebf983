"""Sweeps on the real plug-ins, and jobs that Slurm starts again."""

import json
import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from toys import TINY, timeless

import deep_hpmd
from deep_hpmd.cli import main

EXACT = "method=exact env=gridworld iterations=2 evaluation.episodes=0 progress=false"
forks = pytest.mark.skipif(sys.platform != "linux", reason="jobs are forked only on Linux")


@pytest.fixture(autouse=True)
def tiny_file(scratch_folder, monkeypatch):
    Path("tiny.yaml").write_text(yaml.dump(TINY | {"env.id": "mishaps:Mishap-v0", "steps": 50}))
    here = Path(__file__).parent
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, [here, here.parent])))
    for name in ("SLURM_JOB_ID", "SLURM_RESTART_COUNT"):
        monkeypatch.delenv(name, raising=False)


def train(line):
    return main(["train", *shlex.split(line)])


def rows(folder):
    return timeless(deep_hpmd.load(folder).history)


def uninterrupted():
    return timeless(deep_hpmd.train(config="tiny.yaml", run_dir="whole").history)


def finished(sweep):
    return {
        int(path.parent.name): json.loads(path.read_text()) for path in Path(sweep).glob("*/summary.json")
    }


@forks
@pytest.mark.parametrize("launcher", ["basic", "joblib hydra.launcher.n_jobs=2"])
def test_jobs_fail_alone_and_the_last_lines_name_them(capfd, launcher):
    jobs = "config=tiny.yaml method=linear steps=null iterations=1 env.kwargs.kind=kill,raise,poison,none"
    assert train(f"-m hydra/launcher={launcher} {jobs} run_dir=s") == 2
    count, *failures = capfd.readouterr().err.splitlines()[-4:]
    assert count == "error: 3 of 4 jobs failed." and set(finished("s")) == {3}
    for number, (failure, cause) in enumerate(zip(failures, ["Killed", "on cue", "reward"], strict=True)):
        assert failure.startswith(f"Job {number} (") and cause in failure.partition("): ")[2]


@forks
def test_a_terminated_sweep_saves_its_job_and_starts_no_other(capfd):
    assert train("-m config=tiny.yaml env.kwargs.kind=stop_sweep seed=0,1 run_dir=s") == 143
    assert f"resume={Path('s/0').resolve()}" in capfd.readouterr().err and not Path("s/1").exists()
    assert len(deep_hpmd.load("s/0").transitions()) == 25


@forks
def test_submitit_resumes_a_job_that_timed_out():
    line = "-m hydra/launcher=submitit_local config=tiny.yaml env.kwargs.kind=time_out run_dir=s"
    assert train(line) == 0
    assert "resumes" in "".join(path.read_text() for path in Path("s/.submitit").glob("*/*.out"))
    assert rows("s/0") == uninterrupted()


def test_optuna_lowers_the_gap_past_failed_trials_and_stores_its_study(capfd):
    Path("s/1").mkdir(parents=True)
    Path("s/1/config.yaml").touch()  # so trial 1 is refused
    search = (
        "stepsize=constant stepsize.eta=tag(log,interval(0.1,10)) h=range(1,3) mirror=choice(kl,euclidean)"
    )
    study = "hydra.sweeper.n_trials=4 hydra.sweeper.storage=sqlite:///study.db"
    assert train(f"-m hydra/sweeper=optuna {EXACT} {search} {study} run_dir=s") == 2
    gaps = {number: summary["gap"] for number, summary in finished("s").items()}
    best, result = min(gaps, key=gaps.get), yaml.safe_load(Path("s/optimization_results.yaml").read_text())
    assert set(gaps) == {0, 2, 3} and result["best_value"] == gaps[best] < max(gaps.values())
    eta = yaml.safe_load(Path(f"s/{best}/config.yaml").read_text())["stepsize"]["eta"]
    assert result["best_params"]["++stepsize.eta"] == eta
    assert f"from Job {best} " in capfd.readouterr().out.splitlines()[-1]


def test_optuna_needs_the_objective(capfd):
    assert train("-m hydra/sweeper=optuna config=tiny.yaml steps=0 h=1,2 hydra.sweeper.n_trials=1") == 2
    assert "no `eval_return`" in capfd.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ("hydra/launcher=joblib threads=1,4", "hydra.launcher.n_jobs=2"),
        ("hydra/launcher=joblib threads=16", "hydra.launcher.n_jobs=1"),
        ("hydra/launcher=submitit_local threads=2", "hydra.sweeper.max_batch_size=4"),
        ("hydra/launcher=submitit_slurm threads=3", "hydra.launcher.cpus_per_task=3"),
        ("hydra/sweeper=optuna env=pendulum", "hydra.sweeper.direction=maximize"),
    ],
)
def test_plugins_are_set_to_suit_the_jobs(monkeypatch, line, wanted):
    given = []
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr("deep_hpmd.cli.sweep.run_hydra", lambda _, passed, flag: given.extend(passed))
    assert train(f"-m {line}") == 0
    assert wanted in [override.input_line for override in given]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("-m hydra/launcher=submitit_slurm", 'pip install "hydra-submitit-launcher'),
        ("hydra/launcher=joblib", "Add -m"),
        ("-m stepsize.eta=interval(1,2)", "hydra/sweeper=optuna"),
        ("-m hydra/sweeper=optuna h=interval(1,5)", "whole number"),
        ("-m hydra/sweeper=optuna stepsize.eat=interval(1,2)", "`stepsize.eta`"),
    ],
)
def test_refusals_come_before_any_job(capfd, monkeypatch, line, words):
    if "slurm" in line:
        monkeypatch.setitem(sys.modules, "hydra_plugins.hydra_submitit_launcher", None)
    assert train(line) == 2
    assert words in capfd.readouterr().err and not Path("runs").exists()


@pytest.mark.parametrize("where", ["", "run_dir=runs/mine", "config=filed.yaml"])
def test_a_requeued_job_goes_on_in_its_folder(capfd, monkeypatch, where):
    Path("filed.yaml").write_text(Path("tiny.yaml").read_text() + "run_dir: runs/mine\n")
    line, whole = f"config=tiny.yaml env.kwargs.kind=stop {where}", uninterrupted()
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    assert train(line) == 143
    (folder,) = Path("runs").iterdir()
    first = (folder / "metrics.jsonl").read_text()
    for count in ("1", "2"):  # in mid-run, and when it has finished
        monkeypatch.setenv("SLURM_RESTART_COUNT", count)
        assert train(line) == 0
        assert rows(folder) == whole and list(Path("runs").iterdir()) == [folder]
        assert (folder / "metrics.jsonl").read_text().startswith(first)  # with the times: not trained again


@pytest.mark.parametrize("left", [[], ["task.json"], ["task.json", "config.yaml", "metrics.jsonl"]])
def test_a_job_killed_before_its_first_checkpoint_starts_again(monkeypatch, left):
    assert train(f"{EXACT} run_dir=run") == 0
    whole = rows("run")
    Path("run").rename("old")
    Path("run").mkdir()
    for name in left:
        Path("old", name).rename(Path("run", name))
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert train(f"{EXACT} run_dir=run") == 0
    assert rows("run") == whole


def test_only_the_same_command_of_a_restarted_job_shares_a_folder(monkeypatch):
    for job, restarts, more, folders in [
        (1, 0, "", 1),
        (1, 0, "", 2),
        (1, 1, "seed=1", 3),
        (2, 1, "", 4),
        (1, 0, "-m", 5),
        (1, 1, "-m", 5),
    ]:
        monkeypatch.setenv("SLURM_JOB_ID", str(job))
        monkeypatch.setenv("SLURM_RESTART_COUNT", str(restarts))
        assert train(f"{EXACT} {more}") == 0
        assert len(os.listdir("runs")) == folders


def test_only_the_launch_that_began_a_run_resumes_it_without_a_count(monkeypatch):
    monkeypatch.setenv("TORCHELASTIC_RESTART_COUNT", "0")
    for name, status in (("mine", 143), ("another", 2), ("mine", 0), ("mine", 2)):  # the last has finished
        monkeypatch.setenv("TORCHELASTIC_RUN_ID", name)
        assert train("config=tiny.yaml env.kwargs.kind=stop run_dir=run") == status


def test_a_run_on_an_npz_file_resumes_from_elsewhere_and_after_the_file_moved(monkeypatch):
    np.savez("mdp.npz", transitions=np.full((2, 2, 2), 0.5), rewards=np.eye(2))
    folder = deep_hpmd.train("mdp.npz", method="exact", iterations=1, **{"evaluation.episodes": 0}).dir
    monkeypatch.chdir("runs")
    assert deep_hpmd.train(resume=folder, iterations=2).policy.iteration == 2
    Path("../mdp.npz").rename("moved.npz")
    assert deep_hpmd.train("moved.npz", resume=folder, iterations=3).policy.iteration == 3
