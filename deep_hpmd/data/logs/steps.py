"""Which rows of a table make steps: each needs its readings, and the row that came one step later."""

import numpy as np

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs.numbers import narrowed
from deep_hpmd.data.logs.readings import Readings
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError

GAP = 1.5  # times the usual interval, or that part of it: above a clock's jitter, and below one lost row


def make_steps(readings: Readings, settings: DataSettings) -> Transitions:
    rows, later, terminated, ends = _select(readings, settings)
    values, readings.time = readings.values, None

    def gather(names: list[str], at: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        result: np.ndarray = np.empty((len(at), len(names)), dtype)
        for i, name in enumerate(names):  # stacking would hold every column twice
            result[:, i] = values[name][at]
        return result

    wide = any(narrowed(values[name]).dtype == np.float64 for name in settings.observations)
    before, after = (gather(settings.observations, x, float if wide else np.float32) for x in (rows, later))
    actions = gather(settings.actions, rows, np.int64 if settings.discrete else np.float32)
    actions = actions[:, 0] if settings.discrete and len(settings.actions) == 1 else actions
    rewards = gather([settings.reward], rows)[:, 0] if settings.reward else np.zeros(len(rows), np.float32)
    costs = gather([settings.cost], rows)[:, 0] if settings.cost else None
    return Transitions(before, actions, rewards, after, terminated, ends & ~terminated, costs)


def _select(readings: Readings, settings: DataSettings) -> tuple[np.ndarray, ...]:
    """For each step: its row, the row of its next observation, whether it terminates, and ends a sequence."""
    readings.drop(f"missing reading in {settings.episode}", readings.episode < 0)
    order, apart = _in_order(readings, settings)
    lacks = {name: np.isnan(values)[order] for name, values in readings.values.items()}
    ended, timed_out = (
        readings.values[x][order] == 1 if x else np.zeros(len(order), bool)
        for x in (settings.terminated, settings.truncated)
    )
    last = (np.diff(readings.episode[order], append=-1) != 0) | timed_out
    # A flagged row without an action only shows what was observed at the end, so the flag is the last step's.
    closing = ended & np.all([lacks[name] for name in settings.actions], 0)
    closing &= np.roll(~(last | ended | next(iter(apart.values()))), 1)
    closed, blind = np.roll(closing, -1), np.roll(np.any([lacks[x] for x in settings.observations], 0), -1)
    ended = (ended & ~closing) | closed

    readings.usable = kept = np.ones(len(order), bool)
    readings.drop("last row of an episode, with no next observation", (last | closing) & ~ended)
    for name, rows in lacks.items():
        readings.drop(f"missing reading in {name}", rows)
    for reason, rows in ({"the next row has a missing reading": blind} | apart).items():
        readings.drop(reason, rows & ~ended)
    readings.remaining()
    # Where nothing is observed after termination, nothing is bootstrapped from there either.
    following = np.where(~ended | (closed & ~blind), np.roll(order, -1), order)
    return order[kept], following[kept], ended[kept], (ended | ~np.append(kept[1:], False))[kept]


def _in_order(readings: Readings, settings: DataSettings) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows, episode by episode, and by reason those that the next does not follow. Gaps are first."""
    rows, name, notes = np.flatnonzero(readings.usable).astype(np.int32), readings.clock, readings.notes
    if (time := readings.time) is not None:
        timed, episode = rows[~np.isnan(time)[rows]], readings.episode
        order, intervals = _by_episode(timed, episode, time)
        if (intervals < 0).sum() > 2 * (intervals > 0).sum():  # in noise, half go back
            rows, (order, intervals) = rows[::-1], _by_episode(timed[::-1], episode, time)
            notes.append("The newest row is first, so the rows were turned round.")
        half = ((~np.isnan(intervals)).sum() + len(rows) - len(timed)) / 2
        if (intervals < 0).any():
            other = _by_episode(timed[np.argsort(time[timed], kind="stable")], episode, time)
            # Where a clock restarts, sorting would shuffle runs into each other, and shorten their steps.
            if _regular(intervals) < half or _usual(other[1]) >= _usual(intervals) / GAP:
                order, intervals = max((order, intervals), other, key=lambda x: _regular(x[1]))
        usual, uneven = _usual(intervals), _regular(intervals) < half
        if settings.time and usual <= 0:
            raise UserError(
                f"{readings.source}, column {name}: time does not advance from most rows to the next.\n"
                "Name data.episode if episodes are interleaved, data.tag if readings are, or give data.every."
            )
        if uneven:
            notes.append(f"Most intervals in {name} differ. For steps of one length, give data.every.")
        elif not settings.time:
            notes.append(f"The times are those of {name}. data.time names others.")
        if settings.time or not uneven:
            readings.drop(f"missing reading in {name}", np.isnan(time))
            return order, {
                "a gap in time follows": intervals > GAP * usual,
                "time stands still or goes back": intervals <= 0,
                f"the next row comes sooner than the usual {usual:g}": intervals < usual / GAP,
            }
    # A row without an episode, or without any reading, may belong to any. So no step reaches across it.
    unread = np.all([np.isnan(values) for values in readings.values.values()], 0)
    stops = np.append((readings.episode < 0) | unread, False)
    stops[readings.breaks] = True
    order = _by_episode(rows, readings.episode, readings.episode)[0]
    stretch = np.cumsum(stops, dtype=np.int32)[order]
    return order, {"the next row is lost, or in another file": np.diff(stretch, append=stretch[-1:]) != 0}


def _by_episode(rows: np.ndarray, episode: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`rows`, with the episodes in the order in which they begin, and the time to each one's next row."""
    begins = np.full(episode.max() + 1, len(rows), np.int32)
    np.minimum.at(begins, episode[rows], np.arange(len(rows), dtype=np.int32))
    order = rows[np.argsort(begins[episode[rows]], kind="stable")]
    intervals = np.full(len(order), np.nan, np.float32)  # differences fit in float32, though clocks do not
    intervals[:-1] = np.diff(time[order])
    intervals[np.diff(episode[order], append=-1) != 0] = np.nan
    return order, intervals


def _usual(intervals: np.ndarray) -> float:
    return np.inf if np.isnan(intervals).all() else float(np.nanquantile(intervals, 0.5, method="lower"))


def _regular(intervals: np.ndarray) -> int:
    usual = _usual(intervals)
    return int(((intervals > 0) & (intervals >= usual / GAP) & (intervals <= usual * GAP)).sum())
