"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from deep_hpmd.data.logs.columns import Columns
from deep_hpmd.data.logs.table import Batch, Table, check_rows, positions
from deep_hpmd.errors import UserError, one_line

BATCH_ROWS = 16_384


def open_parquet(path: Path, columns: Columns) -> Table:
    with _opened(path) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
    check_rows(str(path), rows, columns)
    fields = {name: schema.field(i) for name, i in positions(str(path), columns.names, schema.names).items()}
    for name, field in fields.items():
        if pa.types.is_nested(field.type):
            raise UserError(f"{path}, column {name}: each cell is a {field.type}. Give each number a column.")

    def batches() -> Iterator[Batch]:
        with _opened(path) as file:
            first = 1
            wanted = list({field.name for field in fields.values()})
            for batch in file.iter_batches(BATCH_ROWS, columns=wanted, use_threads=False):
                cells = {name: _plain(batch[field.name]) for name, field in fields.items()}
                yield Batch(cells, lambda row, first=first: f"{path}, row {first + row}")  # type: ignore[misc]
                first += len(batch)

    return Table(rows, batches)


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"Cannot read {path} as Parquet: {one_line(error)}\nSave it again.") from error


def _plain(cells: pa.Array) -> pa.Array:
    """Numbers or text. A time becomes a count of its own unit, since only its differences are used."""
    if pa.types.is_temporal(cells.type):
        return cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32())
    numeric = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
    return cells if numeric else cells.cast(pa.string())
