"""An action mask inside a `Dict` observation, as PettingZoo, RLlib and Tianshou have it."""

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
