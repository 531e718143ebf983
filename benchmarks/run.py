"""Measure the figures of the docs, or compare settings. docs/benchmarks.md has the method.

python benchmarks/run.py --list
python benchmarks/run.py suite --tasks Hopper Walker2d --seeds 0-4 --jobs 2
python benchmarks/run.py suite --again --docs
python benchmarks/run.py score --set h=1 --set h=5 effort=2
python benchmarks/run.py score --out runs/before
python benchmarks/run.py score --out runs/after --against runs/before    # after an edit

A study is one JSON-lines file, with a row for each task, agent, settings and seed. A row's commit is the last
that changed deep_hpmd/ or configs/. Uncommitted changes there are measured only under another --out.

Only jobs without a row are run, so a stopped command goes on where it was, also with --again. A peer's row
counts until its version changes, and a peer that is not installed is left out. A rerun that fails leaves the
old row. Jobs import a copy of the package, so you may edit it while they run. Those that need an idle machine
run last and alone.

The study `score` scores the defaults as `depths` does, on more tasks and the tuning seeds 100 to 102. Its
rows, and those of --set, are never published. --docs updates tables and figures, and not the prose around
them.
"""

import argparse
import datetime
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

import report
import store
import yaml
from filelock import Timeout
from peers import package
from store import OURS, ROOT, Refusal
from studies import STUDIES
from tables import cases_of, markdown
from tasks import HELD_OUT

HERE = Path(__file__).resolve().parent
PUBLISHED, SCRATCH = HERE / "results", ROOT / "runs" / "benchmarks"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def is_done(row, commit=None):
    """Ours is, unless another `commit` is asked for. A peer's is until that peer's version changes."""
    if row is None or "error" in row:
        return False
    if row["agent"] == OURS:
        return commit in (None, row["commit"])
    return store.version(package(row["agent"])) in (None, row["versions"].get(package(row["agent"])))


class Runner:
    """Jobs import a copy of the learner, so the source may be edited while they run."""

    def __init__(self, out, again, copy):
        self.out, self.again, self.copy, self.commit = out, again, copy, store.learner_commit()
        self.stopped, self.running = threading.Event(), set()
        for name in store.LEARNER:
            shutil.copytree(ROOT / name, Path(copy, name))

    def run(self, queue, at_once):
        """Gives the number of failures. Jobs that need an idle machine come last, and alone."""
        failures = 0
        for alone, workers in ((False, at_once), (True, 1)):
            with ThreadPoolExecutor(workers) as pool:
                try:
                    failures += sum(pool.map(self.take, [x for x in queue if STUDIES[x[0]].alone == alone]))
                except BaseException:
                    self.stopped.set()
                    for process in list(self.running):
                        os.killpg(process.pid, signal.SIGKILL)
                    raise
        return failures

    def take(self, item):
        """Run the job, unless it is done or another command has it. Gives whether it failed."""
        name, job = item
        path, title = self.out / f"{name}.jsonl", f"{name}: {job.task}, {job.name}, seed {job.seed}"
        try:
            claim = store.lock(str(path), job.key).acquire(blocking=False)
        except Timeout:
            return False
        with claim:
            old = store.read(path).get(job.key)
            if self.stopped.is_set() or is_done(old, self.commit if self.again else None):
                return False
            if job.agent != OURS and not store.version(package(job.agent)):
                print(f"{title}: not run, because {package(job.agent)} is not installed", flush=True)
                return False
            started, result = time.monotonic(), self.measure(STUDIES[name], job)
            stamp = {
                "commit": self.commit,
                "processor": store.processor(),
                "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="minutes"),
                "wall_seconds": round(time.monotonic() - started),
            }
            if self.stopped.is_set():
                return False
            # A missing package must not cost a measured row. The job stays due, and the command fails.
            if "error" not in result or old is None or "error" in old:
                store.write(path, asdict(job) | stamp | result)
        outcome = f"FAILED: {result['error']}" if "error" in result else result.get("curve", ["done"])[-1]
        print(f"{title}: {outcome} in {stamp['wall_seconds']} s", flush=True)
        return "error" in result

    def measure(self, study, job):
        paths = os.pathsep.join(filter(None, (self.copy, os.environ.get("PYTHONPATH"))))
        variables = os.environ | ONE_THREAD | {"PYTHONPATH": paths, "LOCKS": tempfile.gettempdir()}
        variables |= {"FIGURES": str(self.out / "figures"), "LEARNER_COMMIT": self.commit}
        with tempfile.TemporaryDirectory() as folder:
            found, log = Path(folder, "found.json"), Path(folder, "log.txt")
            command = [sys.executable, HERE / "worker.py", study.measure, job.key, found]
            with log.open("w") as output:
                streams, env = {"stdout": output, "stderr": output}, variables | {"TMPDIR": folder}
                process = subprocess.Popen(command, cwd=folder, env=env, process_group=0, **streams)
            self.running.add(process)
            status = process.wait()
            self.running.discard(process)
            if found.exists():
                return json.loads(found.read_text())
            lines = log.read_text().splitlines()
            if not self.stopped.is_set():
                print(*lines[-25:], sep="\n", file=sys.stderr)
            last = re.sub(r"(?<![\w.])/\S+/", "", lines[-1]) if lines and status > 0 else f"status {status}"
            return {"error": last[:300]}


