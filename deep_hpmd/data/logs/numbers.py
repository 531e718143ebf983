"""A column of numbers. A cell that is no number is no reading, and is remembered by its text."""

import unicodedata
from array import array
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deep_hpmd.data.logs.sheet import fold
from deep_hpmd.data.logs.spaces import Labels, check_choices, is_among
from deep_hpmd.errors import UserError

EMPTY = ("", "nan", "-nan", "na", "n/a", "<na>", "nat", "null", "#n/a")
FLAGS = {"true": 1, "yes": 1, "on": 1, "false": 0, "no": 0, "off": 0}
PLAIN = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
THREE_DIGITS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # decimals or thousands
WORDS_SHARE = 0.2  # of a column of choices, from which its words are choices too, and not faults
Place = Callable[[str], str]


@dataclass
class Marks:
    """For the point and the comma: a cell which shows that it marks decimals, and one that leaves it open."""

    shown: dict[str, str] = field(default_factory=dict)
    open: dict[str, str] = field(default_factory=dict)

    def of_thousands(self, european: bool) -> str | None:
        if len(self.shown) > 1:
            raise UserError(f"Decimal marks differ: {' and '.join(self.shown.values())}.\nUse one for all.")
        if not self.shown and (cell := self.open.get(",") or (european and self.open.get("."))):
            raise UserError(
                f"There may be three decimals or a thousands mark in {cell}.\n"
                "Give data.decimal_comma=true if a comma marks the decimals, and else =false."
            )
        return {".": ",", ",": "."}.get("".join(self.shown))


class Column:
    """It has `values` once it is settled. Unless it is `exact`, they are float32 where that will do."""

    def __init__(self, name: str, marks: Marks, exact: bool) -> None:
        self.name, self.marks, self.exact, self.values = name, marks, exact, np.zeros(0)
        self._parts, self._count = list[np.ndarray](), 0
        self.texts: dict[str, int] = {}
        self._rows, self._codes = array("i"), array("i")  # of the cells that are texts
        self._open: list[tuple[str, int, pa.Array]] = []  # a mark, a batch's first row, and its open cells

    def add(self, cells: pa.Array, place: Place) -> None:
        values = self._parse(cells := simple(cells), place)
        if (odd := ~(np.abs(values) <= np.finfo(np.float32).max)).any():
            values = np.where(odd, np.nan, values)
            self._rows.frombytes((np.flatnonzero(odd) + self._count).astype(np.int32).tobytes())
            self._codes.frombytes(coded(cells.filter(pa.array(odd)), self.texts).tobytes())
        self._parts.append(values if self.exact else narrowed(values))
        self._count += len(values)

    def _parse(self, cells: pa.Array, place: Place) -> np.ndarray:
        if pa.types.is_duration(cells.type):
            return floats(cells.cast(pa.duration("ns")).cast(pa.int64())) / 1e9
        if pa.types.is_temporal(cells.type) or pa.types.is_nested(cells.type) or "binary" in str(cells.type):
            raise UserError(
                f"{place('')}, column {self.name} holds {cells.type}. Give it a number in each cell."
            )
        if cells.type != pa.string():
            return floats(cells)
        if "." in self.marks.shown:  # most cells are plain, and this is far quicker
            with suppress(pa.ArrowInvalid):
                return floats(cells)
        text = _plain(cells)
        for mark in {".", ","} - self.marks.shown.keys():
            if (marked := pc.match_substring(text, mark)).true_count:
                unsure = pc.and_(marked, pc.match_substring_regex(text, THREE_DIGITS))
                sure = pc.and_not(marked, pc.or_(unsure, pc.match_substring_regex(text, "[eE]")))
                self._open.append((mark, self._count, unsure))
                for found, known in ((sure, self.marks.shown), (unsure, self.marks.open)):
                    if found.true_count and mark not in known:
                        cell = str(cells.filter(found)[0]).strip()
                        known[mark] = f"{cell!r} ({place(cell)}, column {self.name})"
        return floats(pc.replace_substring(text, ",", "."))

    def settle(self, thousands: str | None) -> None:
        self.values, self._parts = np.concatenate(self._parts), []
        for _, first, cells in (entry for entry in self._open if entry[0] == thousands):
            rows = first + np.flatnonzero(floats(cells) == 1)
            self.values[rows] = np.round(1000 * self.values[rows])

    def readings(self, among: np.ndarray, missing: Sequence[Any]) -> "Cells":
        values = np.where(among, self.values, np.nan)
        rows, codes = (np.array(x)[among[self._rows]] for x in (self._rows, self._codes))
        coded_out = is_among(values, missing)
        unread = Counter(f"{x:g}" for x in values[coded_out].tolist())
        values[coded_out] = np.nan
        return Cells(values, rows, codes, list(self.texts), unread)


