"""The benchmarks' measures, their stored rows, and the one command."""

import importlib
import json
import math
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOLVED = [[100, 1.0, -900], [300, 2.0, -150], [800, 3.0, -150], [1300, 4.0, -150]]


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    module = importlib.import_module("run")
    monkeypatch.setattr(module, "PUBLISHED", Path("published").resolve())
    monkeypatch.setattr(module, "SCRATCH", Path("scratch").resolve())
    return module


@pytest.fixture
def command(run, monkeypatch):
    """Runs the command at a commit, with no training. Gives the jobs that it measured."""

    def at(commit, line, result=None):
        measured = []

        def measure(runner, study, job):
            measured.append(job)
            return result or {"curve": SOLVED, "megabytes": 1, "versions": {"stable-baselines3": "1.0"}}

        monkeypatch.setattr(run.store, "learner_commit", lambda: commit)
        monkeypatch.setattr(run.Runner, "measure", measure)
        run.main(line.split())
        return measured

    return at


def add(run, study, task, processor="one", curve=SOLVED, error=None, **job):
    row = asdict(run.store.Job(task, **job)) | {"commit": "aaaa", "processor": processor}
    row |= {"error": error} if error else {"curve": curve, "megabytes": 1}
    run.store.write(run.PUBLISHED / f"{study}.jsonl", row)


def rows(run):
    return list(run.store.read(run.PUBLISHED / "suite.jsonl").values())


def tables(run, study):
    return run.STUDIES[study].report(run.stored(study, run.PUBLISHED))


def test_writers_at_once_lose_no_row_and_a_job_keeps_only_its_last(run):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: add(run, "a", "Pendulum", seed=seed), range(20)))
    add(run, "a", "Pendulum", "two", seed=3)
    found = map(json.loads, Path("published/a.jsonl").read_text().splitlines())
    assert sorted((row["seed"], row["processor"]) for row in found) == [
        (seed, "two" if seed == 3 else "one") for seed in range(20)
    ]


def test_a_row_outlives_its_commit_and_processor_until_it_is_asked_for_again(run, command, monkeypatch):
    line = "--tasks Pendulum --seeds"
    assert len(command("aaaa", f"{line} 0-2")) == 3
    monkeypatch.setattr(run.store, "processor", lambda: "another")
    assert not command("bbbb", f"{line} 0-2")
    assert [job.seed for job in command("bbbb", f"{line} 0 --again")] == [0]
    assert [job.seed for job in command("bbbb", f"{line} 0-1 --again")] == [1]
    assert [row["commit"] for row in rows(run)] == ["bbbb", "bbbb", "aaaa"]


def test_a_peer_runs_again_only_at_another_version_of_its_own(run, command, monkeypatch):
    line, installed = "--tasks Breakout --seeds 0 --agents all --again", {"stable-baselines3": "1.0"}
    monkeypatch.setattr(run.store, "version", installed.get)
    assert len(command("aaaa", line)) == 3
    assert [job.agent for job in command("bbbb", line)] == ["deep-hpmd"]
    installed["stable-baselines3"] = "1.1"
    assert [job.agent for job in command("bbbb", line)] == ["SB3 PPO", "SB3 DQN"]


def test_a_failure_is_tried_again_and_replaces_no_result(run, command):
    command("aaaa", "--tasks Pendulum --seeds 0")
    with pytest.raises(run.Refusal, match="2 of the jobs failed"):
        command("bbbb", "--tasks Pendulum --seeds 0-1 --again", {"error": "Boom"})
    assert [(row["commit"], "error" in row) for row in rows(run)] == [("aaaa", False), ("bbbb", True)]
    assert [job.seed for job in command("bbbb", "--tasks Pendulum --seeds 0-1")] == [1]


def test_held_out_tasks_run_only_by_name(command):
    tasks = {job.task for job in command("aaaa", "--seeds 0")}
    assert "Walker2d" in tasks and not tasks & {"quadruped-walk", "hopper-stand"}
    assert len(command("aaaa", "--seeds 0 --tasks quadruped-walk hopper-stand")) == 2


def test_trials_and_uncommitted_code_stay_out_of_the_published_rows(run, command, capsys):
    jobs = command("aaaa", "--tasks Pendulum --seeds 0 --set h=1 --set h=auto model.rate=1e-3")
    assert [job.settings for job in jobs] == [{}, {"h": 1}, {"h": "auto", "model.rate": 0.001}]
    assert "| `h=1` | 1 | 300; 300 |" in capsys.readouterr().out
    command("aaaa", "score --tasks Pendulum")
    command("aaaa+changes-1", "score --tasks Pendulum --out after --against scratch")
    assert "| task | deep-hpmd | deep-hpmd in scratch |" in capsys.readouterr().out
    with pytest.raises(run.Refusal, match="uncommitted"):
        command("aaaa+changes-1", "--tasks Pendulum")
    assert not run.PUBLISHED.exists()


