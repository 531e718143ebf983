"""One table of any format. It comes in batches, so that its text is never in memory at once."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from deep_hpmd.errors import UserError

HEAD_ROWS, BATCH_ROWS = 400, 16_384  # the header is in the head
Rows = list[list[str]]


@dataclass(frozen=True)
class Batch:
    cells: Sequence[pa.Array]
    place: Callable[[str], str]  # where the user finds a cell's text, such as "log.csv, line 7"
    cut: Sequence[int] = ()  # the rows above which a line was left out, as it lacks cells


@dataclass(frozen=True)
class Sheet:
    name: str
    header: list[str]
    sample: Rows  # the first
    batches: Callable[[list[int]], Iterator[Batch]]  # of the columns in these places
    semicolons: bool = False  # a sign of the countries where 1.234 may be a whole number

    def place_of(self, name: str) -> int:
        return place_of(name, self.header, self.name)

    def first_cells(self, place: int) -> list[str]:
        return [row[place] for row in self.sample[:20] if place < len(row) and row[place]]


def fold(text: str) -> str:
    """Equal for texts that differ only in letter case, spaces or the encoding of accents."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def bare(name: str) -> str:
    return fold(name).replace(" ", "").replace("_", "").lstrip("#\0\ufeff")


def place_of(name: str, names: Sequence[str], source: str, kind: str = "column") -> int:
    """An exact name comes first, because T and t may be two columns."""
    exact = [x.strip() for x in names]
    known, key = (exact, name) if name in exact else (list(map(bare, names)), bare(name))
    if key not in known:
        raise UserError(f"{source} has no {kind} {name!r}. Name one of: {', '.join(exact)[:300]!r}")
    if known.count(key) > 1:
        raise UserError(f"{source} has {known.count(key)} {kind}s called {name!r}. Rename all but one.")
    return known.index(key)


def usual_width(rows: Rows) -> int:
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(rows: Rows, names: Sequence[str]) -> tuple[tuple[int, ...], list[str], int]:
    """The row with the most of `names`: how well it fits, its cells, and how many rows the data lie below."""
    wanted, width = set(map(bare, names)), usual_width(rows)
    fits = [(len(wanted & set(map(bare, row))), len(row) == width > 1) for row in rows]
    at, regular = fits.index(max(fits)), sum(whole for _, whole in fits)
    numbers = list(map(str, range(width)))
    if wanted <= set(numbers):
        # Readings may equal such names by chance. A header counts from 0, or has words where they have none.
        counts = rows[at] in (numbers, ["", *numbers[:-1]])
        words = len({tuple(cell[:1].isalpha() for cell in row) for row in rows[at : at + 2]}) > 1
        if fits[at][0] < len(wanted) or not (counts or words):
            return (len(wanted), True, regular), numbers, list(map(len, rows)).index(width)
    return (*fits[at], regular), rows[at], at + 1