def planned(name, given):
    """The study's cases on the chosen tasks, and ours again under each `--set`."""
    return [
        (replace(job, settings=job.settings | settings), given.seeds or seeds)
        for job, seeds in STUDIES[name].cases
        for settings in ([{}, *given.set] if job.agent == OURS else [{}])
        if not given.tasks or job.task in given.tasks
    ]


def queue_of(given):
    """Seed by seed, so that a partial run has every case equally often."""
    queue = [
        (turn, name, replace(job, seed=seed))
        for name in given.studies
        for job, seeds in planned(name, given)
        for turn, seed in enumerate(seeds)
        if {job.agent, "all"} & set(given.agents) and (given.tasks or job.task not in HELD_OUT)
    ]
    return [(name, job) for _, name, job in sorted(queue, key=lambda x: x[0])]


def stored(name, folder, jobs=None, seeds=None, source=None):
    rows = [x for x in store.read(folder / f"{name}.jsonl").values() if not seeds or x["seed"] in seeds]
    return cases_of([job for job, _ in STUDIES[name].cases] if jobs is None else jobs, rows, source)


def show(name, given):
    jobs = [job for job, _ in planned(name, given)]
    cases = stored(name, given.out, jobs, given.seeds)
    for folder in given.against:
        cases += stored(name, folder, jobs, given.seeds, folder.name)
    if any(case.rows for case in cases):
        print(f"\n## {name}", *filter(None, STUDIES[name].report(cases).values()), commits(cases), sep="\n\n")


def commits(cases):
    found = sorted({row["commit"] for case in cases if case.job.agent == OURS for row in case.rows})
    return f"Our rows are from commit{'s' * (len(found) > 1)} {', '.join(found)}." * bool(found)


def overview(folder):
    """What each study has cost us."""
    lines = []
    for name, study in STUDIES.items():
        rows = [row for case in stored(name, folder) if case.job.agent == OURS for row in case.rows]
        lines.append(
            [f"`{name}`", study.question, round(sum(row["wall_seconds"] for row in rows) / 60) or ""]
        )
    return markdown(["study", "question", "core-minutes of our rows"], lines)


def filled(page, tables):
    """The page with each table between its marks, <!-- name --> and <!-- end -->."""
    marked = re.compile(r"(?s)<!-- (?!end )([\w-]+) -->.*?<!-- end -->")
    return marked.sub(
        lambda x: f"<!-- {x[1]} -->\n{t}\n<!-- end -->" if (t := tables.get(x[1])) else x[0], page
    )


def publish(names):
    """From all the published rows of these studies, whichever of them this command has run."""
    tables = {}
    for name in names:
        tables |= STUDIES[name].report(stored(name, PUBLISHED))
    if "suite" in names:
        report.versus(stored("suite", PUBLISHED), PUBLISHED / "figures")
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("benchmarks/*.md")):
        page.write_text(filled(page.read_text(), tables))
    for picture in PUBLISHED.glob("figures/*.png"):
        shutil.move(picture, ROOT / "docs" / "figures" / picture.name)


