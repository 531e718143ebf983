import sys
from pathlib import Path

import numpy as np
import pytest

from deep_hpmd import Transitions
from deep_hpmd.errors import UserError

COLUMNS = {
    "observations": np.eye(3),
    "actions": [0, 1, 0],
    "rewards": [0.5, 1, 2],
    "next_observations": np.ones((3, 3)),
    "terminated": [0, 0, 1],
    "truncated": [False] * 3,
}


def test_nested_steps_come_back_from_a_file_without_pickle():
    nested = {
        "a/b": np.arange(3, dtype=np.uint8),
        "a": {"b": np.ones((3, 2), np.float32)},
        7: (np.eye(3), {}),
    }
    steps = Transitions(**COLUMNS | {"observations": nested, "actions": (np.zeros(3), np.ones(3, bool))})
    steps.save("steps.npz")
    assert np.load("steps.npz", allow_pickle=False)["rewards"].tolist() == [0.5, 1, 2]
    loaded = Transitions.load("steps.npz")
    assert len(loaded) == 3 and repr(vars(loaded)) == repr(vars(steps))


def test_six_plain_arrays_load():
    np.savez("steps.npz", **COLUMNS)
    assert Transitions.load("steps.npz").terminated.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"actions": [0, 1]}, "actions has shape"),
        ({"observations": {"x": np.ones(4)}}, "observations/x has shape"),
        ({"rewards": np.ones((3, 1))}, "rewards has shape"),
        ({"next_observations": [[1], [1, 2], []]}, "next_observations is not an array"),
    ],
)
def test_columns_that_do_not_fit_are_named(change, words):
    with pytest.raises(UserError, match=words):
        Transitions(**COLUMNS | change)


@pytest.mark.parametrize("columns", [{"rewards": [1]}, COLUMNS | {"actions": np.array([{}, {}, {}])}, None])
def test_a_file_that_holds_no_steps_is_named(columns):
    if columns:
        np.savez("steps.npz", **columns)
    with pytest.raises(UserError, match=r"steps\.npz cannot be read"):
        Transitions.load("steps.npz")


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such links and modes")
def test_saving_over_a_file_keeps_its_links_and_permissions():
    (file := Path("steps.npz")).touch(0o600)
    (link := Path("latest.npz")).symlink_to(file)
    Transitions(**COLUMNS).save(link)
    assert link.is_symlink() and len(Transitions.load(file)) == 3 and file.stat().st_mode & 0o777 == 0o600
