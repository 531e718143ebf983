"""A study's rows, grouped by case, and the cells of tables. A seed that failed counts as the worst."""

import math
import statistics
from dataclasses import dataclass

from store import OURS, Job

NOT_RUN, FAILED = "not run", "failed"
ELSEWHERE = "†"


def number(x):
    if math.isinf(x):
        return "never" if x > 0 else FAILED
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}"


def markdown(header, rows):
    lines = list(header), ["---"] * len(list(header)), *rows
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    return text + f"\n\n{ELSEWHERE} Some seeds were timed on another processor than ours." * (
        ELSEWHERE in text
    )


@dataclass
class Case:
    """The seeds of one agent on one task. `measure` is a function from a row to a number."""

    job: Job
    rows: list
    name: str

    @property
    def done(self):
        return [row for row in self.rows if "error" not in row]

    def values(self, measure, worst=-math.inf):
        return [worst if "error" in row else measure(row) for row in self.rows]

    def median(self, measure, worst=-math.inf):
        return statistics.median(self.values(measure, worst))

    def middle(self, measure, worst=-math.inf):
        return number(self.median(measure, worst)) if self.done else FAILED if self.rows else NOT_RUN

    def both(self, measure, worst=-math.inf):
        """The median and the worst seed, which is the one nearest to `worst`."""
        if not self.done:
            return self.middle(measure)
        last = (max if worst > 0 else min)(self.values(measure, worst))
        return f"{self.middle(measure, worst)}; {FAILED if self.done != self.rows else number(last)}"

    def each(self, measure):
        return "; ".join(FAILED if "error" in row else number(measure(row)) for row in self.rows) or NOT_RUN

    def seconds(self, measure, beside):
        """Marked if it is compared with a case that had another processor."""
        mixed = self is not beside and len({row["processor"] for row in self.done + beside.done}) > 1
        return self.middle(measure, math.inf) + ELSEWHERE * (mixed and bool(self.done))


def cases_of(jobs, rows, source=None):
    """A case for each job, with all of its seeds among the rows."""
    cases = {job.case: Case(job, [], job.name + f" in {source}" * bool(source)) for job in jobs}
    for row in sorted(rows, key=lambda row: row["seed"]):
        if case := cases.get(Job.of(row).case):
            case.rows.append(row)
    return list(cases.values())


def by_task(cases):
    """Those that have run, ours first."""
    tasks = {case.job.task: [] for case in cases}
    for case in sorted(cases, key=lambda case: case.job.agent != OURS):
        tasks[case.job.task] += [case] * bool(case.rows)
    return {task: ran for task, ran in tasks.items() if ran}
