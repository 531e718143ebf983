"""Whatever a parser is given, it gives the right result or a `UserError`, in bounded time and memory."""

import io
import os
import signal
import sys
import zipfile
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from test_journal import PATH, SPECS, plain, steps_of, written
from test_logs_tables import CLEAN, PLANT
from test_tabular import random_tables
from toys import Tank, logged

from deep_hpmd import TabularMDP
from deep_hpmd.config.overrides import sweep_jobs, to_override
from deep_hpmd.config.resolve import resolve
from deep_hpmd.config.values import FIELDS
from deep_hpmd.data.journal import Journal
from deep_hpmd.data.logs import read_logs
from deep_hpmd.envs.finite import load_npz
from deep_hpmd.errors import UserError
from deep_hpmd.store.settings import from_yaml, to_yaml

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's"),
    pytest.mark.filterwarnings("ignore"),
]
fuzz = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 60)))

PIECES = st.binary(max_size=3) | st.sampled_from(
    [
        b"\0" * 9,
        b"\xff" * 4,
        b"9" * 12,
        b"1e999",
        b"nan",
        b"\xef\xbb\xbf",
        b"${",
        b"&a ",
        b"*a",
        b"!!",
        b"<<: ",
    ]
    + [bytes([x]) for x in b"\"'\n\r\t ,;.:-[{(#"]
)
# Where to cut; how many bytes; and what takes their place.
EDITS = st.lists(
    st.tuples(st.integers(0, 10_000), st.sampled_from([0, 1, None, 20, 10**6]), PIECES),
    min_size=1,
    max_size=3,
)


def edited(data, edits):
    for place, length, piece in edits:
        at = place * 7919 % (len(data) + 1)  # Hypothesis favours small numbers
        data = data[:at] + piece + data[at + (len(piece) if length is None else length) :]
    return data


def inside(archive, member, edits):
    """An .npz file with sound checksums around one edited array."""
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        for i, name in enumerate(names := old.namelist()):
            new.writestr(name, edited(old.read(name), edits * (i == member % len(names))))
    return result.getvalue()


@pytest.fixture(autouse=True)
def capped():
    """A gigabyte more of memory, and a minute of the processor, which only a runaway reaches."""
    import resource

    pyarrow.csv.read_csv(io.BytesIO(CLEAN.encode()))  # it reserves its addresses at first use
    limits = resource.getrlimit(resource.RLIMIT_AS)
    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, limits[1]))
    before = signal.signal(signal.SIGPROF, lambda *_: pytest.fail("it does not end"))
    signal.setitimer(signal.ITIMER_PROF, 60)
    yield
    signal.setitimer(signal.ITIMER_PROF, 0)
    signal.signal(signal.SIGPROF, before)
    resource.setrlimit(resource.RLIMIT_AS, limits)


@fuzz
@given(spec=st.sampled_from(SPECS), edits=EDITS)
def test_a_journal_gives_only_steps_that_were_written(spec, edits):
    steps = list(steps_of(spec, [(0, "."), (1, "."), (0, "T"), (1, "C"), (0, ".")]))
    written(spec, steps)
    PATH.write_bytes(edited(PATH.read_bytes(), edits))
    with suppress(UserError):
        found = plain(Journal(PATH, spec))
        assert found == plain(steps)[: len(found)]


@fuzz
@given(edits=EDITS, member=st.none() | st.integers(0, 1))
def test_a_table_file_gives_its_mdp(edits, member):
    P, R = random_tables(0, 3, 2)
    np.savez_compressed(whole := io.BytesIO(), transitions=P, rewards=R)
    data = edited(whole.getvalue(), edits) if member is None else inside(whole.getvalue(), member, edits)
    Path("mdp.npz").write_bytes(data)
    with suppress(UserError):
        q = load_npz("mdp.npz").backup(torch.ones(3).double(), 0.5).numpy()
        assert q == pytest.approx(R + 0.5) if member is None else np.isfinite(q).all()


