import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from toys import empty_replay

from deep_hpmd.data.spec import Spec
from deep_hpmd.data.step import Step
from deep_hpmd.errors import UserError

SPEC = Spec(categories=(0,), low=(0,), high=(99,), actions=2)
IMAGES = Spec((), (), (), actions=2, image=(4, 84, 84), fits_bytes=True, byte_channels=(True,) * 4)


def filled(capacity, ends, recency=1.0):
    """Step t has observation t."""
    replay = empty_replay(SPEC, capacity, recency=recency)
    for t, last in enumerate(ends):
        replay.add(
            Step(observation=[t], action=t % 2, reward=t / 10, next_observation=[t + 1], truncated=last)
        )
    return replay


@given(st.integers(1, 12), st.lists(st.booleans(), min_size=1, max_size=30), st.integers(1, 6))
@example(10, [False] * 25, 3)
def test_sequences_run_to_the_end_of_their_episode_and_no_further(capacity, ends, length):
    replay = filled(capacity, ends)
    rows, valid = replay.sequences(replay.sample(200, torch.Generator().manual_seed(0)), length)
    assert rows.min() >= 0 and rows.max() < replay.size == min(capacity, len(ends))
    steps = replay.steps.observation[rows, 0].long()
    assert set(steps[0].tolist()) == set(range(len(ends) - replay.size, len(ends)))
    for sequence, kept in zip(steps.T.tolist(), valid.T.tolist(), strict=True):
        first = sequence[0]
        count = min(length, [*ends[first:-1], True].index(True) + 1)
        assert kept == [i < count for i in range(length)]
        assert sequence[:count] == list(range(first, first + count))


@pytest.mark.parametrize("recency", [1, 3])
def test_rare_steps_are_drawn_more_often_and_weigh_as_before(recency):
    replay, generator = filled(100, [False] * 130, recency), torch.Generator().manual_seed(0)
    kinds = torch.zeros(100).long()
    kinds[[25, 50]] = 1
    rows, weights = (x.flatten() for x in replay.sample_with_rare(kinds, 10_000, 64, generator))
    usual = replay.sample(len(rows), generator, recency**0.5).bincount()
    assert (rows.bincount() / usual)[[25, 50]].min() > 2
    assert (rows.bincount(weights) / usual).tolist() == pytest.approx([1] * 100, abs=0.08)


def test_starts_are_drawn_from_the_openings_of_episodes():
    replay = filled(200, [t == 149 for t in range(250)])
    steps = replay.steps.observation[replay.sample_starts(2000, torch.Generator().manual_seed(0)), 0]
    assert steps.unique().tolist() == [*range(50, 70), *range(150, 170)]


def test_at_a_recency_of_3_the_newest_eighth_gives_half_of_the_draws():
    replay = filled(80, [False] * 100, recency=3)
    steps = replay.steps.observation[replay.sample(20_000, torch.Generator().manual_seed(0)), 0]
    assert steps.unique().tolist() == list(range(20, 100))
    assert (steps >= 90).double().mean().item() == pytest.approx(0.5, abs=0.02)


def test_newest_crosses_the_seam():
    replay = filled(4, [False] * 6)
    assert replay.steps.observation[replay.newest(3), 0].tolist() == [3, 4, 5] and len(replay.newest(9)) == 4


def test_rows_know_their_place_in_the_journal():
    replay = filled(4, [False] * 6)
    replay.skipped = 10
    assert replay.places(torch.arange(4)).tolist() == (replay.steps.observation[:, 0] + 10).tolist()


def test_images_are_bytes_and_a_huge_replay_is_refused():
    replay, row = empty_replay(IMAGES, 2), np.full(IMAGES.width, 255, np.float32)
    replay.add(Step(observation=row, next_observation=row, terminated=True))
    assert (kept := replay.steps.observation[torch.tensor([0])]).dtype == torch.uint8 and (kept == 255).all()
    with pytest.raises(UserError, match=r"26\.3 GiB.*replay\.capacity"):
        empty_replay(IMAGES, 10**6)
