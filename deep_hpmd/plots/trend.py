"""A run's real steps over time: the readings with their set points, and the actions."""

from typing import Any

import numpy as np

from deep_hpmd.assembly.limits import limits_of
from deep_hpmd.errors import UserError
from deep_hpmd.trained.run import Run
from deep_hpmd.trained.stored import stored_steps

MOST_PANELS = 6  # of readings, and of actions


def draw(run: Run, last: int | None) -> Any:
    """A Matplotlib figure of the `last` steps, or all. It shades the controller's, and marks a change."""
    from matplotlib.figure import Figure

    task, config = run.policy.task, run.policy.config
    codec, steps = task.codec, stored_steps(run.dir, task.codec)
    if codec.spec.image or not steps:
        raise UserError("A trend shows real steps with readings, and this run has none. Leave out --trend.")
    times = np.arange(len(steps))[-(last or 0) :]
    seen = np.array([steps[i].observation for i in times])
    actions = np.array([steps[i].action for i in times]).reshape(len(times), -1)
    wanted = _set_points(run)
    readings = list(wanted) or list(range(seen.shape[1]))
    curves = [(_name(task.columns, "observation", i), seen[:, i]) for i in readings[:MOST_PANELS]]
    curves += [(_name(config.data.actions, "action", i), x) for i, x in enumerate(actions.T[:MOST_PANELS])]
    figure = Figure((7, 1.5 * len(curves) + 0.6), layout="constrained")
    panels, handed = figure.subplots(len(curves), sharex=True), [steps[i].handed for i in times]
    for panel, (title, values) in zip(panels, curves, strict=True):
        panel.plot(times, values, "k", lw=0.6)
        if any(handed):
            shade = {"color": "0.88", "lw": 0, "step": "post", "label": "controller"}
            panel.fill_between(times, 0, 1, where=handed, transform=panel.get_xaxis_transform(), **shade)
        for step in _changes(run):
            panel.axvline(task.given_steps + step, color="C3", ls=":", label="change noticed")
        panel.set_ylabel(title, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    limits = limits_of(config, task)
    for panel, column in zip(panels, readings[:MOST_PANELS], strict=False):
        if column in wanted:
            other, fixed = wanted[column]
            panel.plot(
                times, fixed + (seen[:, other] if other is not None else 0 * times), "C1", label="set point"
            )
        for bound in np.r_[limits.low, limits.high][np.tile(limits.columns == column, 2)] if limits else ():
            if np.isfinite(bound):
                panel.axhline(bound, color="C3", lw=1, label="limit")
    if marks := dict(zip(*panels[0].get_legend_handles_labels()[::-1], strict=True)):
        panels[0].legend(
            marks.values(), marks, ncols=4, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1)
        )
    panels[-1].set(xlabel="Step", xlim=(times[0], times[-1] + 1))
    return figure


def _set_points(run: Run) -> dict[int, tuple[int | None, float]]:
    """For each reading that has one: the column of its set point, or else its value."""
    task = run.policy.task
    if task.loops:
        errors = zip(task.loops.selection.T, task.loops.targets.tolist(), strict=True)
        return {int(x.argmax()): (int(x.argmin()) if x.min() < 0 else None, fixed) for x, fixed in errors}
    given = task.setpoints(run.policy.config)
    return {i: (j, 0.0) for i, j in zip(given.readings, given.wanted, strict=True)} if given else {}


def _changes(run: Run) -> list[int]:
    flags = [row.get("model/changed", 0) for row in run.history]
    return [row["env_steps"] for row, rise in zip(run.history[1:], np.diff(flags), strict=True) if rise > 0]


def _name(names: list[str], kind: str, i: int) -> str:
    return names[i] if i < len(names) else f"{kind}[{i}]"
