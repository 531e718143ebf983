"""The benchmarks' results files, their stamps, and the one command."""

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
    return importlib.import_module("run")


def add(run, study, job, commit="aaaa", processor="one", **result):
    stamp = {"commit": commit, "processor": processor, "date": "2026-01-01", "versions": {}, "megabytes": 1}
    row = asdict(job) | stamp | (result or {"curve": SOLVED, "every": 100})
    run.store.write(Path("out", f"{study}.jsonl"), row)


def test_writers_at_once_lose_no_row_and_a_job_keeps_only_its_last(run):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: add(run, "a", run.Job("Pendulum", seed=seed)), range(20)))
    add(run, "a", run.Job("Pendulum", seed=3), "bbbb")
    rows = map(json.loads, Path("out/a.jsonl").read_text().splitlines())
    assert sorted((row["seed"], row["commit"]) for row in rows) == [
        (seed, "bbbb" if seed == 3 else "aaaa") for seed in range(20)
    ]


def test_a_table_has_one_commit_and_shows_what_is_missing(run, capsys):
    add(run, "changes", run.Job("Pendulum, ten of noise", seed=0))
    add(run, "changes", run.Job("Pendulum, ten of noise", seed=1), "bbbb")
    add(run, "changes", run.Job("Pendulum, ten of noise", seed=2), error="Boom")
    assert run.main(["changes", "--report", "--out", "out"]) == 1
    out, err = capsys.readouterr()
    assert "2 from aaaa, 1 from bbbb" in err and "|" not in out
    assert run.main(["changes", "--report", "--out", "out", "--commit", "aaaa"]) == 0
    out = capsys.readouterr().out
    assert (
        "| 300; not run; failed; not run; not run | never (2 of 5 seeds) |" in out and "Commit aaaa," in out
    )


@pytest.mark.parametrize(("processor", "days"), [("one", "2026-01-01 to 2026-02-02"), ("two", "2026-01-01")])
def test_the_stamp_has_the_day_of_a_peer_whose_seconds_are_shown(run, processor, days):
    add(run, "classic", run.Job("Pendulum"))
    peer = run.Job("Pendulum", "SB3 PPO")
    add(run, "classic", peer, "bbbb", processor, curve=SOLVED, every=100, date="2026-02-02T10:00")
    assert run.results_of("classic", Path("out"), None)[0].stamp().startswith(f"Commit aaaa, {days}, on one.")


@pytest.mark.parametrize(("processor", "seconds"), [("one", "0.5 of SB3 PPO's"), ("two", "not run")])
def test_a_peer_has_any_commit_and_its_seconds_need_our_processor(run, processor, seconds):
    add(run, "classic", run.Job("Pendulum"))
    slower = [[10 * steps, 2 * time, score] for steps, time, score in SOLVED]
    add(run, "classic", run.Job("Pendulum", "SB3 PPO"), "bbbb", processor, curve=slower, every=100)
    results, _ = run.results_of("classic", Path("out"), None)
    cells = importlib.import_module("report").headline(results).splitlines()[4].split(" | ")
    assert cells[2].startswith("0.1 of SB3 PPO's") and cells[5].startswith(seconds)


def test_a_seed_on_another_processor_counts_for_steps_and_not_for_seconds(run):
    add(run, "classic", run.Job("Pendulum"))
    for seed, (processor, factor) in enumerate([("one", 2), ("two", 10), ("two", 20)]):
        curve = [[factor * steps, factor * time, score] for steps, time, score in SOLVED]
        add(run, "classic", run.Job("Pendulum", "SB3 PPO", seed), "bbbb", processor, curve=curve, every=100)
    results, _ = run.results_of("classic", Path("out"), None)
    report = importlib.import_module("report")
    assert "| 3,000 (3 of 5 seeds) | 4 (1 of 5 seeds) |" in report.solved(results, results.by_task())
    cells = report.headline(results).splitlines()[4].split(" | ")
    assert cells[5] == "0.5 of SB3 PPO's (1 of 5 seeds); 6 of 6 peers not fully timed"


@pytest.mark.parametrize(("budget", "cell"), [(600, "under 0.5 of SB3 SAC's"), (6000, "0.1 of SB3 PPO's")])
def test_a_peer_that_its_budget_cut_off_bounds_the_ratio(run, budget, cell):
    add(run, "classic", run.Job("Pendulum"))
    slower = [[10 * steps, time, score] for steps, time, score in SOLVED]
    add(run, "classic", run.Job("Pendulum", "SB3 PPO"), curve=slower, every=100)
    add(run, "classic", run.Job("Pendulum", "SB3 SAC"), curve=[[budget, 9.0, -900]], every=100)
    results, _ = run.results_of("classic", Path("out"), None)
    cells = importlib.import_module("report").headline(results).splitlines()[4].split(" | ")
    assert cells[2].startswith(cell)


