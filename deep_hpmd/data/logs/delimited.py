"""CSV and its relatives, as people save them: find the encoding, the separator and the header."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from deep_hpmd.data.logs.cells import NUMBERS
from deep_hpmd.data.logs.columns import Columns
from deep_hpmd.data.logs.table import Batch, Table, bare, check_rows, positions
from deep_hpmd.errors import UserError, one_line

SEPARATORS = ",;\t| "
HEAD_LINES = 200  # the header is among them
BATCH_CHARACTERS = 1 << 19


def open_delimited(path: Path, columns: Columns) -> Table:
    encoding, rows = _survey(path, columns)
    with path.open(encoding=encoding, errors="replace") as file:
        head = [(number, line) for number, line in enumerate(islice(file, HEAD_LINES), 1) if not _blank(line)]
    if not head:
        raise UserError(f"{path} is empty. Export it again.")
    at, separator = _find_header([line for _, line in head], columns)
    (skipped, header), *below = [(number, _split(line, separator)) for number, line in head[at : at + 3]]
    places = positions(str(path), columns.names, header)
    notes = []
    if below and _holds_units(below[0][1], [places[name] for name in columns.numeric]):
        skipped, _ = below.pop(0)
        notes.append(f"Line {skipped} holds no number, and was skipped as a row of units.")
    # Some programs end only the header, or only the rows, with a separator.
    first = below[0][1] if below else header
    width = len(header) if "".join(header[len(first) :] + first[len(header) :]).strip() else len(first)

    def batches() -> Iterator[Batch]:
        for number, lines in _pieces(path, encoding, skipped):
            yield _parse(path, number, lines, separator, width, places)

    return Table(rows, batches, separator == ";", tuple(notes))


def _survey(path: Path, columns: Columns) -> tuple[str, int]:
    """The encoding and the number of lines. One accent on the last line can rule out UTF-8."""
    with path.open("rb") as raw:
        start = raw.read(200)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif start.count(0) > len(start) / 3:
        encodings = ["utf-16-be" if start[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            with path.open(encoding=encoding) as file:
                lines = 0
                while text := file.read(BATCH_CHARACTERS):
                    lines += text.count("\n")
                    check_rows(str(path), lines - 1, columns)
            return encoding, lines
        except UnicodeError:
            continue
    raise UserError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV in UTF-8.")


def _blank(line: str) -> bool:
    return not line.strip(SEPARATORS + '"\n\0\xa0') and line.count('"') % 2 == 0


def _split(line: str, separator: str) -> list[str]:
    line = line[: csv.field_size_limit()].removeprefix("# ")  # as numpy.savetxt starts a header
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _find_header(lines: Sequence[str], columns: Columns) -> tuple[int, str]:
    """The first line and separator that give the most names, and at best as many cells as the next line."""
    wanted, scores = set(map(bare, columns.names)), {}
    for separator in SEPARATORS:
        rows = [_split(line, separator) for line in lines]
        for i, (cells, below) in enumerate(zip(rows, [*rows[1:], []], strict=True)):
            scores[i, separator] = len(wanted & set(map(bare, cells))), len(cells) == len(below) > 1, -i
    return max(scores, key=scores.__getitem__)


def _holds_units(cells: Sequence[str], numeric: Sequence[int]) -> bool:
    texts = pa.array([cells[i] for i in numeric if i < len(cells)], pa.string())
    values = np.array([read(texts) for read in NUMBERS])
    return bool((np.isinf(values).any() or "-" in cells) and not np.isfinite(values).any())


def _pieces(path: Path, encoding: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Runs of lines, each with the number of lines above it. None ends inside a quoted cell."""
    with path.open(encoding=encoding) as file:
        number = len(list(islice(file, skipped)))
        while lines := file.readlines(BATCH_CHARACTERS):
            quotes = "".join(lines).count('"')
            while quotes % 2 and (line := file.readline()):
                lines.append(line)
                quotes += line.count('"')
            lines = ["\n" if _blank(line) else line for line in lines]
            if any(line != "\n" for line in lines):
                yield number, lines
            number += len(lines)


def _parse(
    path: Path, above: int, lines: list[str], separator: str, width: int, places: dict[str, int]
) -> Batch:
    records = partial(_records, path, above, lines, separator)
    text, names = "".join(lines).encode(), [str(i) for i in range(width)]
    wanted = {names[i]: pa.string() for i in places.values()}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=wanted, include_columns=list(wanted), null_values=[""], strings_can_be_null=True
            ),
        )
    except pa.ArrowInvalid as error:
        for place, cells in records():
            if len(cells) != width:
                raise UserError(
                    f"{place} has {len(cells)} cells, not {width}: {separator.join(cells)[:60]!r}\n"
                    f"Complete or delete the line, and put quotes around a cell that holds {separator!r}."
                ) from error
        raise UserError(f"Cannot read {path}: {one_line(error)}\nSave it again as CSV.") from error
    if text.count(b'"') % 2:
        list(records())  # Arrow lets an unclosed quote swallow the rest of the file
    batch = Batch(
        {name: table[names[i]].combine_chunks() for name, i in places.items()},
        lambda row: next(islice(records(), row, None))[0],
    )
    if re.match(r'(?i)\W*(grand )?totals?[":]*[,;\t|]', text.rstrip().rpartition(b"\n")[2].decode()):
        raise UserError(f"{batch.place(len(table) - 1)} is a row of totals, not a step. Delete it.")
    return batch


def _records(path: Path, above: int, lines: list[str], separator: str) -> Iterator[tuple[str, list[str]]]:
    """Each row with its line, which Arrow does not tell. It is slow, and only for finding a fault."""
    reader = csv.reader(lines, delimiter=separator, strict=True)
    place = f"{path}, line {above + 1}"
    try:
        for cells in reader:
            if cells:
                yield place, cells
            place = f"{path}, line {above + reader.line_num + 1}"
    except csv.Error as error:
        raise UserError(f"{place} has a quote that does not close its cell. Mend or remove it.") from error
