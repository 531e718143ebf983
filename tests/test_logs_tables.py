"""Which rows of a table make steps, and what is refused."""

import re
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deep_hpmd import errors
from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs import Choices, read_logs, tables, text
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
PLANT = {"observations": ["température", "flow rate"], "actions": ["valve"], "reward": "score"}
PLANT |= {"episode": "batch", "terminated": "done", "time": "time"}
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def read(content, **names):
    Path("log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_logs("log.csv", DataSettings(**{"observations": ["x"], "actions": ["u"]} | names))


def pairs(logs):
    steps = logs.transitions
    return list(zip(steps.observations[:, 0].tolist(), steps.next_observations[:, 0].tolist(), strict=True))


def timed(*times, name="t"):
    return f"{name};x;u\n" + "".join(f"{time};{10 + i};0\n" for i, time in enumerate(times))


def linked(logs):
    """The rows of `timed` that each step joins."""
    return [(a - 10, b - 10) for a, b in pairs(logs)]


ODDITIES = {
    "minus sign": CLEAN.replace(",-", ",\N{MINUS SIGN}"),
    "accounts": CLEAN.replace("-1.5", "(1.5)").replace("-2.5", "$2.5-").replace("0.25", "0.25 %"),
    "rows end with a separator": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "header ends with a separator": CLEAN.replace("note", "note,"),
    "line breaks in cells": CLEAN.replace(",x", ',"a,\nb"').replace("flow rate", '"flow\nrate"'),
    "full-width label": CLEAN.replace("A,21", "\N{FULLWIDTH LATIN CAPITAL LETTER A},21"),
    "inch mark": CLEAN.replace(",x", ',5" pipe'),
    "interleaved": HEADER + "".join(ROWS[i] for i in (0, 3, 1, 4, 5, 2)),
    "one late accent": (CLEAN + "\n").encode() + b"caf\xe9\n",
    "zeros after a power cut": CLEAN + "\0" * 200_000,
}


@pytest.mark.parametrize("form", ODDITIES)
def test_oddities_change_nothing(form):
    found, clean = (vars(read(x, **PLANT).transitions) for x in (ODDITIES[form], CLEAN))
    np.testing.assert_equal(found, clean)


def test_the_report_and_the_spaces():
    logs = read(CLEAN, **PLANT)
    assert str(logs.report).splitlines()[1:] == [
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
    assert read(CLEAN, **PLANT | {"reward": None}).transitions.rewards.tolist() == [0] * 5


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("# x u\n1.0e+00 0\n2.0e+00 1\n4.0e+00 0\n", {}),
        ("# of parts,u\n1,0\n2,0\n4,0\n", {"observations": ["# of parts"]}),
        ("#,x,u\n1,1,0\n2,2,0\n3,4,0\n", {}),
        ("x,X,u\n7,1,0\n7,2,0\n7,4,0\n", {"observations": ["X"]}),
        ("1,0\n2,0\n4,0\n", {"observations": ["0"], "actions": ["1"]}),
        ("0,1\n1,0\n2,0\n4,0\n", {"observations": ["0"], "actions": ["1"]}),
        ("when,2,1\n5,0,1\n6,0,2\n7,0,4\n", {"observations": ["1"], "actions": ["2"]}),
        ("x,u" + ",Plant.Area1.Tag" * 9000 + "".join(f"\n{x},0" + ",1" * 9000 for x in (1, 2, 4)), {}),
    ],
    ids=["savetxt", "hash", "numbered", "case", "no header", "counting header", "channels", "wide"],
)
def test_headers(content, names):
    assert pairs(read(content, **names)) == [(1, 2), (2, 4)]


