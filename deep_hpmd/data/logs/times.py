"""A column of dates and times, as seconds."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs.numbers import Texts, floats, simple
from deep_hpmd.data.logs.sheet import Sheet, fold
from deep_hpmd.errors import UserError

DAY = 86_400.0
NO_YEAR = datetime(4, 1, 1)  # a leap year that no log has
LEAP_DAY, YEARS_END = NO_YEAR.toordinal() + 59, NO_YEAR.toordinal() + 366
HALF_YEAR = 183
UNITS = {"": 1, "ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": DAY}
DATE = r"([a-z]+,? )?(\w{1,9}[-./, ]+){2}\d{1,4}\.?|(19|20)\d{6}"
DIGITS = r"^\s*((?:19|20)\d\d[01]\d[0-3]\d)[T_ -]?([012]\d)([0-5]\d)([0-5]\d)?(Z?)\s*$"
# Without their minutes and seconds, a million times are few enough for dateutil, which is slow.
MINUTES = r"^(?P<hour>[^:]*)(?::(?P<minute>[0-5]\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?(?P<rest>[^\d:.,].*)?)?$"
HOUR = re.compile(
    r"(?P<date>.*?)(?:(?:^|,? |[t_])(?P<hour>\d+): ?(?P<half>[ap]m)? ?[a-z]{0,4} ?"
    r"(?:(?P<sign>[+-])(?P<zone>\d\d?):?(?P<zone_minutes>\d\d)?)?)?"
)


def step_length(every: str) -> float:
    found = re.fullmatch(rf"(\d*\.?\d+) ?({'|'.join(UNITS)})s?", every.strip().lower())
    if not (found and float(found[1])):
        raise UserError(f"data.every cannot be {every!r}. Give a length such as 500ms, 10s, 1min, 2h or 1d.")
    return float(found[1]) * UNITS[found[2]]


def parts_of(cells: Sequence[str]) -> tuple[bool, bool]:
    """Whether most of the cells have a time of day, and whether most have a date."""
    texts = [re.sub(r":[\d:.,]+", ":", re.sub(DIGITS, r"\1 \2:", x), count=1) for x in cells if len(x) < 50]
    hours = [x for text in texts if (x := HOUR.fullmatch(fold(text)))]
    dates = [x for x in hours if re.fullmatch(DATE, x["date"]) and _days(x["date"], False) > 0]
    return sum(bool(x["hour"]) for x in hours) > len(cells) / 2, len(dates) > len(cells) / 2


def find_times(sheet: Sheet, taken: list[int]) -> list[str]:
    """The column that holds times or is called so, after that of the dates if it has none."""
    found = {}
    for i, name in enumerate(sheet.header):
        parts = parts_of(cells := [] if i in taken else sheet.first_cells(i))
        if any(parts) or (cells and re.fullmatch(r"time[ _]?(stamp)?( ?[(\[].*|_\w{1,3})?", fold(name))):
            found[name] = (len(set(cells)), *parts)
    best = sorted(found, key=found.__getitem__, reverse=True)[:1]
    dates = [name for name in found if found[name][1:] == (False, True)]
    return dates[:1] + best if best and found[best[0]][1:] == (True, False) else best


class Clock:
    def __init__(self) -> None:
        self._seconds, self._hours = array("d"), Texts()

    def add(self, columns: Sequence[pa.Array]) -> None:
        if pa.types.is_timestamp(columns[-1].type):
            seconds = floats(columns[-1].cast(pa.timestamp("us"), safe=False).cast(pa.int64())) / 1e6
            hours = pa.repeat("1970-01-01", len(seconds))
        else:
            text = pc.binary_join_element_wise(*(simple(x).cast(pa.string()) for x in columns), " ")
            text = pc.ascii_rtrim(pc.replace_substring_regex(text, DIGITS, r"\1 \2:\3:\4"), ":")
            hour, minute, second, rest = pc.extract_regex(text, MINUTES).flatten()
            colon = pc.if_else(pc.equal(minute, ""), "", ":")
            hours = pc.coalesce(pc.binary_join_element_wise(hour, rest, colon), text)
            minute, second = (
                floats(pc.ascii_lpad(pc.replace_substring(x, ",", "."), 1, "0")) for x in (minute, second)
            )
            seconds = 60 * minute + second
        self._seconds.frombytes(seconds.tobytes())
        self._hours.add(hours)

    def seconds(self, name: str, settings: DataSettings) -> tuple[np.ndarray, Counter[str]]:
        """And the texts that are no time. In a column that was not named, an open order is the shorter."""
        dates, hours = zip(*map(_date_and_hour, self._hours.seen), strict=True)
        days = {order: _in_years(np.array([_days(date, order) for date in dates])) for order in (False, True)}
        pairs = filter(None, (re.match(r"(\d\d?)[-/](\d\d?)\b", date) for date in dates))
        shown = {i == 1 for pair in pairs for i in (1, 2) if int(pair[i]) > 12}
        day_first = shown.pop() if settings.day_first is None and len(shown) == 1 else settings.day_first
        if day_first is None and len({x for x in days[True] - days[False] if x == x}) > 1:
            if settings.time:
                date = dates[(abs(days[True] - days[False]) > 0).argmax()]
                raise UserError(
                    f"In {name}, {date!r} may have the day or the month first.\n"
                    "Give data.day_first=true or false."
                )
            day_first = min(days, key=lambda order: np.nanmax(days[order]) - np.nanmin(days[order]))
        undated, day = np.isnan(days[False]).all(), days[bool(day_first)]
        # `day` has each text once, in the order in which they first come.
        if settings.every and (abs(np.diff(day[day < YEARS_END])) > HALF_YEAR).any():
            raise UserError(
                f"The dates in {name} have no year, and New Year may lie among them.\n"
                "Export them with their years, or give under six months at a time."
            )
        day = np.where(np.array(dates) == "", 0, np.nan) if undated else day - np.nanmin(day)
        times = np.frombuffer(self._seconds) + (DAY * day + hours)[self._hours.codes]
        if undated:
            times[~np.isnan(times)] = np.unwrap(times[~np.isnan(times)], period=DAY)  # over midnight
        return times, self._hours.count(np.isnan(times))


def _in_years(days: np.ndarray) -> np.ndarray:
    """Without years, a leap day must be logged to count, and dates before half a year's silence come last."""
    leap = LEAP_DAY in days
    days = days - (days > LEAP_DAY) * (not leap)
    known = np.unique(days[days < YEARS_END])
    return days + (365 + leap) * (days <= known[:-1][np.diff(known) > HALF_YEAR].max(initial=0))


def _date_and_hour(text: str) -> tuple[str, float]:
    """The hour is in seconds from midnight, less the zone's offset."""
    if not (text and (found := HOUR.fullmatch(fold(text[:99])))):
        return "?", 0
    hour, zone, minutes = (int(found[part] or 0) for part in ("hour", "zone", "zone_minutes"))
    hour = hour % 12 + 12 * (found["half"] == "pm") if found["half"] else hour
    return found["date"], 3600 * hour + (1 if found["sign"] == "-" else -1) * (3600 * zone + 60 * minutes)


@lru_cache(maxsize=99)
def _days(date: str, day_first: bool) -> float:
    """With points the day comes first, and after a year it never does."""
    with suppress(ValueError, OverflowError):
        if re.fullmatch(rf"{DATE}|\w+[-./ ]\w+\.?", date) and re.search(r"\d", date):
            first = bool(re.match(r"\d\d?[-./ ]" if day_first else r"\d\d?\.", date))
            return parser.parse(date, default=NO_YEAR, dayfirst=first, ignoretz=True).toordinal()
    return math.nan