def seed_range(text):
    first, _, last = text.partition("-")
    if not (seeds := range(int(first), int(last or first) + 1)):
        raise ValueError
    return seeds


def setting(text):
    key, value = text.split("=", 1)
    try:
        return key, yaml.safe_load(re.sub(r"^(-?\d+)e(-\d+)$", r"\1.0e\2", value))  # YAML needs the point
    except yaml.YAMLError as error:
        raise ValueError from error


def options(arguments):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add, many = parser.add_argument, {"nargs": "+", "default": []}
    add("studies", nargs="*", metavar="STUDY", help="default: suite")
    add("--tasks", **many, help="only these; held-out tasks run only when they are named")
    add("--seeds", **many, type=seed_range, help="such as 0-4 7, in the place of the study's")
    add("--agents", nargs="+", default=[OURS], help=f"peers' names or `all`; default: {OURS}")
    add("--jobs", type=int, default=1, metavar="N", help="runs at once, each on one thread")
    add("--again", action="store_true", help="replace our rows that another commit made")
    add("--set", **many, action="append", type=setting, metavar="KEY=VALUE", help="a variant to compare")
    add("--out", type=Path, help="default: benchmarks/results, or runs/benchmarks for --set and score")
    add("--against", **many, type=Path, metavar="FOLDER", help="show another --out's rows beside these")
    add("--list", action="store_true", help="run nothing, and list the studies")
    add("--report", action="store_true", help="run nothing, and print the tables")
    add("--docs", action="store_true", help="write the published tables and figures into the docs")
    given = parser.parse_args(arguments)
    given.studies, given.set = given.studies or ["suite"], [dict(x) for x in given.set]
    given.seeds = [seed for seeds in given.seeds for seed in seeds]
    jobs = [job for name in given.studies if name in STUDIES for job, _ in STUDIES[name].cases]
    for kind, names, known in (
        ("study", given.studies, list(STUDIES)),
        ("task", given.tasks, [job.task for job in jobs]),
        ("agent", given.agents, [job.agent for job in jobs] + ["all"]),
    ):
        if unknown := [name for name in names if name not in known]:
            parser.error(f"there is no {kind} `{unknown[0]}`. Choose from: {'; '.join(dict.fromkeys(known))}")
    trial = given.set or not all(STUDIES[name].published for name in given.studies)
    given.out = (given.out or (SCRATCH if trial else PUBLISHED)).resolve()
    for wrong, message in (
        (given.jobs < 1, "--jobs must be at least 1"),
        (trial and given.out == PUBLISHED, "--set and score do not write the published rows. Change --out"),
        (given.docs and given.out != PUBLISHED, "--docs takes only the published rows"),
        (not all(map(Path.is_dir, given.against)), "--against needs the --out of an earlier command"),
        (
            given.set and not all(STUDIES[x].measure.startswith("protocol") for x in given.studies),
            "this study has fixed settings, so it takes no --set",
        ),
    ):
        if wrong:
            parser.error(message)
    return given


def main(arguments=None):
    given, failures = options(arguments), 0
    if given.list:
        return print(overview(given.out))
    if not given.report:
        if not (queue := queue_of(given)):
            raise Refusal("No job has both these --tasks and these --agents. Leave one out.")
        with tempfile.TemporaryDirectory() as copy:
            runner = Runner(given.out, given.again, copy)
            if store.DIRTY in runner.commit and given.out == PUBLISHED:
                raise Refusal("deep_hpmd/ or configs/ has uncommitted changes. Commit them, or give --out.")
            print(f"The learner is at {runner.commit}. Only --again replaces older rows.", flush=True)
            failures = runner.run(queue, given.jobs)
    for name in given.studies:
        show(name, given)
    if failures:
        raise Refusal(f"{failures} of the jobs failed. Where one had a row, the tables show that row.")
    if given.docs:
        publish(given.studies)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except Refusal as refusal:
        sys.exit(f"error: {refusal}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from here.")
