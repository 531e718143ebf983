"""The tables and figures of versus.py, from its results."""

import math

import figures
import numpy as np
from figures import markdown, spread
from protocol import OURS, TASKS, solved
from studies import area

GENERAL = f"{OURS}, general defaults"
COLOURS = {OURS: "C0", GENERAL: "C9", "PPO": "C1", "DQN": "C2", "SAC": "C3"}
FRONT = {OURS: {"lw": 1.4, "zorder": 4}, GENERAL: {"lw": 0.9, "zorder": 3}}


def each(values):
    return "; ".join(spread(np.array([value])) for value in values)


def last(results, column=2):
    """Each run's final steps (column 0), seconds (1) or return (2)."""
    return np.array([result["curve"][-1][column] for result in results])


def peak(results):
    return max(result["megabytes"] for result in results)


def to_solve(task, results):
    """Steps and seconds [2, seeds]."""
    return np.array([solved(result["curve"], TASKS[task].threshold) for result in results]).T


def versus(runs, folder):
    """runs[task][agent] holds the result of each seed."""
    solving = {task: agents for task, agents in runs.items() if TASKS[task].threshold is not None}
    scoring = {task: agents for task, agents in runs.items() if task not in solving}
    tables = {}
    if solving:
        tables |= {"headline": _headline(solving), "solved": _solved(solving)}
        _curves(solving, folder, "versus")
    if scoring:
        tables["returns"] = _returns(scoring)
        _curves(scoring, folder, "versus_returns")
    return tables


def _headline(runs):
    rows = []
    for task, agents in runs.items():
        medians = {agent: np.median(to_solve(task, results), 1) for agent, results in agents.items()}
        peers = [agent for agent in agents if agent not in (OURS, GENERAL)]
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
            name = "" if i else f"{task}, {TASKS[task].threshold}"
            cells = [each(steps), spread(steps), spread(seconds), each(last(results)), peak(results)]
            rows.append([name, agent, *cells])
    header = ["task, threshold", "agent", "steps to solved, by seed", "median (range)", "seconds to solved"]
    return markdown([*header, "last return, by seed", "peak MB"], rows)


def _returns(runs):
    rows = []
    for task, agents in runs.items():
        for i, (agent, results) in enumerate(agents.items()):
            name = "" if i else f"{task}, {TASKS[task].steps:,}"
            cells = [each(last(results)), spread(last(results)), spread(last(results, 1)), peak(results)]
            rows.append([name, agent, *cells])
    return markdown(["task, steps", "agent", "return, by seed", "median (range)", "seconds", "peak MB"], rows)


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
            if threshold is not None or (axis and agents.keys() - {OURS, GENERAL}):
                panel.set_xscale("log")
            if threshold is not None:
                panel.axhline(threshold, color="k", lw=0.8, ls=":")
        column[0].set_title(task)
    axes[0, 0].set_ylabel("return")
    axes[1, 0].set_ylabel("return")
    lines = {line.get_label(): line for panel in axes[0] for line in panel.get_legend_handles_labels()[0]}
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=len(lines), frameon=False)
    figures.save(figure, folder, name)


def depth(found, folder):
    """found[task][h] holds the step size and the result of each seed."""
    if not found:
        return {}
    figure, axes = figures.panels(2, len(found), sharey="col")
    rows = []
    for column, (task, depths) in zip(axes.T, found.items(), strict=True):
        for colour, (h, (eta, results)) in zip(figures.colours(len(depths)), depths.items(), strict=True):
            curves, areas = np.array([x["curve"] for x in results]), np.array([area(x) for x in results])
            for axis, panel in enumerate(column):
                figures.band(panel, curves[..., axis].mean(0), curves[..., 2], color=colour, label=f"h = {h}")
            name = f"{task}, {curves[0, -1, 0]:,.0f}" if h == min(depths) else ""
            cells = [each(areas), each([areas.mean()]), spread(last(results)), spread(last(results, 1))]
            rows.append([name, h, f"{eta:g}", *cells])
        column[0].set(title=task, xlabel="environment steps")
        column[1].set(xlabel="seconds")
    axes[0, 0].set_ylabel("return")
    axes[1, 0].set_ylabel("return")
    axes[0, 0].legend(frameon=False)
    figures.save(figure, folder, "depth")
    header = ["task, steps", "h", "eta", "mean over the curve, by seed", "mean", "last return", "seconds"]
    return {"depth": markdown(header, rows)}


def ablation(found):
    """found[task][change] holds the result of each seed."""
    rows = []
    for task, changes in found.items():
        for i, (change, results) in enumerate(changes.items()):
            name, areas = f"{task}, {last(results, 0)[0]:,}", np.array([area(x) for x in results])
            calls = np.median([result["simulator_steps"] for result in results])
            cells = [each(areas), each([areas.mean()]), spread(last(results, 1)), f"{calls:,.0f}"]
            rows.append(["" if i else name, change, *cells])
    header = ["task, steps", "change", "mean over the curve, by seed", "mean", "seconds", "simulator steps"]
    return {"ablation": markdown(header, rows)} if rows else {}
