"""What was read, for the user to check before any training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.data.transitions import Transitions

LISTED_COLUMNS = 20  # a wider array, such as an image, gets one range


@dataclass(frozen=True)
class Report:
    source: str
    steps: int
    episodes: int  # unbroken sequences of steps, so a gap adds one
    terminated: int
    ranges: Mapping[str, tuple[float, float]]
    dropped: Mapping[str, int]  # rows that gave no step, by reason
    notes: tuple[str, ...]

    def __str__(self) -> str:
        width = max(map(len, self.ranges))
        lines = [
            f"Read {self.source}",
            f"Steps: {self.steps:,}. Episodes: {self.episodes:,}, of which {self.terminated:,} terminated.",
        ]
        for name, (low, high) in self.ranges.items():
            lines.append(
                f"  {name:{width}}  " + (f"always {low:g}" if low == high else f"{low:g} to {high:g}")
            )
        if self.dropped:
            lines.append(f"Rows that gave no step: {sum(self.dropped.values()):,}")
            lines += [f"  {count:,}: {reason}" for reason, count in self.dropped.items()]
        return "\n".join([*lines, *self.notes])


def describe(
    source: str, steps: Transitions, settings: DataSettings, dropped: Mapping[str, int], notes: Sequence[str]
) -> Report:
    actions = _ranges("actions", steps.actions, settings.actions)
    ranges = _ranges("observations", steps.observations, settings.observations)
    ranges |= actions
    if settings.reward or not settings.columns:
        ranges |= _ranges(settings.reward or "rewards", steps.rewards, ())
    if steps.costs is not None:
        ranges |= _ranges(settings.cost or "costs", steps.costs, ())
    constant = [
        f"{name} never changes, so the logs cannot show what it does."
        for name, (low, high) in actions.items()
        if low == high
    ]
    episodes, terminated = int((steps.terminated | steps.truncated).sum()), int(steps.terminated.sum())
    return Report(source, len(steps), episodes, terminated, ranges, dropped, (*notes, *constant))


def describe_choices(name: str, values: Sequence[int], labels: Sequence[Any] | None) -> str:
    listed = (f"{i} = {x!r}" for i, x in enumerate(labels)) if labels else map(str, values)
    return f"Choices of {name}: {', '.join(listed)[:300]}."


def _ranges(field: str, nest: Any, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    ranges: dict[str, tuple[float, float]] = {}
    for name, values in leaves(field, nest):
        low, high = values.min(axis=0).ravel(), values.max(axis=0).ravel()
        if names or 1 < len(low) <= LISTED_COLUMNS:
            labels = names or [f"{name}[{i}]" for i in range(len(low))]
            ranges |= {label: (float(low[i]), float(high[i])) for i, label in enumerate(labels)}
        else:
            ranges[name] = (float(low.min()), float(high.max()))
    return ranges
