"""One table gives the same steps, however it was saved and wherever it comes from."""

import bz2
import csv
import gzip
import io
import lzma
import uuid
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs import read_logs, text
from deep_hpmd.errors import UserError

HEADER = ["time", "batch", "température", "flow rate", "valve", "score", "done", "note"]
NAMES = {"observations": HEADER[2:4], "actions": ["valve"], "reward": "score"}
NAMES |= {"episode": "batch", "terminated": "done"}
# Over midnight, with a gap, a lost reading, and two batches of which the first terminates.
MINUTES = [0, 1, 2, 3, 4, 9, 10, 11, 12, 13, 14, 15]
ROWS = [
    [
        datetime(2024, 3, 14, 23, 58) + timedelta(minutes=minute),
        "A" if i < 3 else "Bé",
        None if i == 8 else 20.5 + i,
        990.25 + 10 * i,
        i / 16,
        -1.5 * i,
        i == 2,
        "ok" if i % 2 else "",
    ]
    for i, minute in enumerate(MINUTES)
]
STEPS = [(0, 1), (1, 2), (2, 2), (3, 4), (5, 6), (6, 7), (9, 10), (10, 11)]  # each one's row, and its next


def assert_is_the_table(source, rows=None, **more):
    logs = read_logs(source, DataSettings(**NAMES | more))
    steps, (before, after) = logs.transitions, np.transpose(STEPS)
    assert steps.observations.tolist() == [ROWS[i][2:4] for i in before]
    assert steps.next_observations.tolist() == [ROWS[i][2:4] for i in after]
    assert (steps.actions[:, 0].tolist(), steps.rewards.tolist()) == (list(before / 16), list(-1.5 * before))
    assert np.flatnonzero(steps.terminated).tolist() == [2]
    assert np.flatnonzero(steps.truncated).tolist() == [3, 5, 7]
    assert len(steps) + sum(logs.report.dropped.values()) == (rows or len(ROWS))


def one_of(*choices):
    return st.sampled_from(choices)


def workbook(path, *sheets):
    book = openpyxl.Workbook(write_only=True)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def zipped(data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("export/log.csv", data)
        archive.writestr("__MACOSX/export/._log.csv", b"\0\5\26\7")
    return packed.getvalue()


PACKED = {"csv": bytes, "TXT": bytes, "dat": bytes, "csv.gz": gzip.compress, "csv.zip": zipped}
PACKED |= {"tsv.bz2": bz2.compress, "xz": lzma.compress, "zst": lambda x: pa.compress(x, "zstd", True)}
TIMES = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M", "%Y-%m-%d %H:%M:%S+01:00"),
    *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S,%f", "%d-%b-%y %H:%M:%S"),
    *("%b %d, %Y %H:%M", "%a %d %B %Y %H:%M UTC", " %m/%d  %H:%M:%S", "%H:%M", "%Y%m%d%H%M", "%Y%m%dT%H%M%S"),
]
# A decimal mark, a thousands mark, and a format.
NUMBERS = [(".", "", ""), (",", "", ""), (".", ",", ",.4f"), (",", ".", ",.4f"), (",", "\xa0", ",")]
NUMBERS += [(".", "'", ","), (".", "", ".6E"), (",", "", "+")]
WAYS = {
    "separator": one_of(",", ";", "\t", "|", " ", ", ", "aligned"),
    "quoting": one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    "numbers": st.sampled_from(NUMBERS),
    "times": st.sampled_from(TIMES),
    "flags": one_of(("0", "1"), ("FALSE", "TRUE"), ("no", "Yes"), ("Off", "On")),
    "lost": one_of("", "NaN", "#N/A", "Bad", "I/O Timeout", "-", "-9999", "inf"),
    "name": one_of(str, str.upper, lambda x: x.replace(" ", "_")),
    "title": one_of([], ["Line 3, March; rig 4", ""], ["sep=;"], ["# exported 14.03.2024", "unit,valve"]),
    "units": st.integers(0, 2),
    "footer": one_of("", "totals", "half", "header", "blank"),
    "ending": one_of("\n", "\r\n", "\r"),
    "encoding": one_of("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"),
    "suffix": st.sampled_from(list(PACKED)),
    "columns": st.permutations(range(8)),
    "newest_first": st.booleans(),
    "days": st.booleans(),
    "named": st.booleans(),
    "batch": one_of(2**20, 1000),
}