def test_a_ratio_or_a_point_shows_that_it_has_only_some_seeds(run, monkeypatch):
    studies = [("ten_minutes", "HalfCheetah", 600, 3), ("classic", "Pendulum", None, 5)]
    for study, task, seconds, seeds in studies:
        for seed in range(seeds):
            add(run, study, run.Job(task, seed=seed, seconds=seconds))
            peer = run.Job(task, "SB3 SAC", seed, seconds=seconds)
            add(run, study, peer, processor="two" if seed else "one")
    report, drawn = importlib.import_module("report"), {}
    monkeypatch.setattr(report.figures, "save", lambda figure, _, name: drawn.update({name: figure}))
    text = report.ten_minutes(run.results_of("ten_minutes", Path("out"), None)[0])["ten-minutes"]
    assert "the best peer, SB3 SAC (1 of 3 seeds)." in text
    report.effort(run.results_of("effort", Path("out"), None)[0])
    points = {x.get_label(): x.get_fillstyle() for panel in drawn["effort"].axes for x in panel.lines}
    assert (points["deep-hpmd"], points["SB3 SAC"]) == ("full", "none")


def test_closer_evaluations_must_pass_over_the_same_span(run):
    protocol = importlib.import_module("protocol")
    assert protocol.to_solve(protocol.TASKS["Pendulum"], SOLVED) == (300, 2.0)
    early = [[steps, 1.0, -150] for steps in range(300, 1300, 100)]
    assert protocol.to_solve(protocol.TASKS["Pendulum"], early)[0] == float("inf")


def test_the_commit_is_the_learners_and_changes_are_kept_from_the_results(run):
    def commit(name):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("1")
        git = "git -c user.name=a -c user.email=a@example.com -c commit.gpgsign=false"
        command = f"git init -q && git add . && {git} commit -qm a && git rev-parse HEAD"
        return subprocess.check_output(command, shell=True, text=True)[:10]

    first = commit("configs/a")
    assert commit("docs/a") != first == run.store.learner_commit(Path.cwd())
    run.store.check_publishable(first, "benchmarks/results")
    for name in ("configs/b", "configs/a"):
        before = run.store.learner_commit(Path.cwd())
        Path(name).write_text("2")
        changed = run.store.learner_commit(Path.cwd())
        assert changed != before
        run.store.check_publishable(changed, "elsewhere")
        with pytest.raises(run.Refusal, match="uncommitted"):
            run.store.check_publishable(changed, "benchmarks/results")


def test_the_command_goes_on_where_it_was_and_runs_again_at_a_new_commit(run, monkeypatch):
    study = run.STUDIES["history"]
    Path("probe.py").write_text(f"def measure(job):\n    return dict(curve={SOLVED}, every=100 // job.seed)")
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    monkeypatch.setattr(study, "measure", "probe:measure")
    command = ["history", "--where", "history=1", "--out", "out", "--seeds"]

    def rows(commit, *seeds, status=0):
        monkeypatch.setattr(run.store, "learner_commit", lambda: commit)
        assert run.main([*command, *seeds]) == status
        return list(run.store.read(Path("out/history.jsonl")).values())

    failed, first = rows("aaaa", "0", "1", status=1)
    assert "ZeroDivisionError" in failed["error"] and first["versions"]["python"] and first["megabytes"] > 0
    Path("probe.py").write_text(f"def measure(job):\n    return dict(curve={SOLVED}, every=7)")
    assert [row["every"] for row in rows("aaaa", "0", "1")] == [7, 100]
    assert [(row["commit"], row["every"]) for row in rows("bbbb", "1")] == [("aaaa", 7), ("bbbb", 7)]


def test_the_grid_of_step_sizes_grows_until_its_best_is_inside(run):
    comparisons, protocol = (importlib.import_module(name) for name in ("comparisons", "protocol"))
    peaks, path = {2: 0.3, 5: 10}, Path("out/lookahead.jsonl")
    queued, rounds = comparisons.GRID, []
    while queued:
        for job in run.jobs(queued, [0]):
            score = 0.9 - abs(math.log10(job.settings["step"] / peaks.get(job.settings["h"], 1))) / 4
            task = protocol.TASKS[job.task]
            low, high = protocol.RANDOM[job.task], task.goal or task.threshold
            run.store.write(
                path, asdict(job) | {"commit": "aaaa", "curve": [[1, 1, low + score * (high - low)]]}
            )
        more = run.results_of("lookahead", path.parent, None)[1]
        queued = [case for case in more if run.jobs([case])[0].key not in run.store.read(path)]
        rounds.append({job.label for job, _ in queued})
    assert rounds == [{"h=2 step=0.1", "h=5 step=10"}, {"h=5 step=30"}, set()]


def test_only_the_named_table_is_replaced(run):
    page = "a\n<!-- x -->\nold\n<!-- end -->\nb\n<!-- y -->\nold\n<!-- end -->"
    assert run.filled(page, {"y": r"\1"}) == re.sub("old(?=\n<!-- end -->$)", r"\\1", page)
