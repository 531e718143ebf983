"""The steps of a table, from its sheets through their readings.

**Cells.** Numbers are stored as float32. Observations are float64 if that would blur their changes, as with a
large counter. `45%` is 45, a duration is its seconds, and true and false, yes and no, or on and off are 1 and
0. Any other cell is no reading: an empty one, `Bad`, a unit, a repeated header. An empty flag is missing, not
false. Blank lines are skipped.

**Choices.** Whole numbers keep their values, and with `low` or `high` every whole number in the range is a
choice. Words and fractions are numbered from 0 in sorted order, and the report lists them. Words that fill
under a fifth of a column of numbers are faults, and no choices.

**Time.** If no column is named, the one that holds dates or times of day, or is called `time`, is used. It is
not used for gaps if most of its intervals differ, and its dates take the order of day and month that spans
less time. Where a clock restarts, a new episode begins. Without times, no step reaches from one file into the
next. Dates without a year may span New Year, and have a 29 February only if it is logged.

**Dropped rows.** The step before one is marked as truncated, and the report counts each unbroken sequence as
an episode. A row gives no step if:

- a named column has no reading, or it has too few cells, as when a logger stopped in mid-line;
- the next row has no observation. One that lacks only its action or reward still serves;
- it is the last of its episode, and not terminated;
- the next row comes after over 1.5 times the median interval, or under two thirds of it;
- it holds totals: up to five rows at the end of a file that begin with a label in the place of a number, or
  the last if its observations are the sums of those above;
- its action is 20 times their range away from all others, unless `low` and `high` allow it.

**With** `every`, times that are plain numbers count as seconds, and steps begin at an episode's first time.
An empty cell, `NaN` or `N/A` is no change. Another word, or a number in `missing`, means no reading until the
next one. A flag is not held, and marks the step during which it came. The report gives the longest silence,
the readings that no step uses, and then the new rows that give no step. With `tag`, `episode` is a column.

**Refused**, each with its remedy:

- `1,250`, or `1.250` beside semicolons or decimal commas, if no other cell shows the decimal mark;
- `01/02/2024` in `time`, if no other date shows the order, and it changes the intervals;
- both decimal marks, a line with too many cells, or a stray quote that takes in the rows below;
- a second header with the columns in another order;
- rows with one cell more than the header, if the first may be an unnamed row number;
- with `every`, dates without a year that leap by half a year in a log longer than that;
- with `tag` or `every`, a clock that runs twice through the same times.
"""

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
