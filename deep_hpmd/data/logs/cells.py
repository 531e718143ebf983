"""The spellings of numbers and times.

A spelling turns cells into floats: NaN for a missing reading, and infinity for a cell that it cannot read.
"""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Spelling = Callable[[pa.Array], np.ndarray]

ABSENT = (
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "<na>",
    "nat",
    "null",
    "#n/a",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
)
NO_NUMBER = (*ABSENT, "none", "-", "--", "?")  # these four can be the name of an action
FLAGS = {1: ("true", "yes", "on"), 0: ("false", "no", "off")}
MOMENT = (
    r"^(?P<date>.*?)(?:(?:^|,? +|t)(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)? ?(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?)?)?$"
)


def numbers(cells: pa.Array, decimal: str, thousands: str) -> np.ndarray:
    if cells.type != pa.string():
        return _floats(cells)
    with contextlib.suppress(pa.ArrowInvalid):  # most cells are plain, and this is far quicker
        if decimal == ".":
            return _floats(cells)
        if not pc.match_substring(cells, ".").true_count:
            return _floats(pc.replace_substring(cells, decimal, "."))
    text = _tidy(cells)
    group, mark = f"[{thousands} ']", re.escape(decimal)
    pattern = rf"^[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({mark}\d*)?|{mark}\d+)(e[+-]?\d+)?$"
    digits = pc.if_else(pc.match_substring_regex(text, pattern), text, "inf")
    for old, new in ((thousands, ""), (" ", ""), ("'", ""), (decimal, ".")):
        digits = pc.replace_substring(digits, old, new)
    values = _floats(digits)
    if np.isin(values[np.isfinite(values)], (0, 1)).all():  # among temperatures, OFF is not 0 degrees
        for flag, words in FLAGS.items():
            values = np.where(_among(text, words).to_numpy(zero_copy_only=False), flag, values)
    return values


def seconds(cells: pa.Array, formats: Sequence[str]) -> np.ndarray:
    """A date in one of `formats`, a time of day, or both. Arrow's own parser has no fractions of a second."""
    parts = pc.extract_regex(pc.fill_null(_tidy(cells.cast(pa.string())), "?"), MOMENT)

    def each(part: str, read: Callable[[str], float]) -> np.ndarray:
        coded = pc.fill_null(pc.struct_field(parts, part), "unreadable" if part == "date" else "")
        coded = coded.dictionary_encode()
        return np.array([read(text) for text in coded.dictionary.to_pylist()])[coded.indices.to_numpy()]

    hour, minute, second = (
        each(part, lambda text: float(text.replace(",", ".") or 0)) for part in ("hour", "minute", "second")
    )
    half = each("half", {"": -1, "am": 0, "pm": 12}.__getitem__)
    clock = 3600 * np.where(half < 0, hour, hour % 12 + half) + 60 * minute + second
    return each("date", partial(_midnight, formats=formats)) + clock - each("zone", _offset)


POINT = partial(numbers, decimal=".", thousands=",")
NUMBERS: tuple[Spelling, ...] = (POINT, partial(numbers, decimal=",", thousands="."))
TIMES: tuple[Spelling, ...] = (
    *NUMBERS,
    partial(seconds, formats=("", "%Y/%m/%d", "%Y.%m.%d", "%d/%b/%Y", "%d/%b/%y", "%d/%B/%Y", "%b/%d/%Y")),
    partial(seconds, formats=("%d/%m/%Y", "%d/%m/%y", "%d.%m.%Y", "%d.%m.%y")),
    partial(seconds, formats=("%m/%d/%Y", "%m/%d/%y")),
)


def _floats(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _among(text: pa.Array, words: Sequence[str]) -> pa.Array:
    return pc.is_in(text, pa.array(words))


def _tidy(text: pa.Array) -> pa.Array:
    """Lower case without padding, and null where the reading is missing."""
    if pc.string_is_ascii(text).false_count:
        text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "\N{MINUS SIGN}", "-")
    text = pc.ascii_lower(pc.ascii_trim(text, ' \t\n"'))
    return pc.if_else(_among(text, NO_NUMBER), None, text)


def _midnight(date: str, formats: Sequence[str]) -> float:
    if date == "?":
        return math.nan
    # Only three parts can be a date. Trying every format on every number would take seconds.
    for form in formats if re.fullmatch(r"(\w+\W+\w+\W+\w+)?", date) else ():
        with contextlib.suppress(ValueError):
            return datetime.strptime(re.sub("[-, ]+", "/", date), form).toordinal() * 86_400.0
    return math.inf


def _offset(zone: str) -> float:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1 if "-" in zone else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
