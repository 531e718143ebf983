"""Translation between Gymnasium's spaces and the rows and actions of a `Spec`."""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from operator import getitem
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Space, Tuple
from torch import Tensor

from deep_hpmd.errors import MAX_JOINT_ACTIONS, UserError
from deep_hpmd.spec import Spec

MIN_IMAGE_SIDE = 5  # a smaller grid gains nothing from convolutions


class Codec:
    """Turns an environment's observations into rows, and a policy's actions into the environment's."""

    def __init__(self, observation_space: Space, action_space: Space, masked: bool = False) -> None:
        self.observation_space, self.action_space = observation_space, action_space
        fields = list(_fields(observation_space, "observation"))
        image, pictures = _image(fields)
        columns = [field for field in fields if field not in pictures]
        self._fields = pictures + columns
        self._controls = list(_fields(action_space, "action"))
        self._sizes = _action_sizes(self._controls)
        continuous = not self._sizes
        # [A, dimensions]: what each joint action chooses in each dimension
        self._choices = np.array(list(np.ndindex(*self._sizes)))
        self.spec = Spec(
            categories=tuple(n for field in columns for n in field.categories.tolist()),
            low=tuple(x for field in columns for x in field.low.tolist()),
            high=tuple(x for field in columns for x in field.high.tolist()),
            actions=sum(field.size for field in self._controls) if continuous else len(self._choices),
            continuous=continuous,
            masked=masked and not continuous,
            image=image,
            countable=all(field.whole for field in fields),
            fits_bytes=all(f.whole and f.low.min() >= 0 and f.high.max() <= 255 for f in fields),
        )
        self._dtype = np.float32 if image else np.float64
        self._as_bytes = bool(image) and self.spec.fits_bytes

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Codec":
        return cls(_from_json(data["observations"]), _from_json(data["actions"]), data["masked"])

    def to_json(self) -> dict[str, Any]:
        spaces = {"observations": _to_json(self.observation_space), "actions": _to_json(self.action_space)}
        return {**spaces, "masked": self.spec.masked}

    def row(self, observation: Any) -> np.ndarray:
        """A new row [D] from exactly one observation."""
        return self._join([field.read(observation) for field in self._fields], ())

    def encode(self, observation: Any) -> tuple[Tensor, bool]:
        """New rows [B, D] from one observation or a batch, and whether it was a batch."""
        listed = self._is_list(observation)
        arrays = [field.read(observation, listed) for field in self._fields]
        batch = arrays[0].shape[:1] if arrays[0].ndim > len(self._fields[0].shape) else ()
        return torch.from_numpy(self._join(arrays, batch).reshape(-1, self.spec.width)), bool(batch)

    def observations(self, rows: Tensor) -> Any:
        """The environment's observations from rows [B, D]: an array [B, ...], or a list of nested ones."""
        columns = np.split(_numpy(rows), np.cumsum([field.size for field in self._fields[:-1]], dtype=int), 1)
        arrays = {field.path: field.values(part) for field, part in zip(self._fields, columns, strict=True)}
        if not isinstance(self.observation_space, Tuple | Dict):
            return arrays[()]
        parts = [arrays[field.path] for field in _fields(self.observation_space, "observation")]
        return [_nest(self.observation_space, (part[i, ...] for part in parts)) for i in range(len(rows))]

    def decode(self, action: Any) -> Any:
        """The environment's action from one index, or one vector in [-1, 1]."""
        if isinstance(self.action_space, Discrete):
            return int(self.action_space.start) + int(action.item() if hasattr(action, "item") else action)
        return self.decode_each(_numpy(action).reshape((1, -1) if self.spec.continuous else 1))[0]

    def decode_each(self, batch: Any) -> list[Any]:
        """The environment's actions, ready for its `step`, from [B] or [B, n]."""
        actions = self.actions(batch)
        if isinstance(self.action_space, Discrete):
            return actions.tolist()
        return list(actions) if actions.dtype == object else [actions[i, ...] for i in range(len(actions))]

    def actions(self, batch: Any) -> np.ndarray:
        """The environment's actions [B, ...] from [B] or [B, n]; objects for a Tuple or Dict space."""
        values = _numpy(batch) if self.spec.continuous else self._choices[_numpy(batch)]
        if np.isnan(values).any():
            raise FloatingPointError("The policy chose an action that is NaN.")
        parts, first = [], 0
        for field in self._controls:
            parts.append(field.actions(values[:, first : first + field.size]))
            first += field.size
        if not isinstance(self.action_space, Tuple | Dict):
            return parts[0]
        nested = (_nest(self.action_space, (part[i, ...] for part in parts)) for i in range(len(values)))
        return np.fromiter(nested, dtype=object)

    def legal(self, masks: Any) -> Tensor:
        """The legal actions [B, A] from one mask or a batch."""
        if isinstance(masks, list) and masks and isinstance(masks[0], tuple) and np.ndim(masks[0][0]):
            return torch.cat([self.legal(mask) for mask in masks])
        return torch.from_numpy(self.mask(masks).reshape(-1, self.spec.actions))

    def mask(self, mask: Any) -> np.ndarray:
        """A new joint mask [..., A] from a joint one, or from one for each dimension, apart or end to end."""
        sizes = self._sizes
        if not sizes:
            raise UserError("Action masks need discrete actions. Leave the mask out.")
        try:
            if len(sizes) > 1 and [np.shape(part)[-1:] for part in mask] == [(n,) for n in sizes]:
                mask = np.concatenate(list(mask), axis=-1)
            mask = _numpy(mask).astype(bool)
        except (TypeError, ValueError) as error:
            raise UserError(f"The action mask cannot be read ({error}). Give an array of booleans.") from None
        if len(sizes) > 1 and mask.shape[-1:] == (sum(sizes),):
            return mask[..., self._choices + np.cumsum([0, *sizes[:-1]])].all(-1)
        if mask.shape[-1:] != (self.spec.actions,):
            raise UserError(
                f"The action mask has shape {mask.shape}. Give one entry for each of the "
                f"{self.spec.actions} actions of {self.action_space}."
            )
        return mask

    def traceable(self) -> tuple[Callable[[Any], Tensor], Callable[[Tensor], Any]]:
        """`encode` and `actions` in torch, unchecked, for batches nested as a vector environment's are."""
        choices = np.tile([[-1], [1]], self.spec.actions) if self.spec.continuous else self._choices
        parts = np.split(choices, np.cumsum([field.size for field in self._controls[:-1]], dtype=int), 1)
        # For each field: every discrete action, or the two ends of the box.
        tables = [torch.from_numpy(f.actions(x)) for f, x in zip(self._controls, parts, strict=True)]
        starts = torch.from_numpy(np.concatenate([f.start + np.zeros(f.size) for f in self._fields]))

        def encode(observations: Any) -> Tensor:
            columns = []
            for field in self._fields:
                array = reduce(getitem, field.path, observations).to(self.spec.dtype)
                array = array.permute(0, *(1 + axis for axis in field.axes)) if field.axes else array
                columns.append(array.reshape(-1, field.size))
            return torch.cat(columns, 1) - starts.to(self.spec.dtype)

        def decode(batch: Tensor) -> Any:
            if not self.spec.continuous:
                return _nest(self.action_space, (table[batch] for table in tables), batched=True)
            shares, actions = ((batch.double() + 1) / 2).split([f.size for f in self._controls], 1), []
            for share, ends in zip(shares, tables, strict=True):
                low, high = ends.double()
                actions.append(low.lerp(high, share.reshape(-1, *low.shape)).to(ends.dtype))
            return _nest(self.action_space, iter(actions), batched=True)

        return encode, decode

    def _is_list(self, observation: Any) -> bool:
        """Whether this is a sequence of Tuple or Dict observations. A list can also be one Tuple."""
        field = self._fields[0]
        if not field.path or not isinstance(observation, list | np.ndarray) or not len(observation):
            return False
        try:
            return field.read(observation).shape != field.shape
        except UserError:
            return True

    def _join(self, arrays: list[np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
        parts = [field.columns(array, batch) for field, array in zip(self._fields, arrays, strict=True)]
        rows = np.concatenate(parts, axis=-1, dtype=self._dtype)
        if self._as_bytes and (rows != rows.clip(0, 255).astype(np.uint8)).any():
            raise UserError(
                "The observation is not the whole numbers that its space declares. Fix the space."
            )
        return rows


class _Field:
    """One array in a space that may be nested. `low` and `high` are flat, and count indices from 0."""

    def __init__(self, space: Any, role: str, path: tuple[Any, ...]) -> None:
        self.space, self.path, self.shape, self.size = space, path, space.shape, math.prod(space.shape)
        self.name = role + "".join(f"[{key!r}]" for key in path)
        self.whole = space.dtype.kind != "f"
        self.indexed = isinstance(space, Discrete | MultiDiscrete)
        self.axes = None if self.indexed else _image_axes(space)
        self.start = np.ravel(space.start).astype(np.int64) if self.indexed else 0
        self.categories = np.zeros(self.size, np.int64)
        self.low, self.high = np.zeros(self.size), np.ones(self.size)
        if self.indexed:
            self.categories[:] = np.ravel(space.n if isinstance(space, Discrete) else space.nvec)
            self.high = self.categories - 1.0
        elif isinstance(space, Box):
            # Many environments write the largest number of their dtype where they mean no bound.
            huge = 2**31 - 1 if self.whole else 1e30
            low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
            self.low, self.high = np.where(low > -huge, low, -np.inf), np.where(high < huge, high, np.inf)

    def read(self, observation: Any, listed: bool = False) -> np.ndarray:
        """This field of an observation, or of each in a list."""
        find = partial(reduce, getitem, self.path)
        try:
            array = _numpy([find(item) for item in observation] if listed else find(observation))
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
        array = (columns + self.start).reshape(len(columns), *(self.shape[axis] for axis in axes))
        return array.transpose(0, *(1 + np.argsort(axes))).astype(self.space.dtype)

    def actions(self, values: np.ndarray) -> np.ndarray:
        """Actions [B, *shape] from indices or numbers in [-1, 1], [B, size]."""
        if self.whole:
            values = values + self.start + self.low.astype(np.int64)
        else:
            share = (values.astype(float) + 1) / 2
            values = ((1 - share) * self.low + share * self.high).clip(self.low, self.high)
        return values.astype(self.space.dtype).reshape(len(values), *self.shape)


def _numpy(value: Any) -> np.ndarray:
    return value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)


def _fields(space: Any, role: str, path: tuple[Any, ...] = ()) -> Iterator[_Field]:
    if isinstance(space, Tuple | Dict) and len(space):
        for key, part in space.spaces.items() if isinstance(space, Dict) else enumerate(space.spaces):
            yield from _fields(part, role, (*path, key))
    elif isinstance(space, Box | Discrete | MultiDiscrete | MultiBinary):
        if 0 not in (space.shape or ()):
            yield _Field(space, role, path)
        elif not path:
            raise UserError(f"The {role} space {space} is empty. Give it at least one number.")
    else:
        raise UserError(
            f"The {role} space holds a {type(space).__name__}, which has no fixed size. "
            "Wrap it to use Box, Discrete, MultiDiscrete, MultiBinary, or a Tuple or Dict of them."
        )


def _nest(space: Any, parts: Iterator[Any], batched: bool = False) -> Any:
    """One value, or a batch, of a nested space from its fields' arrays, in order."""
    if isinstance(space, Dict):
        return {key: _nest(part, parts, batched) for key, part in space.spaces.items()}
    if isinstance(space, Tuple):
        return tuple(_nest(part, parts, batched) for part in space.spaces)
    if not math.prod(space.shape):
        return np.zeros(space.shape, space.dtype)
    return int(next(parts)) if isinstance(space, Discrete) and not batched else next(parts)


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


def _image(fields: list[_Field]) -> tuple[tuple[int, int, int] | None, list[_Field]]:
    """The image's shape and its fields: all that have the largest height and width, stacked as channels."""
    sides = {field: [field.shape[axis] for axis in field.axes[-2:]] for field in fields if field.axes}
    if not sides:
        return None, []
    height, width = max(sides.values(), key=math.prod)
    pictures = [field for field in sides if sides[field] == [height, width]]
    return (sum(field.size for field in pictures) // (height * width), height, width), pictures


def _action_sizes(fields: list[_Field]) -> list[int]:
    """The number of choices in each dimension of a discrete action; empty for a continuous one."""
    if len({field.whole for field in fields}) > 1:
        raise UserError("The action space mixes discrete and continuous parts. Wrap it to be of one kind.")
    spans = np.concatenate([field.high - field.low for field in fields])
    if not np.isfinite(spans).all():
        raise UserError("The action space is unbounded. Give its Box a finite low and high.")
    sizes = [int(span) + 1 for span in spans] if fields[0].whole else []
    if math.prod(sizes) > MAX_JOINT_ACTIONS:
        count = f"{math.prod(sizes):,}" if math.prod(sizes) < 10**15 else "over 10^15"
        raise UserError(
            f"The action space has {count} joint actions, above the limit of {MAX_JOINT_ACTIONS:,}. "
            "Wrap the environment to offer fewer, or continuous ones."
        )
    return sizes


def _to_json(space: Any) -> dict[str, Any]:
    if isinstance(space, Dict):
        return {"kind": "Dict", "parts": [[key, _to_json(part)] for key, part in space.spaces.items()]}
    if isinstance(space, Tuple):
        return {"kind": "Tuple", "parts": [_to_json(part) for part in space.spaces]}
    if isinstance(space, MultiBinary):
        return {"kind": "MultiBinary", "shape": list(space.shape)}
    if isinstance(space, Discrete):
        return {"kind": "Discrete", "n": int(space.n), "start": int(space.start), "dtype": space.dtype.name}
    if isinstance(space, MultiDiscrete):
        numbers = {"nvec": space.nvec.tolist(), "start": space.start.tolist()}
        return {"kind": "MultiDiscrete", "dtype": space.dtype.name, **numbers}
    bounds = {}
    for name, bound in (("low", space.low.ravel()), ("high", space.high.ravel())):
        values = bound[:1] if (bound == bound[:1]).all() else bound
        bounds[name] = [x if math.isfinite(x) else str(x) for x in values.tolist()]  # JSON has no infinity
    return {"kind": "Box", "dtype": space.dtype.name, "shape": list(space.shape), **bounds}


def _from_json(data: dict[str, Any]) -> Space:
    match data["kind"]:
        case "Dict":
            return Dict([(key, _from_json(part)) for key, part in data["parts"]])
        case "Tuple":
            return Tuple(_from_json(part) for part in data["parts"])
        case "MultiBinary":
            return MultiBinary(data["shape"])
        case "Discrete":
            dtype = {} if data["dtype"] == "int64" else {"dtype": data["dtype"]}  # newer Gymnasiums only
            return Discrete(data["n"], start=data["start"], **dtype)
        case "MultiDiscrete":
            return MultiDiscrete(data["nvec"], dtype=data["dtype"], start=data["start"])
    low, high = (np.resize(np.array(data[name], data["dtype"]), data["shape"]) for name in ("low", "high"))
    return Box(low, high, dtype=data["dtype"])
