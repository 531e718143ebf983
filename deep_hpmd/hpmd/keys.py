"""Whole-number rows as single integers, so that equal states can be found and shared."""

import functools
import random

import torch
from torch import Tensor


@functools.cache
def _multipliers(width: int) -> Tensor:
    # Stored tables are sorted by these keys: the sequence is part of the run folder's format.
    draws = random.Random(0)
    return torch.tensor([1] + [int(draws.random() * 2**53) * 1021 | 1 for _ in range(width - 1)])


def key(rows: Tensor) -> Tensor:
    """int64 [B] for rows [B, D]. One column is its own key; more are hashed to 64 bits."""
    if rows.shape[1] == 1:
        return rows[:, 0].long()
    return (rows.long() * _multipliers(rows.shape[1]).to(rows.device)).sum(-1)


def find(keys: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The places [B] of `wanted` among sorted `keys` (not empty), and whether each is really there."""
    dense = not torch.compiler.is_compiling() and keys[0] == 0 and keys[-1] == len(keys) - 1
    places = (wanted if dense else torch.searchsorted(keys, wanted)).clamp(0, len(keys) - 1)
    return places, keys[places] == wanted


def distinct(states: Tensor) -> tuple[Tensor, Tensor | None]:
    """Numbered states [B] without repeats, and where each went. Other states stay as they are, with None."""
    if states.is_floating_point() or not len(states):
        return states, None
    top = int(states.max()) + 1
    if top > 8 * len(states):
        return torch.unique(states, return_inverse=True)
    # Marking is several times faster than sorting, and its memory is still bounded by the batch.
    seen = torch.bincount(states, minlength=top) > 0
    return seen.nonzero()[:, 0], (seen.cumsum(0) - 1).index_select(0, states)


def runs(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Which of rows [B, ...] differ from the one before [B], and the number [B] of each one's run."""
    rows = rows.reshape(len(rows), -1)
    first = torch.cat([rows.new_ones(1, dtype=torch.bool), (rows[1:] != rows[:-1]).any(-1)])
    return first, first.cumsum(0) - 1
