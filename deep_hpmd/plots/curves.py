"""Runs grouped by their settings, and their curves. Nothing here imports torch.

Runs that differ only in seed and budget share a line: their mean, interpolated linearly and not smoothed. It
is labelled by the settings that differ, except those that follow from a preset. Each environment and metric
gets a panel 3.4 inches wide. The gap has a log axis, which a gap of exactly 0 leaves through the bottom.

- The mean and band stop where the shortest seed does. Longer seeds go on as thin lines.
- The legend counts the seeds, and those that are unfinished. A run that lacks the metric is left out, with a
  warning.
- A seed counts once in a line. A second run of it gets another line, named by its budget or as `repeat 2`.
"""

import functools
import os
import re
import sys
import textwrap
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deep_hpmd.config.resolve import resolve
from deep_hpmd.errors import UserError
from deep_hpmd.store.comparable import comparable
from deep_hpmd.store.reading import CONFIG, METRICS, SUMMARY, TASK, Row, read_rows, read_task
from deep_hpmd.store.settings import from_yaml

AXES = {
    "steps": ("env_steps", "Environment steps"),
    "simulator_steps": ("simulator_steps", "Simulator steps"),
    "iterations": ("iteration", "Iteration $k$"),
    "seconds": ("seconds", "Training time (s)"),
}
BANDS = {"range": "min to max", "std": "± 1 standard deviation", "stderr": "± 1 standard error"}
TITLES = {"eval_return": "Evaluation return", "gap": r"Gap $\Vert V^* - V^{\pi_k} \Vert_\infty$"}
BUDGETS = ("steps", "iterations")


@dataclass
class Logged:
    path: Path
    settings: Row
    rows: list[Row]
    finished: bool

    def curve(self, x: str, y: str) -> np.ndarray:
        """[2, n], from the rows where `y` was measured."""
        return np.array([(row[x], row[y]) for row in self.rows if row.get(y) is not None]).reshape(-1, 2).T


def read_runs(folders: list[str]) -> list[Logged]:
    runs = {}
    for folder in folders:
        walk = os.walk(Path(folder).expanduser(), followlinks=True)
        found = sorted(Path(path) for path, _, files in walk if {CONFIG, TASK} <= set(files))
        if not found:
            raise UserError(f"{folder} holds no run. Give the folder of a run or of a sweep.")
        for path in found:
            read_task(path / TASK)  # refuses a newer format
            settings, rows = (
                comparable(from_yaml(path / CONFIG)),
                [row for row, _ in read_rows(path / METRICS)],
            )
            runs[path.resolve()] = Logged(path, settings, rows, (path / SUMMARY).exists())
    return list(runs.values())


def group(runs: list[Logged], labels: list[str] | None = None) -> dict[str, list[Logged]]:
    """Runs by label. It names what differs within an environment, unless that follows from a preset."""
    preset = functools.cache(
        lambda method, env: comparable(resolve({"method": method, "env.id": None if env == "null" else env}))
    )
    every = [run.settings for run in runs]

    def chosen(s: Row, key: str) -> bool:
        """Whether the user set it. What `auto` gives is the same for all runs of a method on a task."""
        if (usual := preset(s["method"], s["env.id"]).get(key)) != "auto":
            return s.get(key) != usual
        return any(t.get(key) != s.get(key) for t in every if all(t[k] == s[k] for k in ("method", "env.id")))

    keys = [
        key
        for key in dict.fromkeys(key for s in every for key in s)
        if key not in ("seed", "env.id", *BUDGETS)
        and len({(s["env.id"], s.get(key)) for s in every}) > len({s["env.id"] for s in every})
        and any(chosen(s, key) for s in every)
    ]
    keys = ["method"] * (len({s["method"] for s in every}) > 1) + keys
    # A seed that was extended stays with the others. Budgets count where nothing else tells two runs apart.
    trials = [{key: run.settings.get(key) for key in ("env.id", "seed", *keys)} for run in runs]
    if len(set(map(str, trials))) < len(runs):
        keys += [key for key in BUDGETS if len({run.settings[key] for run in runs} - {"null"}) > 1]
    groups: dict[str, list[Logged]] = {}
    seen: Counter[tuple[Any, ...]] = Counter()
    for run in sorted(runs, key=lambda run: [_order(run.settings.get(key, "")) for key in keys]):
        parts = [f"{key.removeprefix('env.kwargs.')}={run.settings.get(key, 'default')}" for key in keys]
        seen[trial := (run.settings["env.id"], run.settings["seed"], *parts)] += 1
        parts += [f"repeat {seen[trial]}"] * (seen[trial] > 1)  # the same seed again is no new evidence
        groups.setdefault(", ".join(parts) or f"method={run.settings['method']}", []).append(run)
    if labels and not len(groups) == len(labels) == len(set(labels)):
        raise UserError(f"Give {len(groups)} different --labels, in this order: {'; '.join(groups)}.")
    plain = [label.replace("$", r"\$") for label in groups]  # a setting's text is no formula
    return dict(zip(labels or plain, groups.values(), strict=True))


def _order(value: Any) -> tuple[bool, Any]:
    return isinstance(value, str), value


