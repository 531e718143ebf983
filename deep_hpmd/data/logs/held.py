"""One row for each step, from readings that have rows and times of their own."""

import numpy as np

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs.readings import Readings, Series
from deep_hpmd.data.logs.times import step_length
from deep_hpmd.errors import UserError, check_size

SLACK = 1e-3  # of a step, for the rounding of times


def regroup(readings: Readings, series: Series, settings: DataSettings) -> None:
    """With `every`, each quantity is held at its last reading. Without, readings of one time make a row."""
    if (time := readings.time) is None:
        raise UserError(f"data.every and data.tag need the times of {readings.source}. Give data.time.")
    readings.drop(f"missing reading in {readings.clock}", np.isnan(time))
    rows = readings.remaining()
    rows = rows[::-1] if np.sign(np.diff(time[rows])).sum() < 0 else rows
    # An episode's label is held too, and is -1 before the first.
    labels = readings.episode[rows]
    labels = labels[np.maximum.accumulate(np.arange(len(rows)) * (labels >= 0))]
    rows, labels = rows[np.argsort(labels, kind="stable")], np.sort(labels)
    order, begins = rows[np.lexsort((time[rows], labels))], np.diff(labels, prepend=-2) != 0
    # Each reading lies `at` a place among the new rows. Each of these takes the last that came `since`.
    if settings.every:
        every, episode = step_length(settings.every), begins.cumsum() - 1
        elapsed = (time[order] - time[order[begins]][episode]) / every
        counts = np.floor(np.maximum.reduceat(elapsed, np.flatnonzero(begins)) + SLACK) + 1
        size = int(counts.sum()) * (len(settings.quantities) + len(settings.observations) + 2)
        check_size(f"Steps of {settings.every}", size, "Raise data.every, or look for a wrong time.")
        starts = counts.cumsum() - counts
        at, since = starts[episode] + elapsed, starts.repeat(counts.astype(int))
        grid, silence = every * np.arange(len(since)), np.diff(elapsed, prepend=0).max()
        note = f"Readings were held for {len(grid):,} rows. The longest silence, in steps: {silence:,.0f}."
    else:
        new = begins | (np.diff(time[order], prepend=0) != 0)
        at, since, grid = new.cumsum() - 1, np.arange(new.sum()), time[order][new]
        note = f"Readings of the same time were joined, to make {len(grid):,} rows."

    named, used, slots = np.zeros(len(time), bool), np.zeros(len(time), bool), np.arange(len(grid))
    files = np.searchsorted(np.sort(readings.breaks), rows, "right")
    for name, values, filled in series:
        if _runs_twice(*(x[filled[rows]] for x in (time[rows], labels, files))):
            raise UserError(
                f"In {readings.source}, time goes back, and {name} is logged twice over the same times.\n"
                "Name data.episode, or export the times in UTC if the clocks were changed."
            )
        own, places = order[filled[order]], at[filled[order]]
        latest = np.searchsorted(places, slots + SLACK, "right") - 1
        known = latest >= np.searchsorted(places, since)
        readings.values[name] = np.full(len(grid), np.nan, values.dtype)
        readings.values[name][known] = values[own[latest[known]]]
        if name in (settings.terminated, settings.truncated):  # an event, in the step during which it came
            readings.values[name] = np.isin(slots, np.floor(places[values[own] == 1] + SLACK)).astype(float)
        named |= filled
        used[own[latest[known]]] = True
    readings.drop("no reading of a named quantity", ~named)
    readings.drop("not the last reading before any step", ~used)
    readings.time, readings.episode = grid, labels[np.searchsorted(at, since)]
    readings.usable, readings.breaks = np.ones(len(grid), bool), []
    readings.notes.append(note)


def _runs_twice(time: np.ndarray, labels: np.ndarray, files: np.ndarray) -> bool:
    """Whether sorting by time shuffles stretches of rows into each other, and does not only move them."""
    back = np.diff(time, prepend=np.inf) < 0
    stretch = np.cumsum(back | np.diff([labels, files], prepend=0).any(0))
    moves = np.count_nonzero(np.diff(stretch[np.lexsort((time, labels))]))
    return moves > stretch.max(initial=0) + 2 * back.sum()  # a row that came late makes two more
