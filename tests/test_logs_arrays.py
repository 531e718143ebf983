"""Logs that come as arrays: `Transitions`, .npz files and Minari datasets."""

import sys
import warnings
from functools import partial
from pathlib import Path

import h5py
import minari
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Text, Tuple
from minari.data_collector import EpisodeBuffer
from toys import tiny

from deep_hpmd import errors
from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs import Choices, read_logs
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError
from deep_hpmd.training.opening import take_objects


def arrays(**changes):
    return {
        "observations": np.array([[0.0, 5], [1, 5], [7, 5], [8, 5]]),
        "actions": np.array([[0.5], [-1], [2], [0]]),
        "rewards": np.array([1.0, 2, 3, 4]),
        "next_observations": np.array([[1.0, 5], [2, 5], [8, 5], [9, 5]]),
        "terminated": np.array([False, True, False, False]),
        "truncated": np.array([False, False, False, True]),
    } | changes


def saved(**changes):
    np.savez("steps.npz", **arrays(**changes))
    return "steps.npz"


@pytest.mark.parametrize("how", ["memory", "save", "savez"])
def test_arrays_come_back_as_they_were(how):
    source = Transitions(**arrays())
    if how == "save":
        source.save("steps.npz")
    logs = read_logs({"memory": lambda: source, "save": lambda: Path("steps.npz"), "savez": saved}[how]())
    for name, values in arrays().items():
        np.testing.assert_array_equal(getattr(logs.transitions, name), values)
    assert (logs.report.steps, logs.report.episodes, logs.report.terminated) == (4, 2, 1)
    assert logs.report.ranges["observations[0]"] == (0, 8)
    assert (logs.action_space.low.tolist(), logs.action_space.high.tolist()) == ([-1], [2])


def test_flags_saved_as_floats_become_booleans():
    terminated = read_logs(saved(terminated=np.array([0.0, 1, 0, 0]))).transitions.terminated
    assert (terminated.dtype, terminated.tolist()) == (bool, [False, True, False, False])


def test_an_unmarked_end_becomes_a_truncation_in_a_copy():
    source = Transitions(**arrays(terminated=np.zeros(4, bool), truncated=np.zeros(4, bool)))
    logs = read_logs(source)
    assert logs.transitions.truncated.tolist() == [False, True, False, True]
    assert "starts elsewhere: 1." in str(logs.report)
    assert not source.truncated.any()


def test_nested_values_imply_nested_spaces():
    nest = {"image": np.zeros((4, 8, 8), np.uint8), "pair": (np.ones(4), np.ones(4, bool))}
    steps = Transitions(**arrays(observations=nest, next_observations=nest, actions=np.array([-1, 1, 1, 1])))
    logs = read_logs(steps)
    image = logs.observation_space["image"].high
    assert (image.shape, image.dtype, image.min()) == ((8, 8), np.uint8, 255)
    assert logs.observation_space["pair"][0].low == -np.inf
    assert logs.action_space == Choices(((-1, 1),), ())
    assert logs.report.ranges["observations.pair.0"] == (1, 1)


def test_floats_can_be_declared_discrete():
    logs = read_logs(saved(actions=np.array([0.0, 1, 1, 0])), DataSettings(discrete=True, high=[2]))
    assert (logs.transitions.actions.dtype, logs.action_space.values) == (np.int64, ((0, 1, 2),))


@pytest.mark.parametrize(
    ("changes", "columns", "message"),
    [
        ({"rewards": np.array([0, 0, np.nan, 0])}, None, "rewards is nan at step 2"),
        ({"actions": np.array([[0], [np.inf], [0], [0]])}, None, "actions is inf at step 1"),
        ({"actions": np.zeros(3)}, None, "actions"),
        ({"actions": np.array(list("abab"))}, None, "actions"),
        ({"next_observations": np.zeros((4, 3))}, None, "next_observations"),
        ({name: values[:0] for name, values in arrays().items()}, None, "no step"),
        ({}, DataSettings(discrete=True), "not whole numbers"),
        ({}, DataSettings(reward="score"), "only a table"),
    ],
)
def test_bad_arrays_are_refused(changes, columns, message):
    with pytest.raises(UserError, match=message):
        read_logs(saved(**changes), columns)


def test_an_npz_that_is_cut_short_incomplete_or_too_large(monkeypatch):
    Path("cut.npz").write_bytes(Path(saved()).read_bytes()[:300])
    with pytest.raises(UserError, match=r"Cannot read cut\.npz"):
        read_logs("cut.npz")
    np.savez("few.npz", **{name: values for name, values in arrays().items() if name != "terminated"})
    with pytest.raises(UserError, match="lack terminated"):
        read_logs("few.npz")
    monkeypatch.setattr(errors, "MAX_TABLE_ENTRIES", 31)
    with pytest.raises(UserError, match="32 numbers"):
        read_logs("steps.npz")


def test_an_object_of_another_kind_is_refused():
    with pytest.raises(UserError, match="from a ndarray"):
        read_logs(np.zeros(3))


