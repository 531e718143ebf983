"""A Gymnasium space as a list of arrays, each with its checks and its columns."""

import math
from collections.abc import Iterator
from functools import partial, reduce
from operator import getitem
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from torch import Tensor

from deep_hpmd.envs.spaces.levels import Levels
from deep_hpmd.errors import MAX_OBSERVED, UserError

MIN_IMAGE_SIDE = 5  # a smaller grid gains nothing from convolutions
ARRAYS = Box | Discrete | MultiDiscrete | MultiBinary


class Field:
    """One array in a space that may be nested. `low` and `high` are flat, and count indices from 0."""

    def __init__(self, space: Any, role: str, path: tuple[Any, ...]) -> None:
        self.space, self.path, self.shape, self.size = space, path, space.shape, math.prod(space.shape)
        self.name = _name(role, path)
        if self.size > MAX_OBSERVED:
            raise UserError(
                f"{self.name} has {self.size:,} numbers, above the limit of {MAX_OBSERVED:,}. "
                "Wrap the environment to make it smaller."
            )
        self.whole = space.dtype.kind != "f"
        self.indexed = isinstance(space, Discrete | MultiDiscrete)
        self.axes = None if self.indexed or role == "action" else _image_axes(space)
        self.start = np.ravel(space.start).astype(np.int64) if self.indexed else 0
        self.categories = np.zeros(self.size, np.int64)
        self.low, self.high = np.zeros(self.size), np.ones(self.size)
        if self.indexed:
            self.categories[:] = np.ravel(space.n if isinstance(space, Discrete) else space.nvec)
            self.high = self.categories - 1.0
        elif isinstance(space, Levels):
            self.high = np.array([len(own) - 1.0 for own in space.levels])
        elif isinstance(space, Box):
            # Many environments write the largest number of their dtype where they mean no bound.
            huge = 2**31 - 1 if self.whole else 1e30
            low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
            self.low, self.high = np.where(low > -huge, low, -np.inf), np.where(high < huge, high, np.inf)

    @property
    def fits_bytes(self) -> bool:
        return bool(self.whole and self.low.min() >= 0 and self.high.max() <= 255)

    @property
    def binary(self) -> bool:
        return bool(self.fits_bytes and self.high.max() <= 1)

    @property
    def channels(self) -> int:
        return math.prod(self.shape[axis] for axis in self.axes[:-2]) if self.axes else 0

    def read(self, observation: Any, listed: bool = False) -> np.ndarray:
        """This field of an observation, or of each in a list."""
        find = partial(reduce, getitem, self.path)
        try:
            array = to_numpy([find(item) for item in observation] if listed else find(observation))
        except (LookupError, TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind not in "biuf":
            raise UserError(
                f"{self.name} is missing or is not an array of numbers. It must fit {self.space}."
            )
        return array

    def columns(self, array: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
        """Checked columns [*batch, size] from an array [*batch, *shape]."""
        if array.shape != batch + self.shape:
            raise UserError(f"{self.name} has shape {array.shape}. It must fit {self.space}.")
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise UserError(f"{self.name} holds NaN or infinity. It must be finite.")
        if self.axes:
            array = array.transpose(*range(len(batch)), *(len(batch) + axis for axis in self.axes))
        columns = array.reshape(*batch, self.size)
        if self.indexed:
            columns = columns - self.start
            if (wrong := columns // 1 % self.categories != columns).any():
                value = array.reshape(wrong.shape)[wrong][0]
                raise UserError(
                    f"{self.name} holds {value}, which is out of range. It must fit {self.space}."
                )
        return columns

    def values(self, columns: np.ndarray) -> np.ndarray:
        """The array [B, *shape] that gave columns [B, size]."""
        axes = self.axes or tuple(range(len(self.shape)))
        columns = columns.round() if self.whole and columns.dtype.kind == "f" else columns  # a prediction
        array = (columns + self.start).reshape(len(columns), *(self.shape[axis] for axis in axes))
        return array.transpose(0, *(1 + np.argsort(axes))).astype(self.space.dtype)

    def taken(self, array: np.ndarray, batch: tuple[int, ...], clip: bool) -> np.ndarray:
        """This field of actions, checked [*batch, size]: indices from 0, or numbers in the space's dtype."""
        columns = self.columns(array, batch)
        if isinstance(self.space, Levels):
            columns = self.space.indices(columns)
        if not self.whole:
            columns = (columns.clip(self.low, self.high) if clip else columns).astype(self.space.dtype)
        if (wrong := (columns < self.low) | (columns > self.high) | (self.whole & (columns % 1 != 0))).any():
            raise UserError(
                f"{self.name} holds {array.reshape(wrong.shape)[wrong][0]}, which is out of range. "
                f"It must fit {self.space}."
            )
        return columns - self.low if self.whole else columns

    def actions(self, values: np.ndarray) -> np.ndarray:
        """Actions [B, *shape] from indices or numbers in [-1, 1], [B, size]."""
        if isinstance(self.space, Levels):
            values = self.space.table[np.arange(self.size), values.astype(np.int64)]
        elif self.whole:
            values = values.astype(np.int64) + self.start + self.low.astype(np.int64)
        else:
            share = (values.astype(float) + 1) / 2
            values = ((1 - share) * self.low + share * self.high).clip(self.low, self.high)
        return values.astype(self.space.dtype).reshape(len(values), *self.shape)


def to_numpy(value: Any) -> np.ndarray:
    return value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)


def fields_of(space: Any, role: str, path: tuple[Any, ...] = ()) -> Iterator[Field]:
    if isinstance(space, Dict) and role == "observation" and not path:
        _check_parts(space)
    if isinstance(space, Tuple | Dict) and len(space):
        for key, part in space.spaces.items() if isinstance(space, Dict) else enumerate(space.spaces):
            yield from fields_of(part, role, (*path, key))
    elif isinstance(space, ARRAYS):
        if 0 not in (space.shape or ()):
            yield Field(space, role, path)
        elif not path:
            raise UserError(f"The {role} space {space} is empty. Give it at least one number.")
    else:
        raise UserError(
            f"{_name(role, path)} is a {type(space).__name__}, which has no fixed size. "
            "Wrap it to use Box, Discrete, MultiDiscrete, MultiBinary, or a Tuple or Dict of them."
        )


def _name(role: str, path: tuple[Any, ...]) -> str:
    return role + "".join(f"[{key!r}]" for key in path)


def _check_parts(space: Dict) -> None:
    """Name the setting that leaves out a part, such as a text, where the others would do."""
    usable = [key for key, part in space.spaces.items() if isinstance(part, ARRAYS | Tuple | Dict)]
    if usable and (others := [key for key in space.spaces if key not in usable]):
        raise UserError(
            f"observation[{others[0]!r}] is a {type(space[others[0]]).__name__}, which has no fixed size.\n"
            f'Leave it out with "env.wrappers=[{{name: FilterObservation, filter_keys: {usable}}}]", '
            f"or in Python with gymnasium.wrappers.FilterObservation(env, {usable})."
        )


def nest(space: Any, parts: Iterator[Any], batch: tuple[int, ...] = ()) -> Any:
    """One value, or a batch of shape (B,), of a nested space from its fields' arrays, in order."""
    if isinstance(space, Dict):
        return {key: nest(part, parts, batch) for key, part in space.spaces.items()}
    if isinstance(space, Tuple):
        return tuple(nest(part, parts, batch) for part in space.spaces)
    if not math.prod(space.shape):
        return np.zeros((*batch, *space.shape), space.dtype)
    return int(next(parts)) if isinstance(space, Discrete) and not batch else next(parts)


def _image_axes(space: Any) -> tuple[int, ...] | None:
    """The order of axes that puts height and width last, or None if this is no image."""
    shape, axes = space.shape, list(range(len(space.shape)))
    if len(shape) < 2 or (len(shape) == 2 and space.dtype != np.uint8):
        return None
    if len(shape) > 2:
        # Channels are at the end that is no side of a square, or failing that the shorter end.
        first, middle, last = shape[-3:]
        square = min(first, last) >= MIN_IMAGE_SIDE and middle in (first, last)
        if (first == middle) if square else (last <= first):
            axes.insert(-2, axes.pop())
    return tuple(axes) if min(shape[axis] for axis in axes[-2:]) >= MIN_IMAGE_SIDE else None
