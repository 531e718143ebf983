"""An action mask inside a `Dict` observation, as PettingZoo, RLlib and Tianshou have it."""

import math
import warnings

import numpy as np

from deep_hpmd.envs.fields import Field

NAMES = ("action_mask", "action_masks", "mask")


def mask_columns(fields: list[Field], sizes: list[int]) -> list[list[int]]:
    """For each joint action, the columns of a row that allow it. Empty if `fields` hold no mask.

    `sizes` are the numbers of choices in the action's dimensions.
    """
    starts = np.cumsum([0, *(field.size for field in fields)])
    for name in NAMES:
        parts = [(field, start) for field, start in zip(fields, starts, strict=False) if name in field.path]
        columns = np.array([x for field, start in parts for x in start + _places(field)])
        # A plain `mask` may be of anything, so its space must look like one of actions.
        if not parts or (name == "mask" and any(f.low.min() < 0 or f.high.max() > 1 for f, _ in parts)):
            continue
        if len(sizes) > 1 and len(columns) == sum(sizes):
            return columns[np.array(list(np.ndindex(*sizes))) + np.cumsum([0, *sizes[:-1]])].tolist()
        if len(columns) == math.prod(sizes):
            return columns[:, None].tolist()
        if name != "mask":
            warnings.warn(
                f"The observation's `{name}` has {len(columns)} entries, so it forbids nothing. "
                f"Give one for each of the {math.prod(sizes)} actions.",
                stacklevel=2,
            )
    return []


def _places(field: Field) -> np.ndarray:
    """Where the field's entries lie among its columns, since an image's axes are reordered."""
    axes = field.axes or tuple(range(len(field.shape)))
    return np.arange(field.size).reshape([field.shape[i] for i in axes]).transpose(np.argsort(axes)).ravel()
