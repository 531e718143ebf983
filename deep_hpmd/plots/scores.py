"""One score for each run, for `plot --aggregate`. Nothing here imports torch.

The score is a run's last value of `--y`, or its last up to `--at` on `--x`. A run that has not got that far
counts with its latest value, and a warning. `--scale` gives the values that score 0 and 1. By default they
are the lowest and highest that any of these runs logged, and a single environment keeps its units. Each
environment counts alike, and every group must have every environment.

Intervals are 95% percentile intervals of a stratified bootstrap: `scipy.stats.bootstrap` draws each
environment's seeds anew, 2,000 times. They need two seeds of each environment.
"""

import sys
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from deep_hpmd.errors import UserError
from deep_hpmd.plots.aggregate import Scores, draw_means, draw_profiles, estimate, interquartile_mean
from deep_hpmd.plots.curves import AXES, Logged

Scales = dict[str, tuple[float, float]]  # for an environment, the values that score 0 and 1


@dataclass
class Scored:
    metric: str
    values: dict[str, dict[str, dict[int, float]]]  # by label, environment and seed
    scales: Scales  # none for a single environment, which keeps its units

    def scores(self) -> dict[str, Scores]:
        def scaled(env: str, seeds: dict[int, float]) -> np.ndarray:
            low, high = self.scales.get(env, (0, 1))
            return (np.array(list(seeds.values())) - low) / (high - low)

        return {label: [scaled(*x) for x in envs.items()] for label, envs in self.values.items()}

    def text(self) -> str:
        lines = [
            f"{env}: {low:.6g} scores 0, and {high:.6g} scores 1" for env, (low, high) in self.scales.items()
        ]
        for label, scores in self.scores().items():
            mean = estimate(interquartile_mean, scores)
            note = "" if mean.interval else ", with no interval: that needs two seeds of each environment"
            lines.append(f"{label}: interquartile mean {mean.text('.4g')}{note}")
            for env, seeds in self.values[label].items():
                lines.append(f"  {env}: " + ", ".join(f"seed {k} {x:.6g}" for k, x in sorted(seeds.items())))
        return "\n".join(lines)

    def figure(self) -> Any:
        from matplotlib.figure import Figure

        groups = {textwrap.fill(label, 30): scores for label, scores in self.scores().items()}
        figure = Figure((7.5, max(2.6, 0.35 * len(groups))), layout="constrained")
        for panel, draw in zip(figure.subplots(1, 2), (draw_means, draw_profiles), strict=True):
            draw(panel, groups, "score" if self.scales else self.metric)
            panel.grid(alpha=0.25)
            panel.spines[["top", "right"]].set_visible(False)
        return figure


def score(
    groups: dict[str, list[Logged]], metric: str, axis: str, at: float | None, scales: Scales
) -> Scored:
    """Each run's last `metric`, or its last up to `at` on `axis`."""
    every = [run for runs in groups.values() for run in runs]
    envs = list(dict.fromkeys(run.settings["env.id"] for run in every))
    if unknown := [env for env in scales if env not in envs]:
        raise UserError(f"No run is of `{unknown[0]}`. Give --scale for: {', '.join(envs)}.")
    values: dict[str, dict[str, dict[int, float]]] = {label: {env: {} for env in envs} for label in groups}
    for label, runs in groups.items():
        for run in runs:
            values[label][run.settings["env.id"]][run.settings["seed"]] = _last(run, metric, axis, at)
        if lacking := [env for env in envs if not values[label][env]]:
            raise UserError(
                f"`{label}` has no run of {lacking[0]}. Give runs of the same environments for each."
            )
    if len(envs) > 1:
        scales = {env: scales.get(env) or _range(env, every, metric) for env in envs}
    return Scored(metric, values, scales)


def _last(run: Logged, metric: str, axis: str, at: float | None) -> float:
    x, y = run.curve("iteration" if at is None else AXES[axis][0], metric)
    if not y.size:
        raise UserError(f"{run.path} has no `{metric}`. Choose another --y, or leave that run out.")
    if at is not None and x[0] > at:
        raise UserError(f"{run.path} has no `{metric}` before {x[0]:g} {axis}. Raise --at.")
    if at is not None and not x[-1] and len(x) > 1:
        raise UserError(f"{run.path} counts no {axis}. Use --x iterations or --x seconds.")
    if not run.finished if at is None else x[-1] < at:
        print(f"warning: {run.path} has not got that far, and its latest `{metric}` counts.", file=sys.stderr)
    if not np.isfinite(value := y[-1] if at is None else y[x <= at][-1]):
        raise UserError(f"{run.path} has a `{metric}` of {value}. Leave that run out, and report it.")
    return float(value)


def _range(env: str, runs: list[Logged], metric: str) -> tuple[float, float]:
    seen = np.concatenate(
        [run.curve("iteration", metric)[1] for run in runs if run.settings["env.id"] == env]
    )
    if not 0 < np.ptp(seen) < np.inf:
        raise UserError(f"`{metric}` has no range on {env}. Give --scale {env}=LOW:HIGH.")
    return float(seen.min()), float(seen.max())
