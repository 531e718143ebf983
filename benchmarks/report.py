"""The tables and figures of the studies that follow the protocol."""

import math

import figures
import numpy as np
from peers import PEERS
from protocol import TASKS, to_solve
from store import OURS
from tables import NOT_RUN, markdown, number

AGENTS = list(dict.fromkeys([OURS, *(agent for peers in PEERS.values() for agent in peers)]))
PUBLISHED_DRQ = {48_000: 360, 96_000: 759}
PIXEL_REPEAT = 8


def final(row):
    return row["curve"][-1][2]


def late(row):
    return np.mean([point[2] for point in row["curve"][-5:]])


def duration(row):
    return row["curve"][-1][1]


def _solving(row):
    return to_solve(TASKS[row["task"]]._replace(every=row["every"]), row["curve"])


def steps_to_solve(row):
    return _solving(row)[0]


def seconds_to_solve(row):
    return _solving(row)[1]


def return_at(steps):
    """That of the last evaluation up to then."""
    return lambda row: [score for taken, _, score in row["curve"] if taken <= steps][-1]


def name(case):
    return f"{case.job.agent} `{case.job.label}`" if case.job.settings else case.job.agent


def solved(results, tasks):
    rows = []
    for task, cases in tasks.items():
        for i, case in enumerate(cases):
            title = "" if i else f"{task}: {TASKS[task].threshold} by {TASKS[task].steps:,}"
            steps = case.each(steps_to_solve), case.middle(steps_to_solve, math.inf)
            seconds = results.seconds(case, seconds_to_solve)
            rows.append([title, name(case), *steps, seconds, case.each(final), case.peak()])
    header = ["task: aim", "agent", "steps to solved, by seed", "median", "median seconds"]
    return markdown([*header, "last return, by seed", "peak MB"], rows)


def returns(results, tasks):
    rows = []
    for task, cases in tasks.items():
        for i, case in enumerate(cases):
            title = "" if i else f"{task}: {TASKS[task].goal or 'the return'} at {TASKS[task].steps:,}"
            cells = case.each(final), case.middle(final), case.each(late), results.seconds(case, duration)
            rows.append([title, name(case), *cells, case.peak()])
    header = ["task: aim", "agent", "return, by seed", "median", "mean of the last five evaluations"]
    return markdown([*header, "median seconds", "peak MB"], rows)


def real(results):
    return {"real": returns(results, results.by_task())}


def invaders(results):
    return {"invaders": returns(results, results.by_task())}


def changes(results):
    return {"changes": solved(results, results.by_task())}


