"""Tables give the right steps, however they were saved."""

import re
import sys
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import deep_hpmd.data.logs
from deep_hpmd.data.logs import Choices, Columns, delimited, parquet, read_logs, table
from deep_hpmd.errors import UserError

CLEAN = """\
time,batch,température,flow rate,valve,score,done,note
2024-03-14 08:00:00,A,20.5,1250.5,0.25,-1.5,false,
2024-03-14 08:01:00,A,21.5,1250.5,0.5,-1.25,false,x
2024-03-14 08:02:00,A,22.5,1300,0.75,0.5,true,
2024-03-15 13:00:00,B,19.5,990,0.125,-2.5,false,
2024-03-15 13:01:00,B,18.5,990,1,-2.25,false,
2024-03-15 13:02:00,B,17.5,995,0,-2,false,
"""
PLANT = Columns(["température", "flow rate"], ["valve"], "score", "batch", "done", "time")
SMALL = Columns(["x"], ["u"])
SEMICOLONS = CLEAN.replace(",", ";")
COMMAS = SEMICOLONS.replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def read(content, columns=PLANT, name="log.csv", **changes):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_logs(name, replace(columns, **changes))


def pairs(logs):
    steps = logs.transitions
    return list(zip(steps.observations[:, 0].tolist(), steps.next_observations[:, 0].tolist(), strict=True))


def timed(*times):
    return "t;x;u\n" + "".join(f"{time};{i};0\n" for i, time in enumerate(times))


def assert_is_the_plant(logs):
    steps = logs.transitions
    assert pairs(logs) == [(20.5, 21.5), (21.5, 22.5), (22.5, 22.5), (19.5, 18.5), (18.5, 17.5)]
    assert steps.observations[:, 1].tolist() == [1250.5, 1250.5, 1300, 990, 990]
    assert steps.actions.tolist() == [[0.25], [0.5], [0.75], [0.125], [1]]
    assert steps.rewards.tolist() == [-1.5, -1.25, 0.5, -2.5, -2.25]
    assert steps.terminated.tolist() == [False, False, True, False, False]
    assert steps.truncated.tolist() == [False, False, False, False, True]


