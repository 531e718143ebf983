"""The journal gives back what it was given, whatever a kill or a bad disk does to its file."""

import errno
import itertools
import os
from contextlib import closing
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given
from hypothesis import strategies as st
from toys import empty_replay

from deep_hpmd.data import journal as journals
from deep_hpmd.data.journal import Journal, JournalWriter, record_type
from deep_hpmd.data.spec import Spec
from deep_hpmd.data.step import IMPORTED, Step
from deep_hpmd.envs.feeder import Feeder
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError
from deep_hpmd.training.experience import Experience

PATH = Path("journal.bin")
SPECS = [
    Spec((0, 0), (0, 0), (9, 9), actions=3, masked=True),
    Spec((0,), (0,), (9,), actions=2, continuous=True),
    Spec((), (), (), actions=2, image=(1, 5, 5), fits_bytes=True),
    Spec((0,), (0,), (999,), actions=2, image=(3, 5, 5), byte_channels=(True, False, True)),
]
# Each step's copy, and whether it terminates, is truncated, or is broken off.
PLOTS = st.lists(
    st.tuples(st.sampled_from([0, 1, IMPORTED]), st.sampled_from("..TCB")), min_size=1, max_size=12
)


def steps_of(spec, plot):
    random, episodes, playing = np.random.default_rng(0), itertools.count(), {}

    def place():
        row = random.integers(256, size=spec.width) if spec.image else random.normal(size=spec.width)
        return row, random.random(spec.actions) < 0.5 if spec.masked else None

    for copy, end in plot:
        episode, before = playing.pop(copy, None) or (next(episodes), place())
        action, after = random.normal(size=2) if spec.continuous else int(random.integers(2)), place()
        yield Step(
            observation=before[0],
            legal=before[1],
            action=action,
            reward=random.normal(),
            cost=random.normal(),
            handed=bool(random.integers(2)),
            next_observation=after[0],
            next_legal=after[1],
            terminated=end == "T",
            truncated=end == "C",
            episode=episode,
            copy=copy,
        )
        if end == ".":
            playing[copy] = episode, after


def plain(steps):
    return [[np.asarray(field).tolist() for field in astuple(step)] for step in steps]


def written(spec, steps):
    """The file's size after each step."""
    PATH.unlink(missing_ok=True)
    with closing(JournalWriter(PATH, spec)) as journal:
        return [journal.append(step) or PATH.stat().st_size for step in steps]


@given(st.sampled_from(SPECS), PLOTS, st.floats(0, 1), st.integers(0, 200))
def test_a_torn_end_is_dropped_and_writing_goes_on(spec, plot, share, reserved):
    steps = list(steps_of(spec, plot))
    sizes = written(spec, steps)
    assert plain(Journal(PATH, spec)) == plain(steps)
    torn = PATH.read_bytes()[: (cut := int(share * sizes[-1]))] + bytes(reserved)
    PATH.write_bytes(torn)
    kept = sum(size <= cut for size in sizes)
    assert plain(Journal(PATH, spec)) == plain(steps[:kept]) and PATH.read_bytes() == torn
    with closing(JournalWriter(PATH, spec)) as journal:
        for step in steps[kept:]:
            journal.reserve(2)
            journal.append(step)
    assert plain(Journal(PATH, spec)) == plain(steps)


@pytest.mark.parametrize("spec", SPECS)
def test_every_flipped_bit_is_refused_by_name(spec):
    written(spec, steps_of(spec, [(0, "."), (0, "T")]))
    whole = PATH.read_bytes()
    for place, bit in itertools.product(range(len(whole)), range(8)):
        PATH.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << bit]) + whole[place + 1 :])
        with pytest.raises(UserError, match=f"journal.bin .* record {place // record_type(spec).itemsize}"):
            list(Journal(PATH, spec))


def test_records_that_are_swapped_or_missing_are_refused():
    spec, size = SPECS[0], record_type(SPECS[0]).itemsize
    written(spec, steps_of(spec, [(0, ".")] * 2))
    whole = PATH.read_bytes()
    PATH.write_bytes(whole[:size] + whole[2 * size :] + whole[size : 2 * size])
    with pytest.raises(UserError, match="record 1"):
        list(Journal(PATH, spec))
    PATH.write_bytes(whole[:-1])
    with pytest.raises(UserError, match="truncated"):
        Journal(PATH, spec, synced=3)


def test_a_step_that_a_full_disk_cuts_short_leaves_nothing():
    class Filling:
        def __init__(self, file):
            self.seek, self.truncate, self.answers = (
                file.seek,
                file.truncate,
                [lambda data: file.write(data[:60])],
            )

        def write(self, data):
            if not self.answers:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return self.answers.pop()(data)

    first, second = steps_of(SPECS[0], [(0, "T"), (0, ".")])
    with closing(JournalWriter(PATH, SPECS[0])) as journal:
        journal.append(first)
        file, whole = journal._file, PATH.read_bytes()
        journal._file = Filling(file)
        with pytest.raises(UserError, match="disk is full"):
            journal.append(second)
        assert PATH.read_bytes() == whole and journal.steps == 1
        journal._file = file
        journal.append(second)
    assert plain(Journal(PATH, SPECS[0])) == plain([first, second])


@given(PLOTS, st.lists(st.integers(0, 12), max_size=3), st.integers(1, 12))
def test_replay_is_the_latest_steps_and_no_sequence_leaves_its_episode(plot, pauses, capacity):
    codec = Codec(Box(-9, 9, (2,), np.float64), Discrete(2))
    steps, replay = list(steps_of(codec.spec, plot)), empty_replay(codec.spec, capacity)
    written(codec.spec, steps)
    own = [step for step in steps if step.copy != IMPORTED]
    with closing(JournalWriter(PATH, codec.spec)) as journal, pytest.MonkeyPatch.context() as patch:
        patch.setattr(journals, "_CHUNK", 100)
        experience = Experience(journal, Feeder(replay, codec, 0, None), forgotten=0)
        experience.recent = returns = []
        for pause in [*sorted(pauses), len(own)]:
            experience.feed(pause)
    assert experience.steps == len(own) and replay.added == len(steps)
    ended = [sum(s.reward for s in own if s.episode == step.episode) for step in own if step.last]
    assert sorted(returns) == pytest.approx(sorted(ended))
    by_reward = {step.reward: step for step in steps}
    rows, valid = replay.sequences(replay.newest(capacity), 2)
    for first, second, joined in zip(*replay.steps.reward[rows].tolist(), valid[1].tolist(), strict=True):
        assert not joined or follows(by_reward[first], by_reward[second])
    assert len(set(replay.steps.reward[: replay.size].tolist())) == min(capacity, len(steps))


def follows(first, second):
    return not first.last and np.array_equal(first.next_observation, second.observation)
