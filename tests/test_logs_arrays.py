"""Logs that come as arrays: `Transitions`, .npz files and Minari datasets."""

import re
import sys
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from toys import tiny

from deep_hpmd import errors
from deep_hpmd.data.logs import Choices, Columns, read_logs
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError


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
    assert logs.action_space == Choices(((-1, 0, 1),), (-1,), ())
    assert logs.report.ranges["observations.pair.0"] == (1, 1)


def test_floats_can_be_declared_discrete():
    logs = read_logs(saved(actions=np.array([0.0, 1, 1, 0])), Columns(discrete=True, high=2))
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
        ({}, Columns(discrete=True), "not whole numbers"),
        ({}, Columns(reward="score"), "only a table"),
    ],
)
def test_bad_arrays_are_refused(changes, columns, message):
    with pytest.raises(UserError, match=message):
        read_logs(saved(**changes), columns)


def test_an_npz_that_is_cut_short_incomplete_or_too_large(monkeypatch):
    Path("cut.npz").write_bytes(Path(saved()).read_bytes()[:300])
    with pytest.raises(UserError, match=r"Cannot read cut\.npz"):
        read_logs("cut.npz")
    np.savez("few.npz", **{name: values for name, values in arrays().items() if name != "truncated"})
    with pytest.raises(UserError, match="truncated"):
        read_logs("few.npz")
    monkeypatch.setattr(errors, "MAX_TABLE_ENTRIES", 31)
    with pytest.raises(UserError, match="32 numbers"):
        read_logs("steps.npz")


def test_an_object_of_another_kind_is_refused():
    with pytest.raises(UserError, match="from a dict"):
        read_logs(arrays())


@pytest.fixture
def collect(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def collect(name, **options):
        """A dataset of 40 steps from Minari's collector, and the steps as the environment gave them."""
        env, steps = minari.DataCollector(gym.make(name, **options)), []
        env.action_space.seed(0)
        observation, _ = env.reset(seed=0)
        for i in range(40):
            action = env.action_space.sample()
            following, reward, terminated, truncated, _ = env.step(action)
            steps.append((observation, action, reward, following, terminated, truncated))
            observation = env.reset(seed=i)[0] if terminated or truncated else following
        dataset = env.create_dataset("plant/random-v0")
        env.close()
        return dataset, [np.array(field) for field in zip(*steps, strict=True)]

    return collect


@pytest.mark.filterwarnings("ignore:.*is set to None", "ignore:.*env_spec")
@pytest.mark.parametrize("name", ["CartPole-v1", "Pendulum-v1", "Blackjack-v1"])
def test_minari_gives_the_steps_that_were_taken(name, collect):
    dataset, wanted = collect(name, max_episode_steps=17)
    wanted[-1][-1] |= not wanted[-2][-1]  # collecting stopped there
    for source in (dataset, "minari:plant/random-v0"):
        logs = read_logs(source)
        for field, values in zip(arrays(), wanted, strict=True):
            read = getattr(logs.transitions, field)
            np.testing.assert_array_equal(np.stack(read, 1) if isinstance(read, tuple) else read, values)
        assert (logs.observation_space, logs.action_space) == (
            dataset.observation_space,
            dataset.action_space,
        )
        assert logs.report.episodes == dataset.total_episodes


@pytest.mark.filterwarnings("ignore:.*is set to None", "ignore:.*env_spec")
@pytest.mark.filterwarnings("ignore:.*is set to None", "ignore:.*env_spec")
def test_a_run_learns_from_a_minari_dataset(collect):
    dataset, steps = collect("Blackjack-v1")
    for source in (dataset, "minari:plant/random-v0"):
        run = tiny(None, data=source, iterations=1)
        assert run.transitions().rewards.tolist() == steps[2].tolist()
        assert run.policy.probabilities((12, 3, 0)).shape == (2,)


def test_minari_honours_a_filter_and_refuses_what_it_cannot_read(collect, monkeypatch):
    dataset, _ = collect("Pendulum-v1", max_episode_steps=17)
    assert len(read_logs(dataset.filter_episodes(lambda episode: episode.id == 1)).transitions) == 17
    with pytest.raises(UserError, match="its own spaces"):
        read_logs(dataset, Columns(low=0))
    with pytest.raises(UserError, match="minari download plant/other-v0"):
        read_logs("minari:plant/other-v0")
    monkeypatch.setattr(errors, "MAX_TABLE_ENTRIES", 399)
    with pytest.raises(UserError, match="400 numbers"):
        read_logs(dataset)
    next(Path().rglob("plant/**/*.hdf5")).write_bytes(b"cut")
    with pytest.raises(UserError, match="Cannot read the Minari dataset"):
        read_logs("minari:plant/random-v0")
    monkeypatch.setitem(sys.modules, "minari", None)
    with pytest.raises(UserError, match=re.escape("deep-hpmd[minari]")):
        read_logs("minari:plant/random-v0")
