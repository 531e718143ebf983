"""Text files. The columns that the user named show which line is the header, and what parts its cells."""

import codecs
import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any

import pyarrow as pa
import pyarrow.csv

from deep_hpmd.data.logs.sheet import HEAD_ROWS, Batch, Rows, Sheet, bare, find_header, usual_width
from deep_hpmd.errors import UserError

SEPARATORS = ("\t", ";", "|", ",", "  ", " ")  # a comma may be a decimal mark, so others come first
HEAD_CHARACTERS = BATCH_CHARACTERS = 2**20
LONGEST_CELL, LONGEST_LINE = 2**16, 2**22
Opener = Callable[[], Any]  # gives the file's bytes as a stream


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(__name__, _as_windows_1252)  # for the bytes that are no Unicode


def open_text(name: str, opener: Opener, names: Sequence[str], count: Callable[[int], None]) -> list[Sheet]:
    """The sheet, unless the file is empty. `count` is told of its rows before any is parsed."""
    _survey(name, opener, count)
    with _decoded(opener) as file:
        head = "".join(file.readlines(HEAD_CHARACTERS)[:HEAD_ROWS])
    splits = {separator: _split(head, separator) for separator in SEPARATORS}
    found = {key: find_header(rows, names) for key, (rows, _) in splits.items() if any(map(any, rows))}
    if not found:
        return []
    separator = max(found, key=lambda key: found[key][0])
    (rows, lines), (_, header, skipped) = splits[separator], found[separator]
    sample = [row for row in rows[skipped:] if any(row)]
    width = usual_width(sample)
    header = header[header[0] == "#" and len(header) > width :]  # as numpy.savetxt writes it
    width = len(header) if any(header[width:]) else width  # it alone may end with a separator
    # So may the rows alone. But if most count by one, each may as well begin with a number that has no name.
    counts = (int(row[0]) for row in sample if re.fullmatch(r"\d{1,18}", row[0]))
    numbered = sum(abs(a - b) == 1 for a, b in pairwise(counts)) >= len(sample) / 2
    shifted = numbered and bare(header[-1]) not in map(bare, names)
    if width > len(header) and (shifted or any(any(row[len(header) :]) for row in sample)):
        raise UserError(
            f"{name}, line {lines[skipped] + 1}: the rows have {width} cells, and the header {len(header)}."
            "\nGive each column a name there, and put quotes around a cell that holds the separator."
        )

    def batches(places: list[int]) -> Iterator[Batch]:
        with _decoded(opener) as file:
            above = len(list(islice(file, lines[skipped])))
            while text := file.read(BATCH_CHARACTERS) + file.readline():
                if text.count('"') % 2:  # it may end inside a cell
                    text += "".join(islice(file, HEAD_ROWS))
                yield _parse(name, above, *_delimited(text, separator), (width, len(header)), places)
                above += text.count("\n")

    return [Sheet(name, header, sample, batches, separator == ";")]


def _decoded(opener: Opener) -> io.TextIOWrapper:
    with opener() as file:
        return io.TextIOWrapper(opener(), json.detect_encoding(file.read(4)), errors=__name__)


def _survey(name: str, opener: Opener, count: Callable[[int], None]) -> None:
    lines = length = 0
    with opener() as file:
        while block := file.read(LONGEST_CELL):
            ends = block.count(b"\n") or block.count(b"\r")
            count(ends)
            lines, length = lines + ends, 0 if ends else length + len(block)
            if length > LONGEST_LINE or (length >= LONGEST_CELL and not re.search(rb"[\t;|, \0]", block)):
                what, most = ("line", LONGEST_LINE) if length > LONGEST_LINE else ("cell", LONGEST_CELL)
                raise UserError(f"{name}, line {lines + 1}: a {what} has over {most:,} bytes. Shorten it.")


def _delimited(text: str, separator: str) -> tuple[str, str]:
    """With one character between cells, no padding before a quote, and nothing in a blank line."""
    if " " in separator:  # or more of them, as columns are aligned
        separator = " " if separator == " " else "\t"
        text = re.sub("  +", separator, "\n".join(map(str.strip, text.split("\n"))))
    if ' "' in text:
        text = re.sub(f'[{separator}] +"', f'{separator}"', text)
    return re.sub(rf'\n(?:[{separator} \t\xa0\0\x1a]|"")+(?=\n|\Z)', "\n", "\n" + text)[1:], separator


def _split(head: str, separator: str) -> tuple[Rows, list[int]]:
    """The rows, and how many lines lie above each."""
    text, delimiter = _delimited(head, separator)
    reader, rows, lines = csv.reader(io.StringIO(text), delimiter=delimiter), [], [0]
    with suppress(csv.Error):  # with another separator than the file's, a whole line is one long cell
        for row in reader:
            rows.append([cell.strip() for cell in row])
            lines.append(reader.line_num)
    return rows, lines


def _parse(
    name: str, above: int, text: str, separator: str, widths: Sequence[int], places: list[int]
) -> Batch:
    def line(at: int) -> str:
        return f"{name}, line {above + text.count(chr(10), 0, at) + 1}"

    def place(cell: str) -> str:
        return line(found.start()) if (found := re.search(rf"(?<!\d){re.escape(cell)}(?!\d)", text)) else name

    def skip(row: pyarrow.csv.InvalidRow) -> str:
        odd.append(row)
        return "skip"

    odd: list[pyarrow.csv.InvalidRow] = []
    names, data = list(map(str, range(widths[0]))), text.encode() + b"\n"
    wanted = {names[i]: pa.string() for i in places}
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        pyarrow.csv.ParseOptions(delimiter=separator, invalid_row_handler=skip),
        pyarrow.csv.ConvertOptions(
            column_types=wanted, include_columns=list(wanted), null_values=[""], strings_can_be_null=True
        ),
    )
    if '"' in text and len(table) + len(odd) < text.count("\n") + (text[-1] != "\n"):
        for cell in re.finditer(f'(?<![^{separator}\n])"[^"]*(?:""[^"]*)*"?', text):
            if "\n" in cell[0] and cell[0].count(separator) >= widths[0] - 1:
                raise UserError(f"{line(cell.start())} has a quote that takes in the rows below. Remove it.")
    for row in (row for row in odd if row.actual_columns > max(widths)):
        raise UserError(
            f"{place(row.text)} has {row.actual_columns} cells, not {widths[0]}: {row.text[:60]!r}\n"
            f"Mend or delete the line, and put quotes around a cell that holds {separator!r}."
        )
    cut = [row.number - 1 - i for i, row in enumerate(odd)]
    return Batch([table[names[i]].combine_chunks() for i in places], place, cut)
