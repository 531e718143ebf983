"""A table of any format, read in batches so that its text is never in memory at once."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from deep_hpmd.data.logs.columns import Columns
from deep_hpmd.errors import MAX_TABLE_ENTRIES, UserError


@dataclass(frozen=True)
class Batch:
    cells: Mapping[str, pa.Array]
    place: Callable[[int], str]  # where the user finds a row of the batch, such as "log.csv, line 7"

    def refusal(self, name: str, row: int, fault: str) -> UserError:
        return UserError(f"{self.place(row)}, column {name}: {str(self.cells[name][row])[:40]!r} {fault}")


@dataclass(frozen=True)
class Table:
    rows: int  # at most
    batches: Callable[[], Iterator[Batch]]
    semicolons: bool = False  # a sign of the countries where 1.234 may be a whole number
    notes: tuple[str, ...] = ()


def check_rows(file: str, rows: int, columns: Columns) -> None:
    limit = MAX_TABLE_ENTRIES // (2 * len(columns.observations) + len(columns.actions) + 3)
    if rows > limit:
        raise UserError(
            f"{file} has more than {limit:,} rows, which make over {MAX_TABLE_ENTRIES:,} numbers."
            "\nUse fewer rows or columns."
        )


def fold(text: str) -> str:
    """Equal for texts that differ only in letter case, spaces or the encoding of accents."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\0", "").casefold().split())


def bare(name: str) -> str:
    return fold(name).replace(" ", "").replace("_", "")


def positions(file: str, names: Sequence[str], header: Sequence[str]) -> dict[str, int]:
    exact, loose, found = [cell.strip() for cell in header], list(map(bare, header)), {}
    for name in names:
        # An exact name comes first, because T and t may be two columns.
        cells, key = (exact, name) if name in exact else (loose, bare(name))
        if key not in cells:
            raise UserError(f"{file} has no column {name!r}. Name one of: {', '.join(exact)[:300]!r}")
        if cells.count(key) > 1:
            raise UserError(f"{file} has {cells.count(key)} columns called {name!r}. Rename all but one.")
        found[name] = cells.index(key)
    return found