@pytest.mark.parametrize("kind", ["dict", "npz", "hdf5"])
def test_d4rls_arrays_take_each_next_observation_from_the_next_row(kind):
    given = {"observations": np.arange(7.0)[:, None], "actions": np.zeros((7, 1)), "rewards": np.arange(7)}
    given |= {"terminals": np.arange(7) == 1, "timeouts": np.arange(7) == 3, "costs": np.arange(7)}
    np.savez("d4rl.npz", **given)
    with h5py.File("d4rl.hdf5", "w") as file:
        file.update(given)
    take_objects(settings := {"data": given})
    assert settings["data"] == {"path": "object"}
    logs = read_logs(given if kind == "dict" else f"d4rl.{kind}")
    steps = logs.transitions
    assert (steps.costs.tolist(), steps.next_observations.ravel().tolist()) == (
        [0, 1, 2, 4, 5],
        [1, 1, 3, 5, 6],
    )
    assert (steps.truncated.tolist(), sum(logs.report.dropped.values())) == ([0, 0, 1, 0, 1], 2)


def test_a_step_that_holds_a_code_for_no_reading_is_dropped():
    logs = read_logs(saved(), DataSettings(missing=[9]))
    assert (logs.transitions.truncated.tolist(), logs.report.dropped) == (
        [0, 0, 1],
        {"a number in data.missing": 1},
    )
    logs = read_logs(saved(costs=np.array([0, -9999, 2, 3])), DataSettings(missing=[-9999]))
    assert logs.transitions.costs.tolist() == [0, 2, 3]


LINE = Box(-1, 1, (1,))


@pytest.fixture
def dataset(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def dataset(episodes, observation_space=LINE, action_space=LINE):
        """From pairs of observations and actions. Only the first episode terminates."""
        buffers = []
        for i, (seen, taken) in enumerate(episodes):
            last = np.arange(len(taken)) == len(taken) - 1
            ends = {"terminations": last & (i == 0), "truncations": last & False}
            buffers.append(
                EpisodeBuffer(
                    i,
                    observations=seen if isinstance(seen, dict) else np.array(seen),
                    actions=np.array(taken),
                    rewards=last * i,
                    **ends,
                )
            )
        spaces = {"observation_space": observation_space, "action_space": action_space}
        with warnings.catch_warnings(action="ignore"):  # of the author and the like
            return minari.create_dataset_from_buffers("plant/rig-v0", buffers, **spaces)

    return dataset


def test_minari_gives_the_steps_that_were_taken_and_notes_what_it_mended(dataset):
    whole, short = ([[0], [1], [0]], [[0], [1]]), ([[0.5], [0.25], [0.75]], [[0.25], [1.07], [0]])
    for source in (dataset([whole, short]), "minari:plant/rig-v0"):
        steps, report = (logs := read_logs(source)).transitions, str(logs.report)
        table = np.c_[steps.observations, steps.actions, steps.rewards, steps.next_observations]
        assert table.tolist() == [[0, 0, 0, 1], [1, 1, 0, 0], [0.5, 0.25, 0, 0.25], [0.25, 1, 0, 0.75]]
        assert (steps.terminated.tolist(), steps.truncated.tolist()) == ([0, 1, 0, 0], [0, 0, 0, 1])
        assert "Episode 1 lacks its last" in report and "clipped to their space: 1, by up to 0.07" in report


def test_a_run_learns_from_a_minari_dataset_without_its_texts(dataset):
    space = Dict(hand=Tuple([Discrete(9), Discrete(2)]), order=Text(8))
    seen = {"hand": (np.arange(4), np.zeros(4, int)), "order": ["hit"] * 4}
    run = tiny(None, data=dataset([(seen, [0, 1, 0])], space, Discrete(2)), iterations=1, effort=0.02)
    assert run.transitions().observations["hand"][0].tolist() == [0, 1, 2]
    assert run.policy.probabilities({"hand": (3, 0)}).shape == (2,)
    assert "order has no fixed size" in (run.dir / "task.json").read_text()


def test_images_that_minari_stored_as_jpeg_are_noted(dataset):
    images = dataset([(np.zeros((2, 32, 32, 3), np.uint8), [[0.0]])], Box(0, 255, (32, 32, 3), np.uint8))
    assert "jpeg_encoding=False" in str(read_logs(images).report)


def test_minari_honours_a_filter_and_refuses_what_it_cannot_read(dataset, monkeypatch):
    both = dataset([(np.zeros((n + 1, 1)), np.zeros((n, 1))) for n in (3, 2)])
    assert len(read_logs(both.filter_episodes(lambda episode: episode.id == 1)).transitions) == 2
    with pytest.raises(UserError, match="its own spaces"):
        read_logs(both, DataSettings(low=[0]))
    with pytest.raises(UserError, match="minari download plant/other-v0"):
        read_logs("minari:plant/other-v0")
    monkeypatch.setattr(both, "iterate_episodes", partial(both.iterate_episodes, [0]))
    with pytest.raises(UserError, match="gives 3 of its 5 steps"):
        read_logs(both)
    next(Path().rglob("plant/**/*.hdf5")).write_bytes(b"cut")
    with pytest.raises(UserError, match="Cannot read minari:plant"):
        read_logs("minari:plant/rig-v0")
    monkeypatch.setattr(errors, "MAX_TABLE_ENTRIES", 29)
    with pytest.raises(UserError, match="30 numbers"):
        read_logs(both)
    monkeypatch.setitem(sys.modules, "minari", None)
    with pytest.raises(UserError, match='pip install "minari'):
        read_logs("minari:plant/rig-v0")
