"""The sheets in data frames, files, folders and patterns."""

import bz2
import glob
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from deep_hpmd.data.logs.arrays import opening
from deep_hpmd.data.logs.sheet import BATCH_ROWS, HEAD_ROWS, Batch, Sheet, find_header
from deep_hpmd.data.logs.text import open_text
from deep_hpmd.errors import UserError, needing

TEXTS, BOOKS = (".csv", ".tsv", ".txt", ".dat", ".log", ".prn"), (".xlsx", ".xlsm")
PACKED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zst": pa.input_stream}
SUFFIXES = (*TEXTS, *PACKED, ".zip", *BOOKS, ".parquet")
LARGEST_BOOK = 2**30  # bytes, unpacked
Count = Callable[[int], None]


def open_sheets(source: Any, names: Sequence[str], count: Count) -> list[Sheet]:
    """`count` is told of the rows as they are found, and may refuse them."""
    if isinstance(source, list | tuple):
        return [sheet for part in source for sheet in open_sheets(part, names, count)]
    if not isinstance(source, str | os.PathLike):
        with opening("the data frame"):
            return [_frame(source, count)]
    sheets = []
    for path in _paths(os.path.expanduser(source)):
        with opening(str(path)):
            sheets += _in_file(path, names, count)
    return sheets


def _paths(source: str) -> list[Path]:
    if "://" in source:
        raise UserError(f"{source} is an address. Give the path of a file or folder on this machine.")
    if os.path.isdir(source):
        found = [Path(source, name) for name in glob.glob("**", root_dir=source, recursive=True)]
    elif not os.path.exists(source) and glob.has_magic(source):
        found = list(map(Path, glob.glob(source, recursive=True)))
    else:
        return [Path(source)]
    # Excel's locks and Spark's markers lie beside the tables.
    found = [x for x in found if x.is_file() and x.suffix.lower() in SUFFIXES and x.name[0] not in "~_"]
    if not found:
        raise UserError(f"There is no table in {source}. Their names end in {', '.join(SUFFIXES)}.")
    return sorted(found)


def _in_file(path: Path, names: Sequence[str], count: Count) -> list[Sheet]:
    path.open("rb").close()  # so that no reader takes a wrong path for a damaged file
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise UserError(f"Cannot tell the format of {path}. Save it as one of .npz, {', '.join(SUFFIXES)}.")
    if suffix in BOOKS:
        return _in_workbook(path, names, count)
    if suffix == ".parquet":
        return [_parquet(path, names, count)]
    if suffix != ".zip":
        return open_text(str(path), partial(PACKED.get(suffix, partial(open, mode="rb")), path), names, count)
    archive = zipfile.ZipFile(path)
    members = [x for x in sorted(archive.namelist()) if x.lower().endswith(TEXTS) and "/._" not in x]
    return [y for x in members for y in open_text(f"{path}/{x}", partial(archive.open, x), names, count)]


def _in_workbook(path: Path, names: Sequence[str], count: Count) -> list[Sheet]:
    """Each sheet that has the named columns."""
    with needing("A workbook", "openpyxl"):
        import openpyxl
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > LARGEST_BOOK:
            raise UserError(f"{path} unpacks to over {LARGEST_BOOK:,} bytes. Save the sheet as CSV.")

    def batches(name: str, rows: Callable[[], Iterator[Any]], places: list[int]) -> Iterator[Batch]:
        filled = (row for row in rows() if row.count(None) < len(row) and any(map(_as_text, row)))
        while chunk := [[_as_text(row[i]) for i in places] for row in islice(filled, BATCH_ROWS)]:
            count(len(chunk))
            yield Batch([pa.array(cells) for cells in zip(*chunk, strict=True)], lambda _: name)

    found = []
    for sheet in openpyxl.load_workbook(io.BytesIO(path.read_bytes()), True, data_only=True).worksheets:
        sheet.reset_dimensions()  # which some programs write wrongly
        head = [list(map(_as_text, row)) for row in islice(sheet.values, HEAD_ROWS)]
        if any(map(any, head)):
            (fit, header, skipped), name = find_header(head, names), f"{path}, sheet {sheet.title}"
            rows = partial(sheet.iter_rows, skipped + 1, max_col=len(header), values_only=True)
            read = partial(batches, name, rows)
            found.append((fit[0], Sheet(name, header, list(filter(any, head[skipped:])), read)))
    return [sheet for fit, sheet in found if fit == max(fit for fit, _ in found)]


def _as_text(cell: Any) -> str:
    """The exponent shows that a number's point is no thousands mark."""
    cell = cell.total_seconds() if isinstance(cell, timedelta) else cell
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.16e}"
    return "" if cell is None else str(cell).removesuffix(" 00:00:00").strip()


def _parquet(path: Path, names: Sequence[str], count: Count) -> Sheet:
    facts = pyarrow.parquet.read_metadata(path)
    count(facts.num_rows)
    header = facts.schema.to_arrow_schema().names
    parts = dict(part.split("=", 1) for part in path.parent.parts if "=" in part)  # of a partitioned folder
    parts = {key: value for key, value in parts.items() if key in names and key not in header}

    def read(places: list[int]) -> Iterator[list[pa.Array]]:
        wanted = [[*header, *parts][i] for i in places]
        with pyarrow.parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
            for batch in file.iter_batches(BATCH_ROWS, None, list({*wanted} - {*parts}), use_threads=False):
                yield [pa.repeat(parts[x], len(batch)) if x in parts else batch[x] for x in wanted]

    return _typed(str(path), [*header, *parts], read)


def _frame(frame: Any, count: Count) -> Sheet:
    if hasattr(frame, "reset_index"):  # pandas has times in the index, and words among numbers as objects
        frame = frame.reset_index(drop=frame.index.name in frame.columns, allow_duplicates=True)
        columns = [pa.array(x.astype("string") if x.dtype == object else x) for _, x in frame.items()]
        frame = pa.table(columns, list(map(str, frame.columns)))
    count(len(table := pa.table(frame)))

    def read(places: list[int]) -> Iterator[list[pa.Array]]:
        return (batch.columns for batch in table.select(places).to_batches(BATCH_ROWS))

    return _typed("the data frame", table.column_names, read)


def _typed(name: str, header: list[str], read: Callable[[list[int]], Iterator[list[pa.Array]]]) -> Sheet:
    head = [x[:20] for x in next(read(list(range(len(header)))), [])]
    texts = [(x.cast(pa.string()) if pa.types.is_temporal(x.type) else x).to_pylist() for x in head]
    sample = [list(map(str, row)) for row in zip(*texts, strict=True)]
    return Sheet(name, header, sample, lambda places: (Batch(x, lambda _: name) for x in read(places)))
