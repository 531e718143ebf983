"""Tables from the cases of a study, by the names of their marks in the docs."""

import math
import re

import figures
import numpy as np
import protocol
from store import OURS
from tables import NOT_RUN, by_task, markdown, number
from tasks import CLASSIC, TASKS

RESAMPLES = 2000


def final(row):
    return row["curve"][-1][2]


def duration(row):
    return row["curve"][-1][1]


def steps_to_solve(row):
    return protocol.solved(TASKS[row["task"]], row["curve"])[0]


def seconds_to_solve(row):
    return protocol.solved(TASKS[row["task"]], row["curve"])[1]


def score(row):
    """The mean of a run's evaluations, so that it gains by learning early and by staying there."""
    return TASKS[row["task"]].scaled(np.array(row["curve"])[:, 2]).clip(0, 1).mean()


def steady(cases):
    """A peer is left out, as it stops once it has solved a task."""
    if any(case.job.agent != OURS or TASKS[case.job.task].random is None for case in cases):
        return ""
    runs = [x for c in cases for x in c.values(lambda r: protocol.steady(TASKS[r["task"]], r["curve"]), 0)]
    return f"{sum(runs)} of {len(runs)}"


def listing(tasks, title, header, cells):
    """A line for each case. `cells` takes it and the first of its task."""
    rows = []
    for task, cases in tasks.items():
        for case in cases:
            peak = max((row["megabytes"] for row in case.done), default=0)
            first = [title.format(task, TASKS[task]) if case is cases[0] else "", case.name, len(case.rows)]
            rows.append([*first, *cells(case, cases[0]), f"{peak:,}"])
    return markdown(["task", "agent", "seeds", *header, "peak MB"], rows) if rows else ""


def solving(case, ours):
    return case.both(steps_to_solve, math.inf), case.seconds(seconds_to_solve, ours)


def thresholds(tasks):
    header = "steps to solved", "seconds to solved", "last return", "steady"
    return listing(tasks, "{} to {.threshold:,}", header, lambda x, y: (*solving(x, y), *ending(x)))


def ending(case):
    return case.both(final), steady([case])


def returns(tasks):
    header = "return", "steady", "seconds"
    return listing(tasks, "{} at {.steps:,}", header, lambda x, y: (*ending(x), x.seconds(duration, y)))


def headline(tasks):
    rows = []
    for task, (ours, *peers) in tasks.items():
        frugal, quick = (
            min(peers, key=lambda case, x=x: case.median(x, math.inf), default=None)
            for x in (steps_to_solve, seconds_to_solve)
        )
        steps = f"{frugal.middle(steps_to_solve, math.inf)} ({frugal.name})" if peers else NOT_RUN
        seconds = f"{quick.seconds(seconds_to_solve, ours)} ({quick.name})" if peers else NOT_RUN
        own_steps, own_seconds = solving(ours, ours)
        rows.append([task, own_steps, steps, own_seconds, seconds])
    header = ["steps: median; worst seed", "fewest steps of a peer", "seconds", "fewest seconds of a peer"]
    return markdown(["task", *header], rows)


def suite(cases):
    tasks = by_task(cases)
    classic = {task: x for task, x in tasks.items() if task in CLASSIC}
    fixed = {task: x for task, x in tasks.items() if TASKS[task].threshold is None}
    lacking = ", ".join(dict.fromkeys(case.job.task for case in cases if case.job.task not in tasks))
    return {
        "headline": headline(classic) * bool(classic and not any(case.job.settings for case in cases)),
        "classic": thresholds(classic),
        "thresholds": thresholds({task: x for task, x in tasks.items() if task not in classic | fixed}),
        "returns": returns(fixed) + f"\n\nNot run: {lacking}." * bool(lacking),
    }


def versus(cases, folder):
    """Every seed of the classic tasks, against steps and against seconds."""
    tasks = {task: x for task, x in by_task(cases).items() if task in CLASSIC}
    peers = list(dict.fromkeys(case.name for x in tasks.values() for case in x if case.name != OURS))
    (figure, axes), lines = figures.panels(2, max(len(tasks), 1), sharey="col"), {}
    for column, (task, own) in zip(axes.T, tasks.items(), strict=False):
        for axis, (panel, label) in enumerate(zip(column, ("environment steps", "seconds"), strict=True)):
            for name, curve in ((case.name, np.array(row["curve"])) for case in own for row in case.done):
                # The peers' long curves swing across the whole panel, and would hide ours.
                faint = {"color": f"C{peers.index(name)}", "lw": 0.7, "alpha": 0.6} if name in peers else {}
                style = faint or {"color": "k", "lw": 1.2, "zorder": 4}
                (lines[name],) = panel.plot(curve[:, axis], curve[:, 2], **style)
            panel.set(xlabel=label, xscale="log", ylabel="return", title=task * (not axis))
            panel.xaxis.set_minor_formatter("")
            panel.axhline(TASKS[task].threshold, color="k", lw=0.8, ls=":")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=6, frameon=False)
    figures.save(figure, folder, "versus")


def real(cases):
    return {"real": returns(by_task(cases))}


def ten_minutes(cases):
    def cells(case, ours):
        return case.both(final), case.seconds(lambda row: row["curve"][-1][0], ours)

    return {"ten-minutes": listing(by_task(cases), "{}", ("return", "steps"), cells)}


def grid(cases, cell):
    """The tasks down and the variants across. Gives the variants' cases too."""
    tasks, variants = by_task(cases), {}
    for case in (case for own in tasks.values() for case in own):
        variants.setdefault(case.name, {})[case.job.task] = case
    rows = [
        [task + (f" at {own[0].job.steps:,}" if own[0].job.steps else "")]
        + [cell(x[task]) if task in x else NOT_RUN for x in variants.values()]
        for task, own in tasks.items()
    ]
    return rows, variants


def effort(cases):
    for case in cases:  # the budget follows from the effort
        case.name = re.sub(r" steps=\d+", "", case.name)
    rows, variants = grid(cases, lambda case: "{} in {} s".format(*solving(case, case)))
    return {"effort": markdown(["task", *variants], rows)}


def scores(name, cases):
    """The last lines are over the tasks that every variant has run."""
    rows, variants = grid(cases, lambda case: case.both(lambda row: round(score(row), 2), 0))
    shared = [task for task in by_task(cases) if all(task in x for x in variants.values())]
    totals, draws = [], np.random.default_rng(0)
    for own in ([x[task] for task in shared] for x in variants.values() if shared):
        seeds = [np.array(case.values(score, 0)) for case in own]
        resampled = np.mean([draws.choice(x, (RESAMPLES, len(x))).mean(1) for x in seeds], 0)
        mean = f"{np.mean([x.mean() for x in seeds]):.2f}"
        if min(map(len, seeds)) > 1:
            mean += " ({:.2f} to {:.2f})".format(*np.quantile(resampled, (0.025, 0.975)))
        seconds = number(sum(case.median(duration, 0) for case in own))
        totals.append([mean, f"{np.mean([x.min() for x in seeds]):.2f}", steady(own), seconds])
    titles = "**mean**", "**mean of the worst seeds**", "**steady**", "**seconds for a seed of each**"
    return {name: markdown(["task", *variants], [*rows, *zip(titles, *totals, strict=True)])}


def printed(cases):
    """The tables that a script has marked, or else its one table, which is that of `latency`."""
    text = "".join(row["output"] for case in cases for row in case.done)
    return dict(re.findall(r"(?s)<!-- ([\w-]+) -->\n(.*?)\n<!-- end -->", text)) or {"latency": text}
