"""Whatever a parser is given, it gives the right result or a `UserError`, in bounded time and memory.

Each test also has an example that is sound, which must not be refused.
"""

import io
import os
import signal
import sys
import tempfile
import zipfile
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import gymnasium
import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest
import torch
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st
from test_journal import PATH, SPECS, plain, steps_of, written
from test_logs_tables import CLEAN, PLANT
from test_tabular import random_tables
from toys import Tank, logged

import deep_hpmd
from deep_hpmd import TabularMDP
from deep_hpmd.cli import main
from deep_hpmd.data.journal import Journal
from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs import read_logs
from deep_hpmd.envs.finite import load_npz
from deep_hpmd.errors import UserError

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's"),
    pytest.mark.filterwarnings("ignore"),
]
fuzz = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 20)))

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


@contextmanager
def refusable(sound):
    try:
        yield
    except UserError:
        if sound:
            raise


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
@example(spec=SPECS[0], edits=[])
def test_a_journal_gives_only_steps_that_were_written(spec, edits):
    steps = list(steps_of(spec, [(0, "."), (1, "."), (0, "T"), (1, "C"), (0, ".")]))
    written(spec, steps)
    PATH.write_bytes(edited(PATH.read_bytes(), edits))
    with refusable(sound=not edits):
        found = plain(Journal(PATH, spec))
        assert found == plain(steps)[: len(found) if edits else None]


@fuzz
@given(edits=EDITS, member=st.none() | st.integers(0, 1))
@example(edits=[], member=None)
def test_a_table_file_gives_its_mdp(edits, member):
    P, R = random_tables(0, 3, 2)
    np.savez_compressed(whole := io.BytesIO(), transitions=P, rewards=R)
    data = edited(whole.getvalue(), edits) if member is None else inside(whole.getvalue(), member, edits)
    Path("mdp.npz").write_bytes(data)
    with refusable(sound=not edits):
        q = load_npz("mdp.npz").backup(torch.ones(3).double(), 0.5).numpy()
        assert q == pytest.approx(R + 0.5) if member is None else np.isfinite(q).all()


NUMBERS = st.sampled_from([0, 1, 0.5, -1, np.inf, -np.inf, np.nan])
ARRAYS = st.builds(np.full, st.lists(st.integers(0, 3), max_size=4), NUMBERS)
HALVES = np.full((2, 3, 2), 0.5)
TABLES = ARRAYS | st.lists(ARRAYS, max_size=3) | st.just(HALVES) | st.none()


@fuzz
@given(transitions=TABLES, rewards=TABLES, layout=st.sampled_from([None, "SAS", "ass", 3]))
@example(transitions=HALVES, rewards=np.zeros((2, 3)), layout="SAS")
def test_any_arrays_give_an_mdp_whose_chances_sum_to_one(transitions, rewards, layout):
    sound = np.array_equal(rewards, np.zeros((2, 3))) if isinstance(rewards, np.ndarray) else False
    with refusable(sound and transitions is HALVES and layout == "SAS"):
        mdp = TabularMDP(transitions, rewards, layout=layout)
        ones = torch.ones(mdp.n_states).double()
        assert (mdp.backup(ones, 1.0) - mdp.backup(ones, 0.0)).numpy() == pytest.approx(1)


def assert_sound(steps):
    going_on = ~(steps.terminated | steps.truncated)
    assert all(np.isfinite(x).all() for x in (steps.observations, steps.actions, steps.rewards))
    assert not going_on[-1] and (steps.next_observations[:-1] == steps.observations[1:])[going_on[:-1]].all()


@fuzz
@given(edits=EDITS, member=st.none() | st.integers(0, 6))
@example(edits=[], member=None)
def test_an_npz_log_gives_its_steps(edits, member):
    (steps := logged(Tank(), 4)).save(path := Path("log.npz"))
    whole = path.read_bytes()
    path.write_bytes(edited(whole, edits) if member is None else inside(whole, member, edits))
    with refusable(sound=not edits):
        assert_sound(found := read_logs(path).transitions)
        assert member is not None or found.rewards.tolist() == steps.rewards.tolist()


