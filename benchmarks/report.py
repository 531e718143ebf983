"""The tables and figures of versus.py, from its results."""

import math

import figures
import numpy as np
import protocol
from figures import markdown, spread
from protocol import OURS, REAL, TASKS

COLOURS = {OURS: "C0", "PPO": "C1", "DQN": "C2", "SAC": "C3"}
FRONT = {OURS: {"lw": 1.4, "zorder": 4}}


def each(values):
    return "; ".join(spread(np.array([value])) for value in values)


def last(results, column=2):
    """Each run's final steps (column 0), seconds (1) or return (2)."""
    return np.array([result["curve"][-1][column] for result in results])


def peak(results):
    return max(result["megabytes"] for result in results)


def to_solve(task, results):
    """Steps and seconds [2, seeds]."""
    return np.array([protocol.to_solve(TASKS[task], result["curve"]) for result in results]).T


def versus(runs, folder):
    """runs[task][agent] holds the result of each seed."""
    solving = {task: agents for task, agents in runs.items() if TASKS[task].threshold is not None}
    scoring = {task: agents for task, agents in runs.items() if task not in solving and task not in REAL}
    tables = {}
    if solving:
        tables |= {"headline": _headline(solving), "solved": _solved(solving)}
        if compared := {task: agents for task, agents in solving.items() if len(agents) > 1}:
            _curves(compared, folder, "versus")
    if scoring:
        tables["returns"] = _returns(scoring)
        _returns_figure(scoring, folder)
    if real := {task: runs[task] for task in REAL if task in runs}:
        tables["real"] = _returns(real)
    return tables


def _headline(runs):
    rows = []
    for task, agents in runs.items():
        medians = {agent: np.median(to_solve(task, results), 1) for agent, results in agents.items()}
        peers = [agent for agent in agents if agent != OURS]
        if not peers:
            continue
        (steps, seconds), finals = medians[OURS], last(agents[OURS])
        frugal, fast = (min(peers, key=lambda peer, i=i, m=medians: m[peer][i]) for i in range(2))
        fewer, ratio = medians[frugal][0] / steps, seconds / medians[fast][1]
        against = [f"{fewer:.1f} times fewer than {frugal}", each([seconds]), f"{ratio:.2f} of {fast}'s"]
        passed = f"{(finals >= TASKS[task].threshold).sum()} of {len(finals)}"
        rows.append([task, each([steps]), *(against if steps < math.inf else [""] * 3), passed])
    header = ["task", "steps", "against the most frugal peer", "seconds", "against the fastest peer"]
    return markdown([*header, "solved at the end"], rows)


def _solved(runs):
    rows = []
    for task, agents in runs.items():
        for i, (agent, results) in enumerate(agents.items()):
            steps, seconds = to_solve(task, results)
            name = "" if i else f"{task}: {TASKS[task].threshold} by {TASKS[task].steps:,}"
            cells = [each(steps), spread(steps), spread(seconds), each(last(results)), peak(results)]
            rows.append([name, agent, *cells])
    header = ["task: aim", "agent", "steps to solved, by seed", "median (range)", "seconds to solved"]
    return markdown([*header, "last return, by seed", "peak MB"], rows)


def _returns(runs):
    rows = []
    for task, agents in runs.items():
        for i, (agent, results) in enumerate(agents.items()):
            name = "" if i else f"{task}: {TASKS[task].goal or 'the return'} at {TASKS[task].steps:,}"
            late = [np.mean([row[2] for row in result["curve"][-5:]]) for result in results]
            cells = [
                each(last(results)),
                each([np.median(last(results))]),
                each(late),
                spread(last(results, 1)),
            ]
            rows.append([name, agent, *cells, peak(results)])
    header = [
        "task: aim",
        "agent",
        "return, by seed",
        "median",
        "last five evaluations",
        "seconds",
        "peak MB",
    ]
    return markdown(header, rows)


def _returns_figure(runs, folder):
    """Every seed of ours, against steps."""
    columns = min(len(runs), 4)
    figure, axes = figures.panels(-(-len(runs) // columns), columns)
    for panel, (task, agents) in zip(axes.flat, runs.items(), strict=False):
        for result in agents[OURS]:
            panel.plot(*np.array(result["curve"])[:, ::2].T, color=COLOURS[OURS])
        if TASKS[task].goal:
            panel.axhline(TASKS[task].goal, color="k", lw=0.8, ls=":")
        panel.set(title=task, xlabel="environment steps")
    for panel in axes.flat[len(runs) :]:
        panel.set_visible(False)
    figures.save(figure, folder, "versus_returns")


def _curves(runs, folder, name):
    """Every seed, against steps and against seconds."""
    figure, axes = figures.panels(2, len(runs), sharey="col")
    for column, (task, agents) in zip(axes.T, runs.items(), strict=True):
        threshold = TASKS[task].threshold
        for axis, (panel, label) in enumerate(zip(column, ("environment steps", "seconds"), strict=True)):
            for agent, results in agents.items():
                # The peers' long curves swing across the whole panel, and would hide ours.
                style = {"color": COLOURS[agent]} | FRONT.get(agent, {"lw": 0.7, "alpha": 0.45})
                for seed, result in enumerate(results):
                    curve = np.array(result["curve"])
                    panel.plot(curve[:, axis], curve[:, 2], label=None if seed else agent, **style)
            panel.set_xlabel(label)
            panel.set_xscale("log")
            panel.axhline(threshold, color="k", lw=0.8, ls=":")
        column[0].set_title(task)
    axes[0, 0].set_ylabel("return")
    axes[1, 0].set_ylabel("return")
    lines = {line.get_label(): line for panel in axes[0] for line in panel.get_legend_handles_labels()[0]}
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=len(lines), frameon=False)
    figures.save(figure, folder, name)