def _panels(runs: list[Logged], axis: str | None, metrics: list[str] | None) -> list[tuple[str, str, str]]:
    """The environment, axis and metric of each panel. The defaults suit each environment's own runs."""
    panels = []
    for env in dict.fromkeys(run.settings["env.id"] for run in runs):
        here = [run for run in runs if run.settings["env.id"] == env]
        moved = [run.rows[-1] for run in here if len(run.rows) > 1]
        x = axis or ("steps" if all(row["env_steps"] for row in moved) else "iterations")
        if not all(row[AXES[x][0]] for row in moved):
            raise UserError(f"Some of these runs count no {axis}. Use --x iterations or --x seconds.")
        curves = [y for y in TITLES if any(run.curve("iteration", y).shape[1] > 1 for run in here)]
        panels += [(env, x, y) for y in metrics or curves or [_fallback(here)]]
    logged = {key for run in runs for row in run.rows for key, value in row.items() if value is not None}
    if missing := [y for *_, y in panels if y not in logged]:
        raise UserError(f"No run has logged `{missing[0]}`. Choose --y from: {', '.join(sorted(logged))}.")
    return panels


def _fallback(runs: list[Logged]) -> str:
    """A run that was never evaluated still has its training episodes."""
    logged = {key for run in runs for row in run.rows for key in row}
    return next((x for x in ("eval_return", "train/return", "train/reward") if x in logged), "eval_return")


def draw(groups: dict[str, list[Logged]], axis: str | None, metrics: list[str] | None, band: str) -> Any:
    """A Matplotlib figure with a panel for each environment and metric."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, MaxNLocator

    panels = _panels([run for members in groups.values() for run in members], axis, metrics)
    widest = max(Counter(env for env, *_ in panels).values())
    columns = widest if widest > 1 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure((3.4 * columns, 2.6 * rows), layout="constrained")
    legend, notes = {}, set[str]()
    for place, (env, along, y) in enumerate(panels, 1):
        panel, (x, x_title) = figure.add_subplot(rows, columns, place), AXES[along]
        for number, (label, members) in enumerate(groups.items()):
            here = [run for run in members if run.settings["env.id"] == env]
            drawn = [run for run in here if run.curve(x, y).size]
            for run in here:
                if not run.curve(x, y).size:
                    print(
                        f"warning: {run.path} has no `{y}`, and is left out of that panel.", file=sys.stderr
                    )
            if not drawn:
                continue
            style = {"color": f"C{number}", "marker": ["", *"os^vD"][number // 10 % 6], "markevery": 0.1}
            line = _seeds(panel, [run.curve(x, y) for run in drawn], band, notes, style)
            unfinished = sum(not run.finished for run in drawn)
            count = f"{len(drawn)} seed{'s' * (len(drawn) > 1)}" + f", {unfinished} unfinished" * (
                unfinished > 0
            )
            legend[textwrap.fill(label + f" ({count})" * (count != "1 seed"), 60)] = line
            if y == "gap" and (bounds := [c for run in drawn if (c := run.curve(x, "bound")).size]):
                _seeds(panel, bounds, None, notes, style | {"linestyle": "--", "linewidth": 0.9})
                notes.add("Dashed: the bound.")
        panel.set(
            xlabel=x_title, ylabel=TITLES.get(y, y), yscale="log" if y in ("gap", "bound") else "linear"
        )
        panel.set_title("" if env == "null" else re.sub(".*[:/]", "", env), fontsize="medium")
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=x != "seconds"))
        if x != "seconds":
            panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.set_visible(panel.has_data())
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(
        legend.values(),
        legend,
        title=(" " if columns > 1 else "\n").join(sorted(notes)),
        ncols=max(1, 45 * columns // max(map(len, legend))),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
    return figure


def _seeds(panel: Any, curves: list[np.ndarray], band: str | None, notes: set[str], style: Row) -> Any:
    """The mean covers only the stretch that every seed has reached, so it never jumps where one ends."""
    first, last = max(x[0] for x, _ in curves), min(x[-1] for x, _ in curves)
    grid = np.unique(np.concatenate([x[(first <= x) & (x <= last)] for x, _ in curves]))
    values = np.array([np.interp(grid, x, y) for x, y in curves])
    mean, dot = values.mean(0), {"marker": "o", "markevery": None}
    (line,) = panel.plot(grid, mean, markersize=3, **style | (dot if len(grid) == 1 else {}))
    if band and len(curves) > 1:
        spread = values.std(0, ddof=1) / (len(curves) ** 0.5 if band == "stderr" else 1)
        edges = (values.min(0), values.max(0)) if band == "range" else (mean - spread, mean + spread)
        panel.fill_between(grid, *edges, color=style["color"], alpha=0.2, linewidth=4 * (len(grid) == 1))
        notes.add(f"Band: {BANDS[band]} around the mean.")
    for x, y in curves:
        if x[-1] > last or first > last:
            beyond = np.r_[last, x[x > last]] if first <= last else x
            thin = style | {"linewidth": 0.5} | (dot if len(beyond) == 1 else {})
            panel.plot(beyond, np.interp(beyond, x, y), markersize=2, **thin)
            notes.add("Thin: single seeds, where others have ended.")
    return line
