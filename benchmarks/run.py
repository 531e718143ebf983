"""Measure the figures of the docs, and write their tables.

python benchmarks/run.py --list                    the studies, how far each has run, and what it costs
python benchmarks/run.py --jobs 2 --docs           everything, into benchmarks/results and the docs
python benchmarks/run.py real --tasks Reach --agents deep-hpmd --seeds 0 1 --out runs/mine
python benchmarks/run.py classic --report          only the tables, from the rows that there are

Jobs go seed by seed, each in a process of its own. A stopped command goes on where it was, and commands that
run at once share the work.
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
from dataclasses import asdict
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))  # this tree, wherever the package is installed

import store
from filelock import Timeout
from store import OURS, ROOT, Job, Refusal
from studies import STUDIES, jobs
from tables import Results

HERE = Path(__file__).resolve().parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Runner:
    def __init__(self, out, again=False):
        self.out, self.again, self.commit = out.resolve(), again, store.learner_commit()
        self.stopped, self.running, self.failures = threading.Event(), set(), 0
        store.check_publishable(self.commit, out)

    def run(self, queue, at_once):
        """`queue` has names of studies and their jobs. Those that need an idle machine come last, alone."""
        for alone, workers in ((False, at_once), (True, 1)):
            with ThreadPoolExecutor(workers) as pool:
                try:
                    list(
                        pool.map(lambda x: self.take(*x), [x for x in queue if STUDIES[x[0]].alone == alone])
                    )
                except BaseException:
                    self.stopped.set()
                    for process in list(self.running):
                        os.killpg(process.pid, signal.SIGKILL)
                    raise

    def take(self, name, job):
        """Run the job, unless it is done or another command has it."""
        study, path = STUDIES[name], self.out / f"{name}.jsonl"
        title = " ".join(filter(None, (f"{name}:", job.task, job.agent, job.label, f"seed {job.seed}")))
        try:
            claim = store.lock(str(path), job.key).acquire(blocking=False)
        except Timeout:
            return
        with claim:
            done = not self.again and store.is_current(
                store.read(path).get(job.key), self.commit, study.timed
            )
            if done or self.stopped.is_set():
                return
            if missing := study.missing(job):
                return print(
                    f"{title}: not run, because {' and '.join(missing)} is not installed", flush=True
                )
            self.check_unchanged()
            started, result = time.monotonic(), self.measure(study, job)
            if self.stopped.is_set():
                return
            self.check_unchanged()
            stamp = {
                "commit": self.commit,
                "processor": store.processor(),
                "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="minutes"),
                "load": round(os.getloadavg()[0], 1),
                "wall_seconds": round(time.monotonic() - started),
            }
            store.write(path, asdict(job) | stamp | result)
        self.failures += "error" in result
        outcome = f"FAILED: {result['error']}" if "error" in result else result.get("curve", ["done"])[-1]
        print(f"{title}: {outcome} in {stamp['wall_seconds']} s", flush=True)

    def check_unchanged(self):
        if store.learner_commit() != self.commit:
            raise Refusal("The learner changed during the run. Run from a worktree that nobody edits.")

    def measure(self, study, job):
        # This tree comes first, so that the stamp is that of the code, wherever the package is installed.
        paths = os.pathsep.join(filter(None, (str(ROOT), os.environ.get("PYTHONPATH"))))
        variables = os.environ | ONE_THREAD | {"PYTHONPATH": paths, "FIGURES": str(self.out / "figures")}
        with tempfile.TemporaryDirectory() as folder:
            found, log = Path(folder, "found.json"), Path(folder, "log.txt")
            with log.open("w") as output:
                process = subprocess.Popen(
                    [sys.executable, HERE / "worker.py", study.measure, job.key, found],
                    cwd=folder,
                    env=variables | {"TMPDIR": folder, "LOCKS": tempfile.gettempdir()},
                    stdout=output,
                    stderr=subprocess.STDOUT,
                    process_group=0,
                )
            self.running.add(process)
            status = process.wait()
            self.running.discard(process)
            if found.exists():
                return json.loads(found.read_text())
            lines = log.read_text().splitlines()
            if not self.stopped.is_set():
                print(*lines[-25:], sep="\n", file=sys.stderr)
            last = re.sub(r"(?<![\w.])/\S+/", "", lines[-1]) if lines and status > 0 else f"status {status}"
            return {"error": last[:300], "versions": {}}


def results_of(name, out, commit):
    """With the cases that the study borrows, and those that it has added."""
    study, rows = STUDIES[name], store.read(out / f"{name}.jsonl")
    lent, cases = store.read(out / "classic.jsonl"), {job.case for job, _ in study.borrowed}
    rows = store.of_one_commit(rows | {key: x for key, x in lent.items() if Job.of(x).case in cases}, commit)
    planned, more = study.borrowed + study.cases, []
    while added := study.more(results := Results(jobs(planned + more), rows, out)):
        more += added
    return results, more


def queue_of(given, commit):
    """Seed by seed, so that a partial run has every case equally often."""
    queue = []
    for name in given.studies:
        own = jobs(STUDIES[name].cases + results_of(name, given.out, commit)[1], given.seeds)
        first = min(job.seed for job in own)
        for job in own:
            named = job.task in (given.tasks or [job.task]) and job.agent in (given.agents or [job.agent])
            if named and set(given.where) <= set(job.label.split()):
                queue.append((job.seed - first, name, job))
    return [(name, job) for _, name, job in sorted(queue, key=lambda x: x[0])]


def report(name, out, commit):
    """The study's tables by name, each with its stamp. Its figures go to out/figures."""
    study, (results, _) = STUDIES[name], results_of(name, out, commit)
    own = {job.case for job, _ in study.cases if job.agent == OURS}
    if not any(any(case.rows.values()) for case in results.cases if case.job.case in own):
        print(f"\n## {name}\n\nNot run.")
        return {}, []
    tables = {key: f"{text}\n\n{results.stamp()}" for key, text in study.report(results).items()}
    for key, text in tables.items():
        print(f"\n## {name}: {key}\n\n{text}")
    return tables, results.figures