def test_a_cell_that_is_no_number_is_no_reading_and_is_counted_by_its_text():
    cells = [0, 1, "Bad", "OFF", "", "Bad", -9999, "1e300", 8, 9]
    logs = read("x,u\n" + "".join(f"{x},0\n" for x in cells), missing=[-9999])
    assert pairs(logs) == [(0, 1), (8, 9)]
    assert logs.transitions.truncated.all()
    assert logs.report.dropped["missing reading in x"] == 6
    assert "No reading in x: 'Bad' (2), '-9999' (1), 'OFF' (1), '1e300' (1)." in logs.report.notes
    assert pairs(read("x,u\n0,0\n1,0\n-9999.0,0\n", missing=["-9999"])) == [(0, 1)]
    assert pairs(read("x,u\nON,0\noff,0\n1,0\n", time=[])) == [(1, 0), (0, 1)]


@pytest.mark.parametrize("word", ["off", "OFF", False])  # YAML reads off as false
def test_a_word_in_missing_is_no_reading_though_it_could_be_a_flag(word):
    logs = read("x,u\non,0\n0,0\nOff,0\n1,0\n1,0\n", missing=[word])
    assert (pairs(logs), "No reading in x: 'Off' (1)." in logs.report.notes) == ([(1, 0), (1, 1)], True)
    logs = read("x,u\n0,on\n1,off\n2,auto\n3,on\n", missing=[word], discrete=True)
    assert (pairs(logs), logs.labels["u"]) == ([(0, 1), (2, 3)], ["auto", "on"])


def test_a_second_header_in_another_order_is_refused_and_a_file_for_each_part_is_read():
    parts = ["note,x,u\n,1,0\n,2,0\n", "U,note,X\n0,,3\n0,,4\n"]
    with pytest.raises(UserError, match="second header, with 'note' in the place of 'x'"):
        read("".join(parts))
    paths = [Path(f"{i}.csv") for i in range(2)]
    for path, part in zip(paths, parts, strict=True):
        path.write_text(part)
    assert pairs(read_logs(paths, DataSettings(observations=["x"], actions=["u"]))) == [(1, 2), (3, 4)]
    # A unit or a status may be called as a column is.
    assert pairs(read("x,u,m,error\nm,V,,\n1,0,,\n2,0,,\nError,Error,,\n")) == [(1, 2)]


def test_no_step_reaches_across_a_short_line_a_header_or_a_row_without_an_episode():
    for between in ("A,2", "e,x,u", ",2,0"):
        logs = read(f"e,x,u\nA,0,0\nA,1,0\n\n{between}\nA,3,0\nA,4,0\n", episode="e")
        assert pairs(logs) == [(0, 1), (3, 4)]
        assert len(logs.transitions) + sum(logs.report.dropped.values()) == 5


@pytest.mark.parametrize("last", ["Mittel,11,0", "5,60,0", ",60,", "Sum,60,0\nMean,12,0"])
def test_a_last_row_with_a_label_or_of_sums_is_no_step(last):
    logs = read("n,x,u\n" + "".join(f"{i},{10 + i},0\n" for i in range(5)) + last)
    assert (pairs(logs)[-1], logs.report.dropped["a row of totals"]) == ((13, 14), len(last.splitlines()))


def test_a_last_row_that_only_lacks_its_first_cell_is_kept():
    assert pairs(read("n,x,u\n7,0,0\n,1,0\n")) == [(0, 1)]


ROW = st.tuples(st.sampled_from("AB"), *[st.sampled_from([False, False, False, True])] * 4)