def pixels(results):
    (case,), rows = results.cases, []
    for frames, published in PUBLISHED_DRQ.items():
        read = return_at(frames // PIXEL_REPEAT)
        rows.append([f"{frames:,}", case.each(read), case.middle(read), published])
    cost = f"Seconds of a run, by seed: {case.each(duration)}. Peak MB: {case.peak() or NOT_RUN}."
    return {
        "pixels": markdown(["frames", "return, by seed", "median", "DrQ, published"], rows) + f"\n\n{cost}"
    }


def history(results):
    rows = []
    for case in results.cases:
        steps, seconds = (case.middle(x, math.inf) for x in (steps_to_solve, seconds_to_solve))
        ratio = _ratio(case, results.cases[0], steps_to_solve)
        rows.append([f"`{case.job.label}`", case.each(steps_to_solve), steps, ratio, seconds])
    header = ["Pendulum", "steps to solved, by seed", "median", "over the first row's", "median seconds"]
    return {"history": markdown(header, rows)}


def _ratio(case, other, measure):
    """Of the medians."""
    if not (case.done and other.done):
        return NOT_RUN
    above, below = case.median(measure, math.inf), other.median(measure, math.inf)
    return "unsolved" if math.inf in (above, below) else number(above / below)


def classic(results):
    tasks = results.by_task()
    _curves(tasks, results)
    tables = {"headline": _headline(results), "solved": solved(results, tasks)}
    return tables | {"rltools": _compiled(results)}


def _headline(results):
    """A ratio is to the best of the peers that have run, so it says when some have not."""

    def against(ours, peers, measure, planned):
        ran = [case for case in peers if case.done]
        if not (ran and ours.done):
            return NOT_RUN
        best = min(ran, key=lambda case: case.median(measure, math.inf))
        missing = f"; {planned - len(ran)} of {planned} peers not run" * (len(ran) < planned)
        return f"{_ratio(ours, best, measure)} of {best.job.agent}'s{best.shortfall()}{missing}"

    rows = []
    for task, (ours, *peers) in results.by_task().items():
        python = [case for case in peers if not case.job.agent.startswith("RLtools")]
        baselines = [case for case in peers if case.job.agent.startswith("SB3")]
        passed = sum(final(row) >= TASKS[task].threshold for row in ours.done)
        rows.append(
            [
                task,
                ours.middle(steps_to_solve, math.inf),
                against(ours, baselines, steps_to_solve, len(baselines)),
                against(ours, peers, steps_to_solve, len(peers)),
                ours.middle(seconds_to_solve, math.inf),
                against(ours, filter(results.timed_alike, python), seconds_to_solve, len(python)),
                f"{passed} of {len(ours.values(final))}" if ours.done else NOT_RUN,
            ]
        )
    header = ["task", "steps", "against Stable-Baselines3", "against the most frugal peer", "seconds"]
    return markdown([*header, "against the fastest Python or JAX peer", "solved at the end"], rows)


def _compiled(results):
    def in_all(row):
        return seconds_to_solve(row) + row.get("compile_seconds", 0)

    rows = []
    for task, (ours, *peers) in results.by_task().items():
        for peer in (case for case in peers if case.job.agent.startswith("RLtools")):
            cells = [
                (results.seconds(peer, x), _ratio(ours, peer, x) if results.timed_alike(peer) else NOT_RUN)
                for x in (seconds_to_solve, in_all)
            ]
            rows.append([task, ours.middle(seconds_to_solve, math.inf), *cells[0], *cells[1]])
    header = [
        "task",
        "our seconds",
        "RLtools' seconds",
        "ours over them",
        "with its compiler's",
        "ours over them",
    ]
    return markdown(header, rows)


def colour(agent):
    return "k" if agent == OURS else f"C{AGENTS.index(agent) - 1}"


def legend(figure):
    lines = {x.get_label(): x for panel in figure.axes for x in panel.get_legend_handles_labels()[0]}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(len(lines), 6), frameon=False)


def _curves(tasks, results):
    """Every seed, against steps and against seconds."""
    figure, axes = figures.panels(2, len(tasks), sharey="col")
    for column, (task, cases) in zip(axes.T, tasks.items(), strict=True):
        for axis, (panel, label) in enumerate(zip(column, ("environment steps", "seconds"), strict=True)):
            for case in (x for x in cases if not axis or results.timed_alike(x)):
                agent = case.job.agent
                # The peers' long curves swing across the whole panel, and would hide ours.
                style = {"lw": 1.2, "zorder": 4} if agent == OURS else {"lw": 0.7, "alpha": 0.6}
                for row in case.done:
                    curve = np.array(row["curve"], float)
                    panel.plot(curve[:, axis], curve[:, 2], label=agent, color=colour(agent), **style)
            panel.set(xlabel=label, xscale="log" if panel.has_data() else "linear")
            panel.axhline(TASKS[task].threshold, color="k", lw=0.8, ls=":")
        column[0].set_title(task)
    for panel in axes[:, 0]:
        panel.set_ylabel("return")
    legend(figure)
    save(figure, results, "versus")


def save(figure, results, name):
    figures.save(figure, results.figure(name).parent, name)


def suite(results):
    tasks = results.by_task()
    scoring = {task: cases for task, cases in tasks.items() if TASKS[task].threshold is None}
    solving = {task: cases for task, cases in tasks.items() if task not in scoring}
    _returns_figure(scoring, results)
    return {"thresholds": solved(results, solving), "returns": returns(results, scoring)}


def _returns_figure(tasks, results):
    """Every seed of ours, against steps."""
    figure, axes = figures.panels(-(-len(tasks) // 4), 4)
    for panel, (task, (ours, *_)) in zip(axes.flat, tasks.items(), strict=False):
        for row in ours.done:
            panel.plot(*np.array(row["curve"])[:, ::2].T, color="C0")
        panel.axhline(TASKS[task].goal, color="k", lw=0.8, ls=":")
        panel.set(title=task, xlabel="environment steps")
    save(figure, results, "versus_returns")