NUMBERS = st.sampled_from([0, 1, 0.5, -1, np.inf, -np.inf, np.nan])
ARRAYS = st.builds(np.full, st.lists(st.integers(0, 3), max_size=4), NUMBERS)
TABLES = ARRAYS | st.lists(ARRAYS, max_size=3) | st.just(np.full((2, 3, 2), 0.5)) | st.none()


@fuzz
@given(transitions=TABLES, rewards=TABLES, layout=st.sampled_from([None, "SAS", "ass", 3]))
def test_any_arrays_give_an_mdp_whose_chances_sum_to_one(transitions, rewards, layout):
    with suppress(UserError):
        mdp = TabularMDP(transitions, rewards, layout=layout)
        ones = torch.ones(mdp.n_states).double()
        assert (mdp.backup(ones, 1.0) - mdp.backup(ones, 0.0)).numpy() == pytest.approx(1)


def assert_sound(steps):
    going_on = ~(steps.terminated | steps.truncated)
    assert all(np.isfinite(x).all() for x in (steps.observations, steps.actions, steps.rewards))
    assert not going_on[-1] and (steps.next_observations[:-1] == steps.observations[1:])[going_on[:-1]].all()


@fuzz
@given(edits=EDITS, member=st.none() | st.integers(0, 6))
def test_an_npz_log_gives_its_steps(edits, member):
    (steps := logged(Tank(), 4)).save(path := Path("log.npz"))
    whole = path.read_bytes()
    path.write_bytes(edited(whole, edits) if member is None else inside(whole, member, edits))
    with suppress(UserError):
        assert_sound(found := read_logs(path).transitions)
        assert member is not None or found.rewards.tolist() == steps.rewards.tolist()


@fuzz
@given(edits=EDITS, encoding=st.sampled_from(["utf-8", "utf-16", "cp1252", "parquet"]))
def test_a_logged_table_gives_steps_that_follow_each_other(edits, encoding):
    path = Path("log.parquet" if encoding == "parquet" else "log.csv")
    if encoding == "parquet":
        pyarrow.parquet.write_table(pyarrow.csv.read_csv(io.BytesIO(CLEAN.encode())), path)
    path.write_bytes(edited(path.read_bytes() if encoding == "parquet" else CLEAN.encode(encoding), edits))
    with suppress(UserError):
        assert_sound(read_logs(path, PLANT).transitions)


def assert_survives_storing(config):
    Path("stored.yaml").write_text(to_yaml(config), encoding="utf-8")
    assert repr(from_yaml("stored.yaml")) == repr(config)


YAML = b"""env: {id: CartPole-v1, kwargs: {a: &a [1, 2.5, x], b: *a}, wrappers: [{name: TimeLimit}]}
h: 4
stepsize.eta: 1e-2
critic:
  width: 16  # units
"""


@fuzz
@given(edits=EDITS)
def test_a_config_file_gives_settings_that_can_be_stored(edits):
    Path("mine.yaml").write_bytes(edited(YAML, edits))
    try:
        config = resolve({"config": "mine.yaml"})
    except UserError:
        return
    assert_survives_storing(config)


TEXT = st.lists(PIECES, max_size=3).map(lambda x: b"".join(x).decode("latin-1")) | st.sampled_from(
    ["auto", "null", "???", "a:b", "1_000", "²", "[]", "{a: 1}", "range(3)", "int(x)"]
)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | TEXT
VALUES = st.recursive(
    SCALARS, lambda x: st.lists(x, max_size=2) | st.dictionaries(SCALARS, x, max_size=2), max_leaves=3
)
KEYS = st.sampled_from([*FIELDS, "env.kwargs.a", "h.a"])


@fuzz
@given(key=KEYS, value=VALUES)
def test_a_setting_from_python_is_taken_as_given(key, value):
    try:
        config = resolve({key: value})
    except UserError:
        return
    assert_survives_storing(config)
    if key in FIELDS and type(value) is FIELDS[key].type in (int, float, bool):
        assert attrgetter(key)(config) == value


@fuzz
@given(key=KEYS, value=TEXT)
def test_an_argument_gives_one_job(key, value):
    with suppress(UserError):
        jobs = [resolve(job) for job in sweep_jobs([to_override(f"{key}={value}", sweep=False)])]
        assert len(jobs) == ("${" not in value)
