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
    ranks = np.lexsort((time[rows], labels))
    order, labels = rows[ranks], labels[ranks]
    begins = np.diff(labels, prepend=-2) != 0
    firsts, episode = np.flatnonzero(begins), begins.cumsum() - 1
    if settings.every:
        every, starts = step_length(settings.every), time[order[firsts]]
        elapsed = (time[order] - starts[episode]) / every
        counts = np.floor(np.maximum.reduceat(elapsed, firsts) + SLACK) + 1
        size = int(counts.sum()) * (len(settings.quantities) + len(settings.observations) + 2)
        check_size(f"Steps of {settings.every}", size, "Raise data.every, or look for a wrong time.")
        owners = np.arange(len(firsts)).repeat(counts.astype(int))
        offsets = (counts.cumsum() - counts).astype(int)
        slots, last = offsets[episode] + np.ceil(elapsed - SLACK).astype(int), offsets + counts - 1
        inside, during = slots <= last[episode], offsets[episode] + np.floor(elapsed + SLACK).astype(int)
        grid = starts[owners] + every * (np.arange(len(owners)) - offsets[owners])
        silence = np.diff(elapsed, prepend=0).max(initial=0)
        note = (
            f"Readings were held, to make {len(grid):,} rows. The longest silence, in steps: {silence:,.0f}."
        )
    else:
        new = begins | (np.diff(time[order], prepend=0) != 0)
        slots, owners, grid, inside = new.cumsum() - 1, episode[new], time[order][new], np.ones_like(new)
        during, note = slots, f"Readings of the same time were joined, to make {len(grid):,} rows."

    named, used = np.zeros(len(time), bool), np.zeros(len(time), bool)
    for name, values, filled in series:
        runs = np.cumsum(filled[rows])  # each row's place among those of this quantity
        back = np.cumsum(np.diff(time[rows][filled[rows]], prepend=np.inf) < 0)
        stretches = back[runs[ranks][filled[order]] - 1]
        if np.count_nonzero(np.diff(stretches)) > 3 * back.max(initial=0):
            raise UserError(
                f"In {readings.source}, time goes back, and {name} is logged twice over the same times.\n"
                "Name data.episode, or export the times in UTC if the clocks were changed."
            )
        latest, own = np.full(len(grid), -1), np.flatnonzero(filled[order] & inside)
        np.maximum.at(latest, slots[own], own)
        latest = np.maximum.accumulate(latest) if settings.every else latest
        known = latest >= firsts[owners]
        readings.values[name] = np.where(known, values[order[latest]], np.nan)
        if name in (settings.terminated, settings.truncated):  # an event, in the step during which it came
            readings.values[name] = np.isin(np.arange(len(grid)), during[values[order] == 1]).astype(float)
        named |= filled
        used[order[latest[known]]] = True
    readings.drop("no reading of a named quantity", ~named)
    readings.drop("not the last reading before any step", ~used)
    readings.time, readings.episode = grid, labels[firsts][owners]
    readings.usable, readings.breaks = np.ones(len(grid), bool), []
    readings.notes.append(note)