@pytest.fixture(params=[1, 10_000], ids=["row by row", "at once"])
def batches(request, monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_CHARACTERS", request.param)
    monkeypatch.setattr(parquet, "BATCH_ROWS", request.param)


SAVED = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": COMMAS,
    "thousands points": COMMAS.replace("1250", "1.250").replace("1300", "1.300"),
    "thousands spaces": COMMAS.replace("1250", "1\xa0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "minus sign": CLEAN.replace(",-", ",\N{MINUS SIGN}"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "title": "Line 3, March\nunit,valve\n\n" + CLEAN,
    "units": "".join([HEADER, ",,°C,m3/h,%,-,,\n", *ROWS]),
    "empty rows": CLEAN.replace("x\n", 'x\n\n  \n,,,,,,,\n"",""\n'),
    "names": "".join([HEADER.upper().replace(",", " , ").replace("W R", "W_R"), *ROWS]),
    "padding": CLEAN.replace(",", ", "),
    "rows end with a separator": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "header ends with a separator": CLEAN.replace("note", "note,"),
    "line break in a cell": CLEAN.replace(",x", ',"a,\nb"'),
    "full-width label": CLEAN.replace("A,21", "\N{FULLWIDTH LATIN CAPITAL LETTER A},21"),
    "inch mark": CLEAN.replace(",x", ',5" pipe'),
    "capital flags": CLEAN.replace("true", "TRUE").replace("false", "FALSE"),
    "digit flags": CLEAN.replace("true", "1").replace("false", "0"),
    "interleaved": HEADER + "".join(ROWS[i] for i in (0, 3, 1, 4, 5, 2)),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_steps(form, batches):
    assert_is_the_plant(read(SAVED[form]))


@pytest.mark.parametrize("typed", [True, False])
def test_parquet_gives_the_same_steps(typed, batches):
    options = pyarrow.csv.ConvertOptions(auto_dict_encode=True)
    cells = pyarrow.csv.read_csv(pa.BufferReader(CLEAN.encode()), convert_options=options)
    as_text = pa.schema([(name, pa.large_string()) for name in cells.column_names])
    pyarrow.parquet.write_table(cells if typed else cells.cast(as_text), "log.parquet")
    assert_is_the_plant(read_logs("log.parquet", PLANT))


def test_parquet_counts_nulls_and_names_the_row_of_a_bad_cell(batches):
    cells = {"x": [0, 1, None, 3, 4], "u": [0.0] * 5, "bad": [0, 0, 0, np.inf, 0], "list": [[0]] * 5}
    pyarrow.parquet.write_table(pa.table(cells), "log.parquet")
    assert pairs(read_logs("log.parquet", SMALL)) == [(0, 1), (3, 4)]
    with pytest.raises(UserError, match="row 4, column bad: 'inf'"):
        read_logs("log.parquet", replace(SMALL, reward="bad"))
    with pytest.raises(UserError, match="column list: each cell is a list"):
        read_logs("log.parquet", replace(SMALL, reward="list"))


def test_what_numpy_savetxt_writes():
    np.savetxt("log.TXT", [[1, 0], [2, 1], [3, 0]], header="x u")
    assert pairs(read_logs("log.TXT", SMALL)) == [(1, 2), (2, 3)]


def test_a_row_of_units_is_noted_and_not_counted_as_missing():
    report = read("x,u\n-,-\n0,0\n1,0\n", SMALL).report
    assert sum(report.dropped.values()) == 1
    assert "Line 2 holds no number" in report.notes[0]


def test_an_exact_name_beats_one_in_another_case():
    assert pairs(read("t,T,u\n0,20,0\n1,21,0\n", SMALL, observations=["T"])) == [(20, 21)]


def test_the_report_and_the_spaces():
    logs = read(CLEAN)
    assert str(logs.report).splitlines()[1:8] == [
        "Steps: 5. Episodes: 2, of which 1 terminated.",
        "  température  18.5 to 22.5",
        "  flow rate    990 to 1300",
        "  valve        0.125 to 1",
        "  score        -2.5 to 0.5",
        "Rows that gave no step: 1",
        "  1: last row of an episode, with no next observation",
    ]
    assert logs.observation_space.high.tolist() == [np.inf, np.inf]
    assert (logs.action_space.low.tolist(), logs.action_space.high.tolist()) == ([0.125], [1])
    assert logs.has_rewards


def test_without_a_reward_column_no_reward_is_made_up():
    logs = read(CLEAN, reward=None)
    assert not logs.has_rewards
    assert np.isnan(logs.transitions.rewards).all()


@pytest.mark.parametrize("missing", ["", " ", "NaN", "N/A", "#N/A", "#DIV/0!", "null", "-"])
def test_a_missing_observation_ends_a_sequence_and_is_counted(missing):
    logs = read(f"x,u\n0,0\n1,0\n{missing},0\n3,0\n4,0\n", SMALL)
    assert pairs(logs) == [(0, 1), (3, 4)]
    assert logs.transitions.truncated.all()
    assert logs.report.dropped["missing reading in x"] == 1
    assert logs.report.dropped["the next row has a missing reading"] == 1


def test_a_switch_may_be_words_but_a_sensor_that_is_off_does_not_read_zero():
    assert pairs(read("x,u\nON,0\noff,0\n1,0\n", SMALL)) == [(1, 0), (0, 1)]
    with pytest.raises(UserError, match="line 3, column x: 'OFF'"):
        read("x,u\n20.5,0\nOFF,0\n", SMALL)


def test_a_row_whose_named_columns_are_all_empty_is_not_an_empty_row():
    assert pairs(read("t,x,u\n0,0,0\n1,1,0\n2,,\n3,3,0\n4,4,0\n", SMALL)) == [(0, 1), (3, 4)]


def test_no_step_reaches_across_a_row_without_an_episode():
    logs = read("e,x,u\nA,0,0\nA,1,0\n,2,0\nA,3,0\nA,4,0\n", SMALL, episode="e")
    assert pairs(logs) == [(0, 1), (3, 4)]


ROW = st.tuples(st.sampled_from("AB"), *[st.sampled_from([False, False, False, True])] * 3)


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(rows=st.lists(ROW, max_size=14))
def test_steps_agree_with_a_plain_walk_through_the_rows(rows):
    rows = [("A", False, False, True), *rows]
    wanted = []
    for episode in "AB":
        own = [i for i, row in enumerate(rows) if row[0] == episode]
        for i, following in zip(own, [*own[1:], None], strict=False):
            _, no_x, no_u, done = rows[i]
            if not no_x and not no_u and (done or (following is not None and not rows[following][1])):
                wanted.append((i, i if done else following))
    lines = [f"{e},{'' if x else i},{'' if u else 1},{done}\n" for i, (e, x, u, done) in enumerate(rows)]
    logs = read("e,x,u,done\n" + "".join(lines), SMALL, episode="e", terminated="done")
    assert pairs(logs) == wanted
    assert logs.report.steps + sum(logs.report.dropped.values()) == len(rows)
    starts = [i for i, _ in wanted[1:]] + [None]
    cut = [i != j and j != start for (i, j), start in zip(wanted, starts, strict=True)]
    assert logs.transitions.truncated.tolist() == cut


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H:%M:%S,%f",
        "%d-%b-%Y %H:%M",
        "%b %d, %Y %H:%M",
    ],
)
def test_a_gap_starts_an_episode_and_midnight_does_not(form, batches):
    times = [datetime(2024, 2, 29, 23, 58) + timedelta(minutes=x) for x in (0, 1, 2, 3, 5, 6)]
    logs = read(timed(*(time.strftime(form) for time in times)), SMALL, time="t")
    assert pairs(logs) == [(0, 1), (1, 2), (2, 3), (4, 5)]
    assert (logs.report.episodes, logs.report.dropped["a gap in time follows"]) == (2, 1)


