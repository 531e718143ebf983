"""Which rows of a table make steps: each needs its readings, and the row that followed it."""

from collections.abc import Iterator, Sequence

import numpy as np

from deep_hpmd.data.logs.columns import Columns
from deep_hpmd.data.logs.readings import Labels, Readings, read_cells
from deep_hpmd.data.logs.table import Table
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError

GAP = 1.5  # in usual intervals: above a clock's jitter, and below one lost row


def read_steps(file: str, table: Table, columns: Columns) -> tuple[Transitions, Labels, dict[str, int]]:
    """The steps, episode by episode; the actions' labels; and how many rows gave no step for each reason."""
    readings = read_cells(table, columns)
    rows, terminated, ends, following, dropped = _select(file, readings, columns)
    numbers, actions, labels = readings.numbers, readings.actions, readings.labels
    del readings  # each part is let go once it is used, to keep the peak of memory down
    taken = _gather(actions, rows, np.int64 if columns.discrete else np.float32)
    rewards = numbers[columns.reward][rows] if columns.reward else np.full(len(rows), np.nan, np.float32)
    observations, finals = (
        _gather([numbers[name] for name in columns.observations], x, np.float32) for x in (rows, following)
    )
    del numbers, actions
    next_observations = np.roll(observations, -1, axis=0)
    next_observations[ends] = finals
    taken = taken[:, 0] if columns.discrete and len(columns.actions) == 1 else taken
    steps = Transitions(observations, taken, rewards, next_observations, terminated, ends & ~terminated)
    return steps, labels, dropped


def _select(
    file: str, readings: Readings, columns: Columns
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, int]]:
    """The rows of the steps; which terminate; which end a sequence; the row after each end; the losses."""
    count = len(readings.actions[0])
    if not count:
        raise UserError(f"{file} has no rows below its header. Export it again.")
    episode = np.zeros(count, np.int8) if readings.episode is None else readings.episode
    order = np.argsort(episode, kind="stable").astype(np.int32)
    ended = readings.numbers[columns.terminated][order] == 1 if columns.terminated else np.zeros(count, bool)
    kept, dropped = np.ones(count, bool), {}
    for reason, rows in _faults(file, readings, columns, episode, order, ended):
        if lost := int((kept & rows).sum()):
            dropped[reason] = lost
        kept &= ~rows
    if not kept.any():
        reasons = "; ".join(f"{lost:,}: {reason}" for reason, lost in dropped.items())
        raise UserError(f"No row of {file} makes a step ({reasons}).\nCheck the columns that were named.")
    ends = kept & (ended | ~np.append(kept[1:], False))
    # Nothing is observed after termination, and nothing is bootstrapped from there.
    following = order[np.flatnonzero(ends) + ~ended[ends]]
    return order[kept], ended[kept], ends[kept], following, dropped


def _faults(
    file: str, readings: Readings, columns: Columns, episode: np.ndarray, order: np.ndarray, ended: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each reason to drop a row, with the rows (in `order`) that it holds for. The first one counts."""
    if columns.episode:
        yield f"missing reading in {columns.episode}", np.isnan(episode)[order]
    last = _changes(episode, order) != 0
    yield "last row of an episode, with no next observation", last & ~ended

    needed = {**readings.numbers, **dict(zip(columns.actions, readings.actions, strict=True))}
    if columns.time and readings.time is not None:
        needed[columns.time] = readings.time
    unobserved = np.zeros(len(order), bool)
    for name, values in needed.items():
        missing = np.isnan(values)[order]
        yield f"missing reading in {name}", missing
        if name in columns.observations or name == columns.time:
            unobserved |= missing
    # A row without an episode may belong to any, so no step reaches across it.
    across = np.diff(np.cumsum(np.isnan(episode), dtype=np.int32)[order]) > 0
    yield "the next row has a missing reading", np.append(unobserved[1:] | across, False) & ~ended

    if readings.time is not None:
        interval = _changes(readings.time, order)
        interval[last | ended] = np.nan
        usual = _usual(file, interval[~np.isnan(interval)], columns)
        yield "a gap in time follows", interval > GAP * usual
        yield "time stands still or goes back", interval <= 0


def _changes(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """From each row to the next, and NaN for the last. Differences fit in float32, though clocks do not."""
    values, changes = values[order], np.full(len(order), np.nan, np.float32)
    np.subtract(values[1:], values[:-1], out=changes[:-1])
    return changes


def _usual(file: str, intervals: np.ndarray, columns: Columns) -> float:
    usual = np.quantile(intervals, 0.5, method="lower", overwrite_input=True) if len(intervals) else np.inf
    if usual <= 0:
        raise UserError(
            f"{file}, column {columns.time}: time does not advance from most rows to the next.\n"
            "Sort them oldest first, name data.episode if episodes are interleaved, or leave out data.time."
        )
    return float(usual)


def _gather(columns: Sequence[np.ndarray], rows: np.ndarray, dtype: type) -> np.ndarray:
    result: np.ndarray = np.empty((len(rows), len(columns)), dtype)
    for i, values in enumerate(columns):  # one at a time, to hold no second copy
        result[:, i] = values[rows]
    return result
