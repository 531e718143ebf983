"""Statistics over several tasks with a few seeds each (Agarwal et al., NeurIPS 2021).

Scores are given task by task, with the seeds on the last axis. Every task counts alike, whatever its seeds.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

Scores = Sequence[np.ndarray]
RESAMPLES, CONFIDENCE = 2000, 0.95


class Estimate(NamedTuple):
    """The interval is None if a task has only one seed, which says nothing of its spread."""

    value: Any
    interval: tuple[Any, Any] | None

    def text(self, form: str = ".2f") -> str:
        ends = "" if self.interval is None else " ({:{form}} to {:{form}})".format(*self.interval, form=form)
        return f"{self.value:{form}}{ends}"


def interquartile_mean(scores: Scores) -> np.ndarray:
    """The mean of the middle half of all runs. A run that straddles a quartile counts in part."""
    pooled = np.concatenate(scores, -1)
    order = pooled.argsort(-1)
    shares = np.concatenate([np.full(x.shape[-1], 1 / x.shape[-1] / len(scores)) for x in scores])[order]
    weights = np.diff(shares.cumsum(-1).clip(0.25, 0.75), prepend=0.25)
    return 2 * (weights * np.take_along_axis(pooled, order, -1)).sum(-1)


def profile(scores: Scores, levels: np.ndarray) -> np.ndarray:
    """[levels, ...]: the share of runs that score above each level."""
    return np.mean([np.less.outer(levels, x).mean(-1) for x in scores], 0)


def estimate(statistic: Callable[[Scores], np.ndarray], scores: Scores) -> Estimate:
    """With the percentile interval of a stratified bootstrap, which draws each task's seeds anew."""
    from scipy import stats

    scores = [np.asarray(x, float) for x in scores]
    if not all(x.size and np.isfinite(x).all() for x in scores):
        raise ValueError("Every task needs a score, and every score must be finite.")
    if min(map(len, scores)) < 2:
        return Estimate(statistic(scores), None)
    result = stats.bootstrap(
        scores,
        lambda *drawn, axis: statistic(drawn),
        n_resamples=RESAMPLES,
        confidence_level=CONFIDENCE,
        method="percentile",
        vectorized=True,
        random_state=np.random.default_rng(0),
    )
    return Estimate(statistic(scores), tuple(result.confidence_interval))


def draw_means(panel: Any, groups: Mapping[str, Scores], title: str) -> None:
    """A row of a Matplotlib panel for each group: its interquartile mean, and the interval."""
    for row, scores in enumerate(groups.values()):
        value, interval = estimate(interquartile_mean, scores)
        if interval:
            panel.hlines(row, *interval, color=f"C{row}", linewidth=8, alpha=0.4)
        panel.plot([value], [row], "|", color=f"C{row}", markersize=14, markeredgewidth=2)
    panel.set_yticks(range(len(groups)), list(groups))
    panel.set(xlabel=f"Interquartile mean of {title}", ylim=(len(groups) - 0.5, -0.5))


def draw_profiles(panel: Any, groups: Mapping[str, Scores], title: str) -> None:
    """A line for each group, in the colours of `draw_means`, with the interval at each level as a band."""
    seen = np.unique(np.concatenate([x for scores in groups.values() for x in scores]))
    margin = 0.03 * (np.ptp(seen) or 1)
    levels = np.r_[seen[0] - margin, seen, seen[-1] + margin]
    for row, (label, scores) in enumerate(groups.items()):
        shares, interval = estimate(partial(profile, levels=levels), scores)
        panel.step(levels, shares, where="post", color=f"C{row}", label=label)
        if interval:
            panel.fill_between(levels, *interval, step="post", color=f"C{row}", alpha=0.15, linewidth=0)
    panel.set(xlabel=title[0].upper() + title[1:], ylabel="Share of runs above it")