def filled(page, tables):
    """The page with each table between its marks, <!-- name --> and <!-- end -->."""
    marked = re.compile(r"(?s)<!-- (?!end )([\w-]+) -->.*?<!-- end -->")
    return marked.sub(
        lambda x: f"<!-- {x[1]} -->\n{tables[x[1]]}\n<!-- end -->" if x[1] in tables else x[0], page
    )


def publish(tables, figures):
    if any(store.DIRTY in text for text in tables.values()):
        raise Refusal(
            "These rows are of uncommitted code, so they stay out of the docs. Commit, and run again."
        )
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        page.write_text(filled(page.read_text(), tables))
    for path in filter(Path.exists, figures):  # a clone has the rows of a script, and not its pictures
        shutil.copy(path, ROOT / "docs" / "figures")


def overview(names, out):
    commit = store.learner_commit()
    print(f"{'study':14}{'done':>10}{'core-min':>10}  at commit {commit}")
    for name in names:
        study, rows = STUDIES[name], store.read(out / f"{name}.jsonl")
        planned = jobs(study.cases)
        done = sum(store.is_current(rows.get(job.key), commit, study.timed) for job in planned)
        print(f"{name:14}{f'{done}/{len(planned)}':>10}{study.minutes:>10}  {study.title}")


def options(arguments):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="default: all")
    parser.add_argument("--tasks", nargs="+", help="run only these")
    parser.add_argument("--agents", nargs="+", help=f"run only these; ours is {OURS}")
    parser.add_argument("--where", nargs="+", default=[], metavar="KEY=VALUE", help="run only these settings")
    parser.add_argument("--seeds", nargs="+", type=int, help="in the place of the study's")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="processes at once")
    parser.add_argument("--out", type=Path, default=HERE / "results", help="default: benchmarks/results")
    parser.add_argument("--again", action="store_true", help="also run the jobs that are done")
    parser.add_argument("--list", action="store_true", help="run nothing, and list the studies")
    parser.add_argument("--report", action="store_true", help="run nothing, and print the tables")
    parser.add_argument("--commit", help="--report: leave out our rows from any other")
    parser.add_argument("--docs", action="store_true", help="write the tables and figures into the docs")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.studies if name not in STUDIES]:
        parser.error(f"there is no study `{unknown[0]}`. Choose from: {', '.join(STUDIES)}")
    if given.jobs < 1:
        parser.error("--jobs must be at least 1")
    given.studies = given.studies or list(STUDIES)
    for flag, names in (("task", given.tasks), ("agent", given.agents)):
        known = dict.fromkeys(getattr(job, flag) for x in given.studies for job in jobs(STUDIES[x].cases))
        if unknown := [name for name in names or [] if name not in known]:
            parser.error(f"these studies have no {flag} `{unknown[0]}`. Choose from: {'; '.join(known)}")
    return given


def main(arguments=None):
    given, status = options(arguments), 0
    if given.list:
        return overview(given.studies, given.out)
    if not given.report:
        runner = Runner(given.out, given.again)
        if not (queue := queue_of(given, runner.commit)):
            raise Refusal("No job has all of these --tasks, --agents and --where. Leave one out.")
        taken = []
        while queue:
            runner.run(queue, given.jobs)
            taken += queue
            queue = [x for x in queue_of(given, runner.commit) if x not in taken]
        given.commit, status = runner.commit, int(runner.failures > 0)
    for name in given.studies:
        try:
            tables, figures = report(name, given.out, given.commit)
            if given.docs:
                publish(tables, figures)
        except Refusal as refusal:
            print(f"error: {name}: {refusal}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main())
    except Refusal as refusal:
        sys.exit(f"error: {refusal}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from here.")
