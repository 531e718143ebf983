"""A study's rows, grouped by case, and the cells of tables. A seed without a result is never passed over."""

import math
import statistics
from dataclasses import dataclass

from store import OURS, Job

NOT_RUN, FAILED = "not run", "failed"


def number(x):
    if math.isinf(x):
        return "never" if x > 0 else FAILED
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}"


def markdown(header, rows):
    names = list(header)
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (names, ["---"] * len(names), *rows))


@dataclass
class Case:
    """The seeds of one agent on one task. `measure` is always a function from a row to a number."""

    job: Job
    rows: dict  # by seed; None where it has not run

    @property
    def done(self):
        return [row for row in self.rows.values() if row and "error" not in row]

    def values(self, measure, worst=-math.inf):
        """A seed that failed counts as the worst."""
        return [worst if "error" in row else measure(row) for row in self.rows.values() if row]

    def median(self, measure, worst=-math.inf):
        return statistics.median(self.values(measure, worst))

    def each(self, measure):
        if not any(self.rows.values()):
            return NOT_RUN
        return "; ".join(
            NOT_RUN if row is None else FAILED if "error" in row else number(measure(row))
            for row in self.rows.values()
        )

    def middle(self, measure, worst=-math.inf):
        """The median, and of how many seeds if some have not run."""
        if not self.done:
            return FAILED if any(self.rows.values()) else NOT_RUN
        return number(self.median(measure, worst)) + self.shortfall()

    def shortfall(self):
        ran = sum(row is not None for row in self.rows.values())
        return f" ({ran} of {len(self.rows)} seeds)" * (ran < len(self.rows))

    def peak(self):
        return max((f"{row['megabytes']:,}" for row in self.done), key=lambda x: (len(x), x), default="")


class Results:
    """The planned jobs of a study, and any further seeds of them that were run."""

    def __init__(self, jobs, rows, out):
        self.out, self.figures, cases = out, [], {}
        for job in jobs:
            cases.setdefault(job.case, Case(job, {})).rows[job.seed] = None
        for row in rows.values():
            if case := cases.get(Job.of(row).case):
                case.rows = dict(sorted((case.rows | {row["seed"]: row}).items()))
        self.cases = list(cases.values())

    def by_task(self):
        tasks = {}
        for case in self.cases:
            tasks.setdefault(case.job.task, []).append(case)
        return tasks

    def timed(self, case):
        """The case with only the seeds whose seconds compare with ours, which are those of one processor."""
        ours = {row["processor"] for x in self.cases if x.job.agent == OURS for row in x.done}
        rows = {seed: row if row and ours == {row["processor"]} else None for seed, row in case.rows.items()}
        return Case(case.job, rows)

    def seconds(self, case, measure):
        if case.job.agent == OURS or not case.done:
            return case.middle(measure, math.inf)
        timed = self.timed(case)
        return timed.middle(measure, math.inf) if timed.done else "not timed here"

    def figure(self, name):
        """Where a figure of this study is, or is to be written."""
        self.figures.append(self.out / "figures" / f"{name}.png")
        return self.figures[-1]

    def stamp(self):
        """Our commit and processors. The days include those on which the peers were timed."""
        rows = [row for case in self.cases for row in case.rows.values()]
        ours = [row for row in rows if row and row["agent"] == OURS]
        timed = [row for case in self.cases for row in self.timed(case).done]
        commits, processors = (sorted({row[key] for row in ours}) for key in ("commit", "processor"))
        days = sorted({row["date"][:10] for row in ours + timed})
        when = " to ".join(dict.fromkeys(days[:1] + days[-1:]))
        text = f"Commit {', '.join(commits)}, {when}, on {' and '.join(processors)}."
        return text + f" Not run: {rows.count(None)} of the study's {len(rows)} jobs." * (None in rows)
