"""A real episode beside the model's prediction of it, from its first observation and its actions alone."""

from typing import Any

import numpy as np
from torch.utils._pytree import tree_map

from deep_hpmd.assembly.limits import limits_of
from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError
from deep_hpmd.trained.run import Run
from deep_hpmd.trained.stored import stored_steps

MOST_PANELS = 10  # of observed numbers


def draw(run: Run, steps: Transitions, episode: int | None, horizon: int, own: bool = False) -> Any:
    """A Matplotlib figure. By default it shows the latest episode that fills most of `horizon`.

    If the steps are the run's `own`, it marks those that the controller took.
    """
    from matplotlib.figure import Figure

    model = run.model
    if run.policy.task.codec.spec.has_latent_code:
        raise UserError(
            "Images and wide vectors cannot be drawn as curves. Use run.model.rollout from Python."
        )
    ends = np.union1d(np.flatnonzero(steps.terminated | steps.truncated), [len(steps) - 1]) + 1
    lengths = np.diff(ends, prepend=0)
    if episode is None:
        episode = len(ends) - 1 - int(lengths.clip(max=horizon)[::-1].argmax())
    if not (len(steps) and 0 <= episode < len(ends)):
        raise UserError(f"There is no episode {episode}. Give a number below {len(ends)}.")
    first = ends[episode] - lengths[episode]
    shown = slice(first, first + min(lengths[episode], horizon))
    predicted = model.rollout(
        tree_map(lambda x: x[first], steps.observations), tree_map(lambda x: x[shown], steps.actions)
    )
    real, imagined = (
        _columns(tree_map(lambda x: x[shown], steps.next_observations)),
        _columns(predicted.next_observation),
    )
    titles = dict(zip(real, run.policy.task.columns, strict=False))
    curves: list[tuple[str, Any, Any]] = [
        (titles.get(name, name), real[name], imagined[name]) for name in list(real)[:MOST_PANELS]
    ]
    curves += [
        ("reward", steps.rewards[shown], predicted.reward),
        ("uncertainty", None, predicted.uncertainty),
    ]
    if predicted.cost is not None and steps.costs is not None:
        curves.insert(-1, ("cost", steps.costs[shown], predicted.cost))
    figure = Figure((5, 1.1 * len(curves) + 0.6), layout="constrained")
    panels, times = figure.subplots(len(curves), sharex=True), np.arange(1, len(predicted.reward) + 1)
    for panel, (title, truth, prediction) in zip(panels, curves, strict=True):
        if truth is not None:
            panel.plot(times, truth, "k", label="real")
        if prediction is not None:
            panel.plot(times, prediction, "C1--", label="predicted")
        panel.set_ylabel(title, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    handed = [x.handed for x in stored_steps(run.dir, run.policy.task.codec)[shown]] if own else []
    _mark_limits(run, panels[: min(len(real), MOST_PANELS)], np.column_stack([*real.values()]), handed)
    panels[0].legend(ncols=3, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    panels[-1].set(xlabel=f"Step of episode {episode}", ylim=(0, 1))
    return figure


def _mark_limits(run: Run, panels: Any, rows: np.ndarray, handed: list[bool]) -> None:
    """The bounds, those of the observations [T, D] that are beyond them, and the controller's steps."""
    for i, step in enumerate(np.flatnonzero(handed)):
        for panel in panels:
            panel.axvspan(step, step + 1, color="0.9", lw=0, label=None if i else "controller")
    if (limits := limits_of(run.policy.config, run.policy.task)) is None:
        return
    beyond = limits.excess(rows[:, limits.columns]) > 0
    for column, low, high, crossed in zip(limits.columns, limits.low, limits.high, beyond.T, strict=True):
        if column < len(panels):
            for bound in filter(np.isfinite, (low, high)):
                panels[column].axhline(bound, color="C3", lw=1)
            panels[column].plot(np.flatnonzero(crossed) + 1, rows[crossed, column], "C3x")


def _columns(observations: Any) -> dict[str, np.ndarray]:
    return {
        f"{name}[{i}]": column
        for name, values in leaves("observation", observations)
        for i, column in enumerate(values.reshape(len(values), -1).T)
    }