@pytest.mark.parametrize(
    "times",
    [
        ["0", "1.1", "1.9", "4", "5"],
        ["0,1", "0,2", "0,3", "0,1", "0,2"],
        ["0", "1", "2", "2", "3"],
        [f"8:00:00.{x}" for x in (1, 2, 3, 5, 6)],
        [f"01/02/2024 08:0{x}" for x in (1, 2, 3, 5, 6)],
        [f"2024-03-31 {x}" for x in ("01:58+01:00", "01:59+01:00", "03:00+02:00", "03:05+02", "01:06Z")],
    ],
    ids=["jitter", "restart", "repeat", "fractions", "one ambiguous day", "summer time"],
)
def test_other_clocks(times, batches):
    assert pairs(read(timed(*times), SMALL, time="t")) == [(0, 1), (1, 2), (3, 4)]


def test_a_later_cell_settles_the_decimal_mark(batches):
    assert pairs(read("x;u\n1,250;0\n1,375;0,5\n", SMALL)) == [(1.25, 1.375)]
    assert pairs(read("x;u\n1.250;0\n1.375;0,5\n", SMALL)) == [(1250, 1375)]
    assert pairs(read("x,u\n1.250,0\n1.375,0\n", SMALL)) == [(1.25, 1.375)]


@pytest.mark.parametrize(
    ("cells", "actions", "values", "start"),
    [
        (["heat", " Cool", "None", "N/A", "HEAT."], [1, 0, 2, 1], ("cool", "heat", "none"), 0),
        (["-1", "1.0", "", "1"], [-1, 1, 1], (-1, 0, 1), -1),
        (["ON", "off"], [1, 0], (0, 1), 0),
        (["10", "0,5", "2"], [2, 0, 1], (0.5, 2, 10), 0),
    ],
)
def test_discrete_actions(cells, actions, values, start, batches):
    logs = read("x;u\n" + "".join(f"0;{cell}\n" for cell in cells) + "0;\n", SMALL, discrete=True)
    assert logs.transitions.actions.tolist() == actions
    assert logs.action_space == Choices((values,), (start,), ())


def test_a_word_that_only_a_dropped_row_has_does_not_shift_the_others():
    logs = read("x,u,v\n0,b,3\n1,c,4\n2,a,3\n", SMALL, actions=["u", "v"], discrete=True)
    assert logs.transitions.actions.tolist() == [[1, 3], [2, 4]]
    assert logs.action_space == Choices((("a", "b", "c"), (3, 4)), (0, 3), (2,))
    assert "Choices of u: 0 = 'a', 1 = 'b', 2 = 'c'." in logs.report.notes


def test_a_constant_action_is_reported_and_a_range_can_be_given():
    text = "x,u\n0,0.1\n1,0.1\n"
    assert "u never changes" in str(read(text, SMALL).report)
    space = read(text, SMALL, low=[-1], high=0.1).action_space
    assert (space.low.tolist(), space.high.tolist()) == ([-1], [np.float32(0.1)])
    assert read("x,u\n0,1\n1,1\n", SMALL, discrete=True, low=0, high=2).action_space.values == ((0, 1, 2),)


