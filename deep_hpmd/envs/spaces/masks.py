"""An action mask inside a `Dict` observation, as PettingZoo, RLlib and Tianshou have it.

It is the part named `action_mask`, `action_masks` or `mask`. The last counts only if its space is bounded by
0 and 1 and fits the actions. If the environment gives another mask that differs from it at the first reset,
that one holds.

Any mask needs choices alone, with at most 4,096 combinations. For `MultiDiscrete([2, 3])` it is one of:

- an entry for each joint action, `[0, 0, 0, 1, 0, 1]`;
- a mask for each dimension, `([0, 1], [1, 0, 1])`;
- those masks end to end, `[0, 1, 1, 0, 1]`.

Where the first and last forms have the same length, as for `[2, 2]`, the mask is read end to end. Each bit of
a `MultiBinary` is a dimension with two choices.
"""

import warnings

import numpy as np

from deep_hpmd.envs.spaces.fields import Field
from deep_hpmd.envs.spaces.layout import Layout

NAMES = ("action_mask", "action_masks", "mask")


def mask_columns(fields: list[Field], layout: Layout) -> list[list[int]]:
    """For each joint action, the columns of a row that allow it. Empty if `fields` hold no mask."""
    starts = np.cumsum([0, *(field.size for field in fields)])
    for name in NAMES:
        parts = [(field, start) for field, start in zip(fields, starts, strict=False) if name in field.path]
        columns = np.array([x for field, start in parts for x in start + _places(field)])
        # A plain `mask` may be of anything, so its space must look like one of actions.
        if not parts or (name == "mask" and any(f.low.min() < 0 or f.high.max() > 1 for f, _ in parts)):
            continue
        if len(layout.sizes) > 1 and len(columns) == sum(layout.sizes):
            return columns[layout.options()].tolist()
        if len(columns) == layout.width:
            return columns[:, None].tolist()
        if name != "mask":
            warnings.warn(
                f"The observation's `{name}` has {len(columns)} entries, so it forbids nothing. "
                f"Give one for each of the {layout.width} actions.",
                stacklevel=2,
            )
    return []


def _places(field: Field) -> np.ndarray:
    """Where the field's entries lie among its columns, since an image's axes are reordered."""
    axes = field.axes or tuple(range(len(field.shape)))
    return np.arange(field.size).reshape([field.shape[i] for i in axes]).transpose(np.argsort(axes)).ravel()