@settings(max_examples=50)
@given(rows=st.lists(ROW, max_size=14))
def test_steps_agree_with_a_plain_walk_through_the_rows(rows):
    rows, wanted = [("A", False, False, True, False), *rows], []
    for episode in "AB":
        own = [i for i, row in enumerate(rows) if row[0] == episode]
        for i, j in zip(own, [*own[1:], None], strict=False):
            _, no_x, no_u, done, late = rows[i]
            goes_on = j is not None and not (done or late)
            seen, closes = goes_on and not rows[j][1], goes_on and rows[j][2] and rows[j][3]
            if not no_x and not no_u and (done or seen or closes):
                wanted.append((i, j if seen else i, done or closes))
    lines = [
        f"{e},{'' if x else -i},{'' if u else 1},{a},{b},{i}\n" for i, (e, x, u, a, b) in enumerate(rows)
    ]
    names = {"episode": "e", "terminated": "done", "truncated": "late", "cost": "c"}
    logs = read("e,x,u,done,late,c\n" + "".join(lines) + "C,99,0,0,0,0", **names)
    steps, starts = logs.transitions, [i for i, _, _ in wanted]
    assert [(-a, -b, end) for (a, b), end in zip(pairs(logs), steps.terminated, strict=True)] == wanted
    assert (steps.costs.tolist(), len(steps) + sum(logs.report.dropped.values())) == (starts, len(rows) + 1)
    cut = [not end and j != start for (_, j, end), start in zip(wanted, [*starts[1:], None], strict=True)]
    assert steps.truncated.tolist() == cut