REFUSED = {
    "line 7, column température: 'ca. 19.5' is not a finite number": (
        "Title\n" + CLEAN.replace(",x", ',"a\nb"').replace("19.5", "ca. 19.5"),
        PLANT,
    ),
    "line 4, column x: 'inf'": ("x,u\n0,0\n\ninf,0\n", SMALL),
    "line 3, column x: '1e300'": ("x,u\n0,0\n1e300,0\n", SMALL),
    "line 4, column x: '2.5'": ("x;u\n0,5;0\n1,5;0\n2.5;0\n", SMALL),
    "data.discrete=true": ("x,u\n0,heat\n1,cool\n", SMALL),
    "line 4, column done: '2' is not 0, 1": (CLEAN.replace("true", "2"), PLANT),
    "line 5, column time: '2024-02-31 13:00:00'": (CLEAN.replace("03-15 13:00", "02-31 13:00"), PLANT),
    "the day or the month first": (timed("01/02/2024 23:59", "02/02/2024 00:00"), replace(SMALL, time="t")),
    "line 2, column x: '1,250' may have three decimals": ("x\tu\n1,250\t0\n1,375\t1\n", SMALL),
    "line 2, column x: '1.250' may have three decimals": ("x;u\n1.250;0\n990;1\n", SMALL),
    "oldest first": (timed(3, 2, 1), replace(SMALL, time="t")),
    "line 3 has 1 cells, not 2": ("x,u\n0,0\n1", SMALL),
    "line 2 has 4 cells, not 2": ("x,u\n0,5,1,5\n1,5,2,5\n", SMALL),
    "line 3 has a quote that does not close": (CLEAN.replace(",x", ',"x'), PLANT),
    "line 4 is a row of totals": ("t,x,u\n0,1,1\n1,1,1\nTotal,2,2\n", SMALL),
    "no column 'u'. Name one of: 'x, valve'": ("Title\nx;valve\n0;0\n", SMALL),
    "no column 'x'. Name one of: 'a, b'": ("Log of the third line\na;b\n0,5;0,5\n", SMALL),
    "2 columns called 'x'": ("x,x,u\n0,0,0\n", SMALL),
    "is empty": ("\n", SMALL),
    "no rows below its header": ("x,u\n", SMALL),
    "2: missing reading in u": ("x,u\n0,\n1,\n2,\n", SMALL),
    "not text in UTF-8": (b"x,u\n\x81\x8d", SMALL),
    "columns need naming": (CLEAN, Columns()),
    "valve was logged from 0.125 to 1, outside 0 to 0.5": (CLEAN, replace(PLANT, low=0, high=0.5)),
    "data.low is [0, 0]": (CLEAN, replace(PLANT, low=[0, 0])),
    "words or fractions": (CLEAN, replace(PLANT, discrete=True, low=0)),
    "5,001 or more options": ("x,u\n0,0\n1,5000\n2,0\n", replace(SMALL, discrete=True)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(message, batches):
    with pytest.raises(UserError, match=re.escape(message)) as refusal:
        read(*REFUSED[message])
    assert len(str(refusal.value).splitlines()) <= 2


def test_a_file_that_is_absent_or_of_another_format():
    with pytest.raises(UserError, match=r"Cannot open absent\.parquet: No such file"):
        read_logs("absent.parquet", SMALL)
    with pytest.raises(UserError, match="from its suffix"):
        read(CLEAN, name="log.xlsx")
    with pytest.raises(UserError, match="as Parquet"):
        read(CLEAN, name="log.parquet")


def test_too_many_rows_are_refused_before_any_cell_is_read(monkeypatch):
    monkeypatch.setattr(table, "MAX_TABLE_ENTRIES", 12)
    assert len(read("x,u\n0,0\n1,0\n", SMALL).transitions) == 1
    with pytest.raises(UserError, match="more than 2 rows"):
        read("x,u\nbad,0\n1,0\n2,0\n", SMALL)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.delitem(sys.modules, delimited.__name__)
    monkeypatch.delattr(deep_hpmd.data.logs, "delimited")
    with pytest.raises(UserError, match=r"deep-hpmd\[tables\]"):
        read(CLEAN)


def test_the_manuals_example_prints_what_it_shows(capsys):
    page = (Path(__file__).parents[1] / "docs/logs.md").read_text(encoding="utf-8")
    log, code, printed = (
        re.search(f"```{x}\n(.*?)```", page, re.DOTALL)[1] for x in ("csv", "python", "text")
    )
    Path("log.csv").write_text(log)
    exec(code, {})
    assert capsys.readouterr().out == printed