@fuzz
@given(edits=EDITS, encoding=st.sampled_from(["utf-8", "utf-16", "cp1252", "parquet"]))
@example(edits=[], encoding="utf-8")
@example(edits=[], encoding="utf-16")
@example(edits=[], encoding="parquet")
def test_a_logged_table_gives_steps_that_follow_each_other(edits, encoding):
    path = Path("log.parquet" if encoding == "parquet" else "log.csv")
    if encoding == "parquet":
        pyarrow.parquet.write_table(pyarrow.csv.read_csv(io.BytesIO(CLEAN.encode())), path)
    path.write_bytes(edited(path.read_bytes() if encoding == "parquet" else CLEAN.encode(encoding), edits))
    with refusable(sound=not edits):
        assert_sound(read_logs(path, DataSettings(**PLANT)).transitions)


def begun(**given):
    """The stored settings of a run that has no iterations."""
    fixed = {"method": "exact", "iterations": 0, "evaluation.episodes": 0, "progress": False}
    folder = tempfile.mkdtemp(dir=".")
    deep_hpmd.train(lambda **_: gymnasium.make("FrozenLake-v1"), run_dir=folder, **fixed | given)
    return Path(folder, "config.yaml")


def stored(path, key=""):
    settings = yaml.safe_load(path.read_text(encoding="utf-8")) | {"run_dir": None}
    return reduce(dict.get, filter(None, key.split(".")), settings)


def assert_repeats(path):
    try:
        assert repr(stored(begun(config=path))) == repr(stored(path))
    except UserError as error:
        pytest.fail(f"what was accepted cannot be read back: {error}")


YAML = b"""env: {kwargs: {a: &a [1, 2.5, x], b: *a}, wrappers: [{name: RecordEpisodeStatistics}]}
seed: 4
model.rate: 1e-2
critic:
  width: 16  # units
"""


@fuzz
@given(edits=EDITS)
@example(edits=[])
def test_a_config_file_gives_settings_that_can_be_stored(edits):
    Path("mine.yaml").write_bytes(edited(YAML, edits))
    with refusable(sound=not edits):
        assert_repeats(path := begun(config="mine.yaml"))
        found = [stored(path, key) for key in ("seed", "model.rate", "env.kwargs.b")]
        assert edits or found == [4, 0.01, [1, 2.5, "x"]]


TEXT = st.lists(PIECES, max_size=3).map(lambda x: b"".join(x).decode("latin-1")) | st.sampled_from(
    ["auto", "null", "???", "a:b", "1_000", "²", "[]", "{a: 1}", "range(3)", "int(x)"]
)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | TEXT
VALUES = st.recursive(
    SCALARS, lambda x: st.lists(x, max_size=2) | st.dictionaries(SCALARS, x, max_size=2), max_leaves=3
)
# One of each type, and none that can make a run long.
TYPES = {"seed": int, "critic.width": int, "critic.rate": float, "stepsize.normalize": bool}
KEYS = st.sampled_from([*TYPES, "gamma", "mirror", "checkpoint.keep", "env.wrappers", "env.kwargs.a", "h.a"])


@fuzz
@given(key=KEYS, value=VALUES)
@example(key="seed", value=7)
def test_a_setting_from_python_is_taken_as_given(key, value):
    with refusable(sound=(key, repr(value)) == ("seed", "7")):
        assert_repeats(path := begun(**{key: value}))
        assert type(value) is not TYPES.get(key) or stored(path, key) == value


@fuzz
@given(key=KEYS, value=TEXT)
@example(key="seed", value="7")
def test_an_argument_gives_one_run(key, value):
    folder = Path(tempfile.mkdtemp(dir=".")).name
    fixed = "train method=exact env.id=FrozenLake-v1 iterations=0 evaluation.episodes=0 progress=false"
    status = main([*fixed.split(), f"run_dir={folder}", f"{key}={value}"])
    runs = list(Path(folder).rglob("summary.json"))
    assert (status, len(runs)) in ((0, 1), (2, 0))
    assert (key, value) != ("seed", "7") or stored(Path(folder, "config.yaml"), key) == 7
