"""The steps of a table, from its sheets through their readings."""

from collections.abc import Mapping
from typing import Any

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs.arrays import opening
from deep_hpmd.data.logs.held import regroup
from deep_hpmd.data.logs.readings import Reader, Readings
from deep_hpmd.data.logs.sources import open_sheets
from deep_hpmd.data.logs.spaces import Labels
from deep_hpmd.data.logs.steps import make_steps
from deep_hpmd.data.logs.times import step_length
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import MAX_TABLE_ENTRIES, UserError, check_size


def read_table(
    source: Any, settings: DataSettings, labels: Mapping[str, Labels]
) -> tuple[Transitions, Readings]:
    if not (settings.observations and settings.actions) or bool(settings.tag) != bool(settings.value):
        raise UserError(
            "A table's columns need naming, and data.tag and data.value go together.\n"
            'Give, for example, "data.observations=[temp,setpoint]" "data.actions=[valve]" data.reward=score.'
        )
    if settings.every:
        step_length(settings.every)  # before a long read
    width = 6 if settings.tag else 2 * len(settings.observations) + len(settings.actions) + 3
    limit, rows = MAX_TABLE_ENTRIES // width, -1  # one is the header

    def count(more: int) -> None:
        nonlocal rows
        rows += more
        check_size(
            f"The first {rows:,} rows", rows * width, f"Give at most {limit:,} rows, or fewer columns."
        )

    if not (sheets := open_sheets(source, settings.columns, count)):
        raise UserError(f"{source} is empty. Export it again.")
    name = sheets[0].name + f" and {len(sheets) - 1:,} more, up to {sheets[-1].name}" * (len(sheets) > 1)
    reader = Reader(max(sheets, key=lambda sheet: len(sheet.sample[:20])), settings)
    for sheet in sheets:
        with opening(sheet.name):
            reader.add(sheet)
    series = reader.series(readings := reader.readings(name), labels)
    if settings.tag or settings.every:
        regroup(readings, series, settings)
    else:
        readings.values = {name: values for name, values, _ in series}
    del reader  # its columns are as large as the steps
    return make_steps(readings, settings), readings
