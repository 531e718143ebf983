"""A column of numbers. A cell that is no number is no reading, and is remembered by its text."""

from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deep_hpmd.data.logs.sheet import fold
from deep_hpmd.data.logs.spaces import Labels, check_choices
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


class Texts:
    """A column of texts, as a code for each row, so that each distinct text is looked at only once."""

    def __init__(self) -> None:
        self.seen, self.codes = dict[str, int](), array("i")

    def add(self, cells: pa.Array) -> None:
        encoded = simple(cells).dictionary_encode(null_encoding="encode")
        texts = ("" if x is None else normalize("NFKC", str(x)) for x in encoded.dictionary.to_pylist())
        codes = [self.seen.setdefault(text.strip(), len(self.seen)) for text in texts]
        self.codes.frombytes(np.array(codes, np.int32)[encoded.indices.to_numpy()].tobytes())

    def each(self, meaning: Callable[[str], Any], dtype: type) -> np.ndarray:
        return np.array([meaning(text) for text in self.seen], dtype)[self.codes]

    def count(self, rows: np.ndarray) -> Counter[str]:
        counts = np.bincount(np.asarray(self.codes)[rows]).tolist()
        return Counter({text: n for text, n in zip(self.seen, counts, strict=False) if text and n})


class Column:
    """Once it is settled it has `values`, which are NaN where it has `texts`."""

    def __init__(self, name: str, marks: Marks, exact: bool) -> None:
        """Unless it is `exact`, the values are float32 where that will do."""
        self.name, self.marks, self.exact = name, marks, exact
        self.values, self.texts, self._parts = np.zeros(0), Texts(), list[np.ndarray]()
        self._open: list[tuple[str, int, pa.Array]] = []  # a mark, a part, and its open cells

    def add(self, cells: pa.Array, place: Place) -> None:
        values = self._parse(cells := simple(cells), place)
        odd = ~(np.abs(values) <= np.finfo(np.float32).max)
        self.texts.add(pc.if_else(odd, cells, None))
        values = np.where(odd, np.nan, values)
        self._parts.append(values if self.exact else narrowed(values))

    def _parse(self, cells: pa.Array, place: Place) -> np.ndarray:
        if pa.types.is_duration(cells.type):
            return floats(cells.cast(pa.duration("ns")).cast(pa.int64())) / 1e9
        if pa.types.is_temporal(cells.type) or pa.types.is_nested(cells.type) or "binary" in str(cells.type):
            raise UserError(f"{place('')}, column {self.name} holds {cells.type}. Name a column of numbers.")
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
                self._open.append((mark, len(self._parts), unsure))
                for found, known in ((sure, self.marks.shown), (unsure, self.marks.open)):
                    if found.true_count and mark not in known:
                        cell = str(cells.filter(found)[0]).strip()
                        known[mark] = f"{cell!r} ({place(cell)}, column {self.name})"
        return floats(pc.replace_substring(text, ",", "."))

    def settle(self, thousands: str | None) -> None:
        for _, part, cells in (entry for entry in self._open if entry[0] == thousands):
            values = self._parts[part]
            self._parts[part] = np.where(floats(cells) == 1, np.round(1000 * values), values)
        self.values, self._parts = np.concatenate(self._parts), []


def _absent(missing: Sequence[Any]) -> set[str]:
    """The words that mean no reading. YAML turns off and no into False, so that stands for them too."""
    flags = (word for word, flag in FLAGS.items() if any(x is bool(flag) for x in missing))
    return {*EMPTY, "-", "?", *flags, *(_word(str(x)) for x in missing)}


def read_flags(values: np.ndarray, texts: Texts, among: np.ndarray, missing: Sequence[Any]) -> None:
    if np.isin(values[~np.isnan(values)], (0, 1)).all():  # among temperatures, OFF is not 0
        flags = {word: FLAGS[word] for word in FLAGS.keys() - _absent(missing)}
        np.fmax(values, texts.each(lambda x: flags.get(_word(x), np.nan), float), values, where=among)


def read_choices(
    name: str, values: np.ndarray, texts: Texts, among: np.ndarray, missing: Sequence[Any], labels: Labels
) -> Labels:
    """Whole numbers stay as they are, to agree with an environment's.

    Words and fractions are numbered in `values`: in order, or as the `labels` of an earlier run.
    """
    absent, read = _absent(missing), ~np.isnan(values)
    words = among & texts.each(lambda x: _word(x) not in absent and x[0] != "#", bool)
    common = (words & ~read).sum() > WORDS_SHARE * (words | read).sum()
    worded = isinstance(labels[0], str) if labels else common
    if not (worded or labels or (values % 1 > 0).any()):
        return None
    words &= worded
    read &= ~words  # on and off are then words like the others
    numbers, inverse = np.unique(values[read], return_inverse=True)
    meant: list[Any] = [f"{x:g}" if worded else float(f"{x:.7g}") for x in numbers.tolist()]
    found = {*meant, *map(_word, texts.count(words))}
    check_choices(len(found))
    index = {x: i for i, x in enumerate(labels or sorted(found))}
    for new in found - index.keys():
        raise UserError(
            f"The choice {new!r} of {name} is new to the run that this one starts from.\n"
            "Add it to data.missing, or leave out start= and give all the logs."
        )
    values[words] = texts.each(lambda x: index.get(_word(x), np.nan), float)[words]
    values[read] = np.array([index[x] for x in meant])[inverse]
    return list(index)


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