@pytest.mark.parametrize(
    "times",
    [
        ["0", "1.1", "1.9", "4", "5"],
        ["0,1", "0,2", "0,3", "0,1", "0,2"],
        ["0.01", "1.02", "2.01", "0.03", "1.01"],
        ["0", "1", "2", "0.5", "1.5"],
        ["0", "1", "2", "2", "3"],
        ["0", "60", "120", "121", "181"],
        [f"8:00:00.{x}" for x in (1, 2, 3, 5, 6)],
        [f"01/02/2024 08:0{x}" for x in (1, 2, 3, 5, 6)],
        [f"2024-03-31 {x}" for x in ("01:58+01:00", "01:59+01:00", "03:00+02:00", "03:05+02", "01:06Z")],
        ["20240130", "20240131", "20240201", "20240203", "20240204"],
        ["12/31 22:00", "12/31 23:00", "12/31 24:00", "01/01 03:00", "01/01 04:00"],
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["t", "Time (s)"])
def test_only_rows_that_are_one_usual_interval_apart_make_a_step(times, name):
    logs = read(timed(*times, name=name), time="t" if name == "t" else None)
    assert linked(logs) == [(0, 1), (1, 2), (3, 4)]


def test_times_that_were_not_named_are_used_only_if_they_look_like_a_clock():
    assert linked(read(timed(2, 1, 3, 2, 1, name="time"))) == [(4, 3), (3, 2), (1, 0)]
    assert linked(read(timed(3, 2, 1, name="time"), time=[])) == [(0, 1), (1, 2)]
    assert linked(read(timed(3, 2, 1, name="dwell time"))) == [(0, 1), (1, 2)]
    assert linked(read(timed(90, 40, 41, 30, 2, 7, name="time"))) == [(i, i + 1) for i in range(5)]
    logs = read(timed(0, 1, 4, 14, 44, 144, name="time"))
    assert (len(logs.transitions), "give data.every" in str(logs.report)) == (5, True)


def test_what_is_ambiguous_is_settled_by_another_cell_or_by_the_remedy(monkeypatch):
    monkeypatch.setattr(text, "BATCH_CHARACTERS", 12)
    assert pairs(read("x;u\n1,250;0\n1,375;0\n1,500;0,5\n"))[0] == (1.25, 1.375)
    assert pairs(read("x;u\n1.250;0\n1.375;0\n1.500;0,5\n"))[0] == (1250, 1375)
    assert pairs(read("x\tu\n1.250\t0\n1.375.000\t0\n")) == [(1250, 1_375_000)]
    assert pairs(read("x,u\n1.250,0\n1.375,0\n")) == [(1.25, 1.375)]
    for comma, wanted in ((True, (1.25, 1.375)), (False, (1250, 1375))):
        assert pairs(read("x;u\n1,250;0\n1,375;0\n", decimal_comma=comma)) == [wanted]


def test_the_order_of_day_and_month_is_given_or_found():
    midnight = timed("01/02/2024 23:58", "01/02/2024 23:59", "02/02/2024 00:00", "02/02/2024 00:01")
    counts = [len(read(midnight, time="t", day_first=first).transitions) for first in (True, False)]
    assert (counts, len(read(midnight).transitions)) == ([3, 2], 3)
    assert len(read(midnight + "13/02/2024 00:00;0;0", time="t").transitions) == 3


def test_a_large_counter_keeps_its_changes_and_other_numbers_stay_single():
    steps = read("x,u\n" + "".join(f"{48_228_934 + i},0\n" for i in range(6))).transitions
    assert (steps.next_observations - steps.observations).ravel().tolist() == [1] * 5
    assert read("x,u\n1013.25,0\n1013.26,0\n1013.26,0\n").transitions.observations.dtype == np.float32


def plant(minutes=40):
    """Rows of a time, x and u, in which u seldom changes and x sometimes stands still."""
    start = datetime(2024, 3, 14, 23, 40)
    return [(start + timedelta(minutes=i), i - i % 3 * (i < 30), i // 7) for i in range(minutes)]


def test_a_row_for_each_reading_and_a_log_kept_on_change_give_the_steps_of_the_full_table():
    rows = plant()
    wanted = vars(read("t,x,u\n" + "".join("{},{},{}\n".format(*row) for row in rows)).transitions)
    readings = [(t, name, value) for t, x, u in rows for name, value in (("x", x), ("u", u), ("other", "on"))]
    changes = readings[:3] + [
        now for now, old in zip(readings[3:], readings, strict=False) if now[2] != old[2]
    ]
    by_tag, long = sorted(changes, key=lambda x: x[1]), {"tag": "tag", "value": "v"}
    for kept, every in ((readings, None), (changes, "1min"), (by_tag, "60 s"), (changes[::-1], "60")):
        logs = read("t,tag,v\n" + "".join("{},{},{}\n".format(*x) for x in kept), **long, every=every)
        np.testing.assert_equal(vars(logs.transitions), wanted)
        assert logs.report.dropped["no reading of a named quantity"] == sum(x[1] == "other" for x in kept)
    wide = [
        f"{t},{value},\n" if name == "x" else f"{t},,{value}\n"
        for t, name, value in changes[:2] + changes[3:]
    ]
    np.testing.assert_equal(vars(read("t,x,u\n" + "".join(wide), every="1min").transitions), wanted)


@pytest.mark.parametrize("days", ["12/30 12/31 01/01 01/02", "02/27 02/28 03/01", "02/28 02/29 03/01"])
def test_dates_without_a_year_go_on_over_new_year_and_have_a_leap_day_only_if_it_is_logged(days):
    header, *rows = timed(*(f"{day} 06:00" for day in days.split())).splitlines(keepends=True)
    for order in (rows, rows[::-1]):
        logs = read(header + "".join(order), time="t", every="1d")
        assert linked(logs) == [(i, i + 1) for i in range(len(rows) - 1)]


def test_held_files_may_come_in_any_order_but_may_not_overlap():
    def days(*orders):
        for day in range(12):
            times = [9 * day + t + late for late in orders[day] for t in range(9)]
            Path(f"{day % 2}-{day:02}.csv").write_text("t,x,u\n" + "".join(f"{t},{t},0\n" for t in times))
        return read_logs("*.csv", DataSettings(observations=["x"], actions=["u"], time="t", every="1"))

    assert pairs(days(*[[0]] * 12)) == [(t, t + 1) for t in range(107)]
    with pytest.raises(UserError, match="logged twice"):
        days(*[[0]] * 11, [0, 0.5])


def test_holding_ends_at_a_fault_and_with_the_episode_and_a_flag_is_not_held():
    rows = "0,A,1,5,0 1,,2,, 3,,3,, 4,,Bad,, 8,,4,, 12,,5,,1 13,,,, 100,B,6,, 102,,7,8, 104,,9,,"
    logs = read(
        "t,e,x,u,done\n" + rows.replace(" ", "\n"), time="t", episode="e", terminated="done", every="2"
    )
    assert pairs(logs) == [(1, 2), (4, 4), (4, 5), (5, 5), (7, 9)]
    assert np.flatnonzero(logs.transitions.terminated).tolist() == [3]
    assert logs.report.dropped["not the last reading before any step"] == 1


@pytest.mark.parametrize(
    ("cells", "actions", "values", "listed"),
    [
        (
            ["heat", " Cool", "None", "N/A", "HEAT."],
            [1, 0, 2, 1],
            (0, 1, 2),
            "0 = 'cool', 1 = 'heat', 2 = 'none'",
        ),
        (["0", "100.0", "", "50"], [0, 100, 50], (0, 50, 100), "0, 50, 100"),
        (["1", "2", "Comm Fail", "10", "1", "2"], [1, 2, 10, 1, 2], (1, 2, 10), "1, 2, 10"),
        (["off", "1", "2", "off"], [2, 0, 1, 2], (0, 1, 2), "0 = '1', 1 = '2', 2 = 'off'"),
        (["ON", "off"], [1, 0], (0, 1), "0, 1"),
        (["on", "off", "auto"], [2, 1, 0], (0, 1, 2), "0 = 'auto', 1 = 'off', 2 = 'on'"),
        (["10", "0,5", "2"], [2, 0, 1], (0, 1, 2), "0 = 0.5, 1 = 2.0, 2 = 10.0"),
    ],
)
def test_discrete_actions(cells, actions, values, listed):
    logs = read("x;u\ndegC;mode\n" + "".join(f"0;{cell}\n" for cell in cells) + "0;\n", discrete=True)
    assert (logs.transitions.actions.tolist(), logs.action_space) == (actions, Choices((values,), ()))
    assert f"Choices of u: {listed}." in logs.report.notes


def test_a_constant_action_is_reported_and_a_range_can_be_given():
    assert "u never changes" in str(read("x,u\n0,0.1\n1,0.1\n").report)
    space = read("x,u\n0,0.1\n1,0.1\n", low=[-1], high=[0.1]).action_space
    assert (space.low.tolist(), space.high.tolist()) == ([-1], [np.float32(0.1)])
    assert read("x,u\n0,1\n1,1\n", discrete=True, low=[0], high=[2]).action_space.values == ((0, 1, 2),)


TWICE = "t,x,u\n" + "".join(f"{t + late},{t},0\n" for late in (0, 0.5) for t in range(9))
REFUSED = {
    "'0,5' (log.csv, line 2, column x)": ("x;u\n0,5;0\n1,5;0\n2.5;0\n", {}),
    "'heat' (1), 'cool' (1).\nGive data.discrete=true": ("x,u\n0,heat\n1,cool\n", {}),
    "column done holds 2": (CLEAN.replace("true", "2"), PLANT),
    "'01/02/2024' may have the day or": (timed("01/02/2024 23:59", "02/02/2024 00:00"), {"time": "t"}),
    "mark in '1,250' (log.csv, line 2, column x)": ("x\tu\n1,250\t0\n1,375\t1\n", {}),
    "mark in '1.250' (log.csv, line 3, column x)": ("x;u\n990;1\n1.250;0\n", {}),
    "mark in '1.000'": ("x\tu\tother\n999\t1\t0,5\n1.000\t0\t0,5\n", {}),
    "time does not advance": (timed(1, 1, 2, 2), {"time": "t"}),
    "line 2: the rows have 4 cells, and the header 2": ("x,u\n0,5,1,5\n1,5,2,5\n", {}),
    "line 2: the rows have 4 cells, and the header 3": ("x,u,note\n1,20,0,\n2,21,0,\n3,22,0,\n", {}),
    "line 2: the rows have 5 cells": ("x,u,v,note\n41,20,0,0,\n42,25,0,0,\n44,21,0,0,\n45,9,0,0,\n", {}),
    "have no year": (timed(*(f"{month}/13 06:00" for month in (7, 10, 12, 1, 4))), {"every": "1d"}),
    "line 5 has 3 cells, not 2": ("Title\nx,u\n0,0\n1,0\n1,5,0\n", {}),
    "line 3 has a quote that takes in": (CLEAN.replace(",x", ',"x'), PLANT),
    "line 4 has a quote that takes in": ('x,u,n\n0,0,a\n1,0,a\n2,0,"\n3,0,"\n4,0,a\n', {}),
    "line 3: a cell has over 65,536 bytes": ("x,u\n0,0\n" + "7" * 200_000 + ",0\n", {}),
    "line 2: a line has over 4,194,304 bytes": ("x,u\n" + "7," * 2_200_000, {}),
    "no column 'u'. Name one of: 'x, valve'": ("Title\nx;valve\n0;0\n", {}),
    "no column 'x'. Name one of: 'a, b'": ("Log of the third line\na;b\n0,5;0,5\n", {}),
    "no tag 'u'. Name one of: 'x, y'": ("time,n,v\n0,x,1\n0,y,1\n", {"tag": "n", "value": "v"}),
    "2 columns called 'x'": ("x,x,u\n0,0,0\n", {}),
    "is empty": ("\n", {}),
    "no row with as many cells as its header": ("x,u\n", {}),
    "2: missing reading in u": ("x,u\n0,\n1,\n2,\n", {}),
    "No reading in t: 'soon' (1).": ("t,x,u\nsoon,0,0\n", {"time": "t", "every": "1"}),
    "columns need naming": (CLEAN, {"actions": []}),
    "Give data.time": ("x,u\n0,0\n", {"every": "1s"}),
    "data.every cannot be '1 fortnight'": (CLEAN, {"every": "1 fortnight"}),
    "Raise data.every": (timed(0, 1e9), {"time": "t", "every": "1ms"}),
    "x is logged twice over the same times": (TWICE, {"time": "t", "every": "1"}),
    "valve was logged from 0.125 to 1, outside 0 to 0.5": (CLEAN, PLANT | {"low": [0], "high": [0.5]}),
    "data.low is [0, 0]": (CLEAN, PLANT | {"low": [0, 0]}),
    "words or fractions": (CLEAN, PLANT | {"discrete": True, "low": [0]}),
    "5,001 or more options": ("x,u\n0,0\n1,5\n2,0\n", {"discrete": True, "high": [5000]}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(message):
    content, names = REFUSED[message]
    with pytest.raises(UserError, match=re.escape(message)) as refusal:
        read(content, **names)
    assert len(str(refusal.value).splitlines()) <= 2


def test_too_many_rows_are_refused_before_any_cell_is_read(monkeypatch):
    for module in (tables, errors):
        monkeypatch.setattr(module, "MAX_TABLE_ENTRIES", 12)
    assert len(read("x,u\n0,0\n1,0\n").transitions) == 1
    with pytest.raises(UserError, match="at most 2 rows"):
        read("x,u\n0,0,0\n1,0\n2,0\n")


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, tables.__name__, None)
    with pytest.raises(UserError, match="Run: pip install pyarrow"):
        read(CLEAN, **PLANT)


def test_the_manuals_example_prints_what_it_shows(capsys):
    page = (Path(__file__).parents[1] / "docs/logs.md").read_text(encoding="utf-8")
    log, code, printed = (
        re.search(f"```{x}\n(.*?)```", page, re.DOTALL)[1] for x in ("csv", "python", "text")
    )
    Path("log.csv").write_text(log)
    exec(code, {})
    assert capsys.readouterr().out == printed