@settings(max_examples=80, phases=[Phase.generate])  # shrinking takes a minute
@given(way=st.fixed_dictionaries(WAYS))
def test_a_table_saved_in_any_way_gives_the_same_steps(way, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(text, "BATCH_CHARACTERS", way["batch"])
    (decimal, thousands, form), aligned = way["numbers"], way["separator"] == "aligned"

    def cell(value):
        if isinstance(value, float):
            return format(value, form).translate({ord("."): decimal, ord(","): thousands})
        if isinstance(value, datetime):
            return value.strftime(way["times"])
        return way["flags"][value] if isinstance(value, bool) else way["lost"] if value is None else value

    def line(cells):
        cells = [cells[i] for i in way["columns"]]
        if aligned:
            return "".join(f"{' '.join(x.split(' ')).replace('  ', ' ') or '-':>34}" for x in cells)
        spaced = way["separator"] == " " and not all(cells)  # where an empty cell would vanish
        quoting = csv.QUOTE_ALL if spaced else way["quoting"]
        parts = []
        for x in cells:
            csv.writer(one := io.StringIO(), delimiter=way["separator"][0], quoting=quoting).writerow([x, ""])
            parts.append(one.getvalue().rpartition(way["separator"][0])[0])
        return way["separator"].join(parts)

    header, folder, count = line(list(map(way["name"], HEADER))), tmp_path_factory.mktemp("saved"), 0
    units = [
        line(["", "", "°C", "m3/h", "%", "1", "", ""]),
        line(["TS", "", "Avg", "Avg", "Smp", "", "", ""]),
    ]
    for day, rows in enumerate([ROWS[:2], ROWS[2:]] if way["days"] else [ROWS]):
        lines = [line(list(map(cell, row))) for row in rows][:: -1 if way["newest_first"] else 1]
        totals = line(["Summe", "", *(cell(sum(row[i] or 0.0 for row in rows)) for i in range(2, 6)), "", ""])
        half = lines[-1][:34] if aligned else "2"
        footer = {"totals": [totals], "half": [half], "header": [header]}.get(way["footer"], [])
        body = [*units[: way["units"]], *lines, *footer]
        count += len(body)
        blank = ["", line([""] * 8).replace("-", " "), "  "] * (way["footer"] == "blank")
        whole = way["ending"].join([*way["title"], header, *body[:1], *blank, *body[1:], *blank])
        (folder / f"{day}.{way['suffix']}").write_bytes(PACKED[way["suffix"]](whole.encode(way["encoding"])))
    assert_is_the_table(folder, count, time="time" if way["named"] else None, missing=[-9999])


def frame():
    return pd.DataFrame(ROWS, columns=HEADER)


def parquet(table, path="log.parquet"):
    pq.write_table(table, path, row_group_size=5)
    return path


def partitioned():
    pq.write_to_dataset(pa.table(frame()), "log.parquet", ["batch"])
    Path("log.parquet/_SUCCESS").touch()
    return "log.parquet"


def with_column(name, cells):
    return pa.table(frame()).set_column(HEADER.index(name), name, cells)


def days():
    Path("days").mkdir()
    for name, part in (("9.csv", frame()[:6]), ("10.csv", frame()[6:])):  # not in the order of their names
        part.to_csv(Path("days", name), index=False)
    Path("days/~$9.xlsx").write_text("a lock")
    Path("days/11.csv").touch()
    frame()[:0].to_csv("days/0.csv", index=False)
    return "days"


class Stream:
    """What Polars and DuckDB hand over."""

    def __arrow_c_stream__(self, schema=None):
        codes, labels = (pa.array(x) for x in frame()["batch"].factorize())
        batch = pa.DictionaryArray.from_arrays(codes, pa.array(labels.to_pylist(), pa.string_view()))
        return with_column("batch", batch).__arrow_c_stream__(schema)


SOURCES = {
    "pandas": frame,
    "pandas with times as its index": lambda: frame().set_index("time").tz_localize("Europe/Paris"),
    "pandas with a word among numbers": lambda: frame().astype(object).fillna("Bad"),
    "an Arrow stream": Stream,
    "shuffled": lambda: frame().sample(frac=1, random_state=0),
    "Parquet": lambda: parquet(pa.table(frame())),
    "Parquet of text": lambda: parquet(pa.table(frame()).cast(pa.schema((x, pa.string()) for x in HEADER))),
    "partitioned Parquet": partitioned,
    "UUIDs as labels": lambda: parquet(
        with_column(
            "batch", pa.array([uuid.uuid5(uuid.NAMESPACE_OID, x[1]).bytes for x in ROWS], pa.binary(16))
        )
    ),
    "durations": lambda: with_column(
        "flow rate", pa.array([int(x[3] * 1000) for x in ROWS], pa.duration("ms"))
    ),
    "a workbook": lambda: workbook("log.xlsx", [["Notes"], ["none"]], [["Line 3"], [], HEADER, *ROWS]),
    "a sheet for each day": lambda: workbook("log.xlsx", [HEADER, *ROWS[:2]], [HEADER, *ROWS[2:]]),
    "a folder": days,
    "a pattern": lambda: days() + "/*.csv",
    "a list": lambda: [workbook("log.xlsx", [HEADER, *ROWS[:5]]), frame()[5:]],
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_of_source_gives_the_same_steps(kind):
    assert_is_the_table(SOURCES[kind]())


def test_dates_and_times_in_columns_of_their_own():
    table = frame().assign(day=lambda x: x.time.dt.strftime("%d/%m/%Y"), time=lambda x: x.time.dt.time)
    table[::-1].to_csv("log.csv", index=False)
    for time in (None, ["day", "time"]):
        assert_is_the_table("log.csv", time=time)
    table.loc[11, "day"] = "16/03/2024"
    assert len(read_logs(table, DataSettings(**NAMES)).transitions) == len(STEPS) - 1


def test_without_a_header_columns_are_numbers():
    frame().to_csv("log.csv", sep=";", decimal=",", index=False, header=False)
    assert_is_the_table(
        "log.csv", observations=["2", "3"], actions=["4"], reward="5", episode="1", terminated="6"
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: with_column("valve", pa.array([[0]] * 12)), "column valve holds list"),
        (lambda: with_column("valve", pa.table(frame())["time"]), "column valve holds timestamp"),
        (lambda: "absent.parquet", r"Cannot open absent\.parquet: No such file"),
        (lambda: "days/*.csv", r"no table in days/\*\.csv"),
        (lambda: Path("log.csv").absolute().as_uri(), "Give the path of a file or folder"),
        *(
            (lambda name=name: Path(name).write_text("x,u\n") and name, message)
            for name, message in [("a.xls", "Cannot tell the format"), ("a.xlsx", "Cannot read a.xlsx")]
        ),
        (lambda: Path("a.gz").write_bytes(gzip.compress(b"x,u\n" * 99)[:-9]) and "a.gz", "Cannot read a.gz"),
    ],
)
def test_a_source_that_is_no_table_is_refused(source, message):
    with pytest.raises(UserError, match=message):
        read_logs(source(), DataSettings(**NAMES))
