"""The cell-by-cell model of a board."""

import numpy as np
import pytest
import torch
from toys import empty_replay

from deep_hpmd.data.spec import Spec
from deep_hpmd.data.step import Step
from deep_hpmd.data.window import Window
from deep_hpmd.deep.model.board import BoardModel
from deep_hpmd.deep.model.settings import BoardSettings, FitSettings

SPEC = Spec((), (), (), actions=2, image=(2, 1, 7), fits_bytes=True, binary=True, byte_channels=(True, True))
SLIPS = {-1: 0.2, 0: 0.6, 1: 0.2}


def board(piece, stones):
    return np.concatenate([np.arange(7) == piece, stones]).astype(np.uint8)


def test_a_piece_that_slips_either_way_neither_vanishes_nor_splits():
    random, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
    replay = empty_replay(SPEC, 4000)
    for slip in random.choice(list(SLIPS), 4000, p=list(SLIPS.values())):
        piece, stones = random.integers(1, 6), random.random(7) < 0.3
        before, after = board(piece, stones), board(piece + slip, stones)
        replay.add(Step(observation=before, next_observation=after, truncated=True))
    fit = FitSettings(width=16, updates=75, batch=128, rate=0.01)
    model = BoardModel(Window(SPEC, 1), fit, BoardSettings(), generator)
    # One board is in only a few rows of replay, so its learned chances are off by up to 0.08.
    boards = np.stack([board(3, stones) for stones in random.random((4000, 7)) < 0.3])
    states, actions = torch.tensor(boards).float(), torch.zeros(4000).long()
    with torch.no_grad():
        model.fit(replay, generator)
        drawn, likeliest = (
            model.step(states, actions, generator).states,
            model.outcomes(states, actions, 1, generator).states,
        )
    assert (drawn[:, :7].sum(-1) == 1).all()
    assert drawn[:, :7].mean(0).tolist() == pytest.approx([0, 0, 0.2, 0.6, 0.2, 0, 0], abs=0.06)
    assert (drawn[:, 7:] != states[:, 7:]).float().mean() < 0.01
    assert torch.equal(likeliest[:, 0], states)