@dataclass
class Cells:
    """A column's `values`, with NaN for no reading. In `rows` it has the `texts` of these `codes`."""

    values: np.ndarray
    rows: np.ndarray
    codes: np.ndarray
    texts: list[str]
    coded_out: Counter[str]  # the numbers that mean no reading

    def interpret(self, meanings: Mapping[Any, int]) -> None:
        self.values[self.rows] = np.array([meanings.get(_word(x), np.nan) for x in self.texts])[self.codes]

    def read_flags(self) -> None:
        if np.isin(self.values[~np.isnan(self.values)], (0, 1)).all():  # among temperatures, OFF is not 0
            self.interpret(FLAGS)

    def read_choices(self, name: str, missing: Sequence[Any], labels: Labels) -> Labels:
        """Whole numbers stay as they are, to agree with an environment's.

        Words and fractions are numbered in order, or as the `labels` of an earlier run.
        """
        absent, words = {*EMPTY, "-", "?", *(_word(str(x)) for x in missing)}, list(map(_word, self.texts))
        named = np.array([word not in absent and word[0] != "#" for word in words], bool)[self.codes]
        unread = (named & np.isnan(self.values[self.rows])).sum()
        common = unread > WORDS_SHARE * (unread + (~np.isnan(self.values)).sum())
        if worded := isinstance(labels[0], str) if labels else common:
            self.values[self.rows] = np.nan  # on and off are words like the others
        elif not (labels or (self.values % 1 > 0).any()):
            return None
        read = ~np.isnan(self.values)
        numbers, inverse = np.unique(self.values[read], return_inverse=True)
        meant: list[Any] = [f"{x:g}" if worded else float(f"{x:.7g}") for x in numbers.tolist()]
        found = {*meant, *(words[code] for code in np.unique(self.codes[named]) if worded)}
        check_choices(len(found))
        index = {x: i for i, x in enumerate(labels or sorted(found))}
        for new in found - index.keys():
            raise UserError(
                f"The choice {new!r} of {name} is new to the run that this one starts from.\n"
                "Add it to data.missing, or leave out start= and give all the logs."
            )
        if worded:
            self.interpret({word: index[word] for word in found})
        self.values[read] = np.array([index[x] for x in meant])[inverse]
        return list(index)

    def unread(self) -> Counter[str]:
        counts = np.bincount(self.codes[np.isnan(self.values[self.rows])]).tolist()
        return self.coded_out + Counter({x: n for x, n in zip(self.texts, counts, strict=False) if x})

    def empty(self) -> np.ndarray:
        """The rows in which nothing was logged, not even a fault."""
        return self.rows[np.array([text.lower() in EMPTY for text in self.texts], bool)[self.codes]]


def _word(text: str) -> str:
    return fold(text).rstrip(".")


def narrowed(values: np.ndarray) -> np.ndarray:
    """As float32, unless that would blur the changes, as it does those of a large counter."""
    single, change = values.astype(np.float32), abs(np.diff(values, prepend=np.nan))
    error = abs(single - values)
    blurred = (error >= 0.5) | ((change > 0) & (10 * error > change))
    return values if 3 * blurred.sum() > (change > 0).sum() else single


def simple(cells: pa.Array) -> pa.Array:
    cells = cells.storage if isinstance(cells, pa.ExtensionArray) else cells
    cells = simple(cells.dictionary).take(cells.indices) if pa.types.is_dictionary(cells.type) else cells
    return cells.cast(pa.string()) if str(cells.type) in ("large_string", "string_view", "null") else cells


def floats(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def coded(cells: pa.Array, seen: dict[str, int]) -> np.ndarray:
    """Number the texts in the order in which they first appear."""
    encoded = simple(cells).dictionary_encode(null_encoding="encode")
    texts = (
        "" if x is None else unicodedata.normalize("NFKC", str(x)) for x in encoded.dictionary.to_pylist()
    )
    codes = [seen.setdefault(text.strip(), len(seen)) for text in texts]
    return np.array(codes, np.int32)[encoded.indices.to_numpy()]


def _plain(cells: pa.Array) -> pa.Array:
    """Digits with at most one mark, or null. Most cells are so already, and only the others are tidied."""
    text = pc.ascii_trim_whitespace(cells)
    if not (odd := pc.invert(pc.match_substring_regex(text, PLAIN)).fill_null(False)).true_count:
        return text
    tidy = pc.replace_substring(pc.utf8_normalize(text.filter(odd), "NFKC"), "\N{MINUS SIGN}", "-")
    tidy = pc.replace_substring_regex(tidy, r"^\((.*)\)$|^(.*\d)-$", r"-\1\2")  # as accountants write
    tidy = pc.replace_substring_regex(tidy, r"^'|\s*[%$€£]\s*|^\s+|\s+$", "")
    for thousands, mark in (",", "."), (".", ","):
        group = f"[{thousands} '\N{RIGHT SINGLE QUOTATION MARK}]"
        grouped = pc.match_substring_regex(tidy, rf"^[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+([{mark}]\d*)?$")
        grouped = pc.and_not(grouped, pc.match_substring_regex(tidy, THREE_DIGITS))
        # 1.234.567 shows the decimal mark too, though it has none.
        marked = pc.replace_substring_regex(tidy, rf"([{thousands}]\d{{3}})$", rf"\1{mark}0")
        tidy = pc.if_else(grouped, pc.replace_substring_regex(marked, group, ""), tidy)
    return pc.replace_with_mask(text, odd, pc.if_else(pc.match_substring_regex(tidy, PLAIN), tidy, None))