@pytest.mark.parametrize(
    "line",
    [
        "--set h=1 --out published",
        "score --docs",
        "paper --set h=1",
        "--set h",
        "--seeds 4-0",
        "--tasks Hoper",
        "--jobs 0",
        "--against nowhere",
    ],
)
def test_a_wrong_command_is_refused(command, line):
    with pytest.raises(SystemExit, match="2"):
        command("aaaa", line)


def test_a_table_has_the_worst_seed_and_marks_another_processor(run):
    for seed, factor in enumerate((1, 2, 10)):
        add(run, "suite", "Pendulum", seed=seed, curve=[[factor * x, t, y] for x, t, y in SOLVED])
    add(run, "suite", "Pendulum", "two", agent="SB3 PPO")
    text = tables(run, "suite")["classic"]
    assert "| 3 | 600; 3,000 | 2 | -150; -150 | 3 of 3 |" in text and "| 1 | 300; 300 | 2† |" in text
    add(run, "suite", "Pendulum", seed=0, error="Boom")
    assert "| 3 | 3,000; failed | 2 | -150; failed | 2 of 3 |" in tables(run, "suite")["classic"]


def test_closer_evaluations_must_pass_over_the_same_span(run):
    protocol = importlib.import_module("protocol")
    assert protocol.solved(protocol.TASKS["Pendulum"], SOLVED) == (300, 2.0)
    early = [[steps, 1.0, -150] for steps in range(300, 1300, 100)]
    assert protocol.solved(protocol.TASKS["Pendulum"], early)[0] == math.inf


@pytest.mark.parametrize(
    ("returns", "steady"),
    [
        ([-200, -900, -900, -900, -200, -340], True),
        ([-200, -900, -900, -900, -360, -200], False),
        ([-900, -900, -900, -900, -200, -360], False),
        ([-900, -900, -900, -900, -800, -200], True),
    ],
)
def test_only_a_fall_in_the_last_third_is_unsteady(run, returns, steady):
    protocol = importlib.import_module("protocol")
    curve = [[100 * (i + 1), 0, x] for i, x in enumerate(returns)]
    assert protocol.steady(protocol.TASKS["Pendulum"], curve) is steady


def test_the_commit_is_the_learners_and_shows_uncommitted_changes(run):
    def commit(name):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("1")
        git = "git -c user.name=a -c user.email=a@example.com -c commit.gpgsign=false"
        command = f"git init -q && git add . && {git} commit -qm a && git rev-parse HEAD"
        return subprocess.check_output(command, shell=True, text=True)[:10]

    first = commit("configs/a")
    assert commit("docs/a") != first == run.store.learner_commit(Path.cwd())
    for name in ("configs/b", "configs/a"):
        before = run.store.learner_commit(Path.cwd())
        Path(name).write_text("2")
        assert before != run.store.learner_commit(Path.cwd()) != first


def test_a_job_trains_in_a_process_of_its_own(run):
    arguments = ["score", "--tasks", "CartPole", "--seeds", "0", "--set", "steps=30", "h=1"]
    given = run.options(arguments)
    name, job = run.queue_of(given)[1]
    assert run.Runner(given.out, False, str(Path("copy").resolve())).run([(name, job)], 1) == 0
    (row,) = run.store.read(Path("scratch/score.jsonl")).values()
    assert row["curve"][-1][0] == 30 and row["versions"]["torch"] and row["megabytes"] > 0


def test_the_plan_with_the_true_model_keeps_the_limits_and_beats_the_controller(run):
    limits = importlib.import_module("limits")
    heater = limits.HEATER._replace(episodes=2)
    best = limits.planned(heater, "product")
    assert best["beyond"] == 0 and best["return"] > limits.reference(heater) / 3
    held_back = limits.planned(heater._replace(settings={"limits": {0: (None, 71)}}), "product")
    assert held_back["return"] < -100  # every set point is above 72


def test_the_docs_show_the_stored_rows(run, monkeypatch):
    monkeypatch.setattr(run, "PUBLISHED", ROOT / "benchmarks" / "results")
    found = {}
    for name in run.STUDIES:
        found |= tables(run, name)
    for page in ("README.md", "docs/benchmarks.md", "docs/paper.md", "benchmarks/paper_tables.md"):
        text = (ROOT / page).read_text()
        assert set(re.findall(r"<!-- ([\w-]+) -->", text)) - {"end"} <= set(found)
        assert run.filled(text, found) == text, "Run benchmarks/run.py STUDY --report --docs."


def test_only_the_named_table_is_replaced(run):
    page = "a\n<!-- x -->\nold\n<!-- end -->\nb\n<!-- y -->\nold\n<!-- end -->"
    assert run.filled(page, {"y": r"\1"}) == re.sub("old(?=\n<!-- end -->$)", r"\\1", page)
