"""Translation between Gymnasium's spaces and the rows and actions of a `Spec`.

Observations:

- A `Box` or `MultiBinary` holds quantities. Past 1,024 of them, the model reduces them to a code, and
  predicts no `next_observation`. That suits readings that repeat each other, such as a spectrum. A few that
  matter among thousands of independent ones are not found from few steps.
- `Discrete` and `MultiDiscrete` are categories, and `start` is honoured. One with over 2,048 values is
  written in digits of at most 64 values, each with a learned embedding, so `Discrete(100000)` takes 141
  inputs. The model draws the digits independently, so under chance it may imagine a mixture of two states.
- The parts of a `Tuple` or `Dict`, nested to any depth, lie side by side.
- An array of three or more axes, or of two with dtype `uint8`, is an image if it is at least 5 high and wide.
  Channels may be first or last, and leading axes, such as stacked frames, become channels.
- Of several images, those of the largest size are stacked as channels, and so is a `Box` of just that height
  and width, such as a depth map. The others are quantities. Each channel is standardised by itself.
- Replay and the journal keep a channel of whole numbers up to 255 as bytes. Replay keeps a frame once, also
  under `FrameStackObservation` or `history`. The journal holds each observation whole.

Actions:

- `Discrete`, `MultiDiscrete`, `MultiBinary` and an integer `Box` are choices. Up to 64 combinations are one
  joint action, the last dimension counting fastest.
- Several dimensions with more, and choices beside continuous actions, are factored: a distribution for each
  choice, and a Gaussian that depends on what was chosen. So ten choices of five cost 50 outputs.
- Factoring needs the default model, sampler, search, critic, mirror map and step size. With other parts, with
  masks, or on a finite MDP, choices stay one joint action. They are then refused if they are mixed with
  numbers or have over 4,096 combinations.
- Up to that many, a trained policy's `probabilities`, `q_values` and `action_masks` are over the joint
  actions, factored or not.
"""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Dict, Discrete, Space, Tuple
from gymnasium.vector.utils import create_empty_array
from torch import Tensor

from deep_hpmd.data.spec import Spec
from deep_hpmd.data.window import Window
from deep_hpmd.envs.spaces.fields import Field, fields_of, nest, to_numpy
from deep_hpmd.envs.spaces.layout import Layout
from deep_hpmd.envs.spaces.levels import Levels
from deep_hpmd.envs.spaces.masks import NAMES, mask_columns
from deep_hpmd.envs.spaces.stored import space_from_json, space_to_json
from deep_hpmd.errors import MAX_JOINT_ACTIONS, UserError

SHOWN = "mask_in_observation"  # its key in JSON
# How a learner reads the spaces, at their plainest, and whether the journal holds costs.
ENCODING_OPTIONS: dict[str, Any] = {
    "factored": False,
    "embedded": False,
    "keypoints": False,
    "history": 1,
    "costs": True,
    "rates": None,
}


class Codec:
    """Turns an environment's observations into rows, and a policy's actions into the environment's.

    `masked` says that masks come beside the observations, and `shown` that one inside them counts.
    `options` say how a run's learner reads the spaces. They never change, as its critics depend on them.
    """

    def __init__(
        self,
        observation_space: Space,
        action_space: Space,
        masked: bool = False,
        shown: bool = True,
        **options: Any,
    ) -> None:
        for name, space in (("observation_space", observation_space), ("action_space", action_space)):
            if not isinstance(space, Space):
                raise UserError(f"`{name}` is a {type(space).__name__}. Give a space from gymnasium.spaces.")
        self.observation_space, self.action_space = observation_space, action_space
        self.options = ENCODING_OPTIONS | options
        fields = list(fields_of(observation_space, "observation"))
        self._paths = [field.path for field in fields]
        image, pictures = _image(fields, planes=self.options["keypoints"])
        columns = [field for field in fields if field not in pictures]
        self._fields = pictures + columns
        self._controls = list(fields_of(action_space, "action"))
        self._layout = layout = Layout(self._controls, self.options["factored"])
        self.choices, continuous = layout.sizes, not layout.indexed
        named = shown and any(name in field.path for field in fields for name in NAMES[:2])
        if (masked or named) and self.choices and layout.joint is None:
            raise UserError(
                f"Action masks need choices alone, with at most {MAX_JOINT_ACTIONS:,} combinations. "
                "Wrap the environment to offer fewer, or to drop the mask."
            )
        self._mask_columns = mask_columns(self._fields, layout) if shown and layout.indexed else []
        fits_bytes = all(field.fits_bytes for field in fields)
        # The fields that are stored as bytes: without keypoints, all or none.
        colours = [field for field in pictures if field.fits_bytes and self.options["keypoints"]]
        self._in_bytes = fields if image and fits_bytes else colours
        self.spec = Spec(
            categories=tuple(n for field in columns for n in field.categories.tolist()),
            low=tuple(x for field in columns for x in field.low.tolist()),
            high=tuple(x for field in columns for x in field.high.tolist()),
            actions=layout.width,
            continuous=continuous,
            masked=(masked or bool(self._mask_columns)) and not continuous,
            image=image,
            countable=all(field.whole for field in fields),
            fits_bytes=fits_bytes,
            binary=all(field.binary for field in fields),
            mask_columns=tuple(map(tuple, self._mask_columns)),
            choices=tuple(self.choices) if continuous else (),
            byte_channels=tuple(field in self._in_bytes for field in pictures for _ in range(field.channels)),
            embedded=self.options["embedded"],
            keypoints=self.options["keypoints"],
            costs=self.options["costs"],
        )
        self.window = Window(self.spec, self.options["history"], self.options["rates"] or ())
        self._dtype = np.float32 if image else np.float64

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Codec":
        return cls(
            space_from_json(data["observations"]),
            space_from_json(data["actions"]),
            data["masked"],
            SHOWN in data,
            **{key: data[key] for key in ENCODING_OPTIONS},
        )

    def read_as(self, **options: Any) -> "Codec":
        spaces = self.observation_space, self.action_space
        return Codec(*spaces, self.spec.masked, bool(self._mask_columns), **self.options | options)

    def with_masks(self, shown: bool) -> "Codec":
        """For masks that come beside the observations. They are of joint actions."""
        options: dict[str, Any] = self.options | {"factored": False}
        return Codec(self.observation_space, self.action_space, True, shown, **options)

    def listed_actions(self) -> Tensor | None:
        """All the learner's actions [A] or [A, n], in the order of a mask, if they can be listed."""
        if (joint := self._layout.joint) is None:
            return None
        actions = torch.from_numpy(self._layout.packed(joint))
        return actions.float() if self.spec.continuous else actions

    def quantities(self) -> dict[str, list[int]]:
        """Their columns in a row, by index in a vector, or by the dotted path of an array or an entry."""
        named, first = dict[str, list[int]](), 0
        for field in self._fields:
            if not (field.indexed or first < self.spec.pixels):
                path, columns = ".".join(map(str, field.path)), range(first, first + field.size)
                named |= {path: list(columns)} if path else {}
                named |= {f"{path}.{i}".lstrip("."): [column] for i, column in enumerate(columns)}
            first += field.size
        return named

    def half_ranges(self) -> np.ndarray:
        """Of the continuous actions [n], in their own units."""
        return np.concatenate([(field.high - field.low) / 2 for field in self._controls if not field.whole])

    def roundings(self) -> np.ndarray:
        """The most [n] that the continuous actions may be rounded by, in half-ranges."""
        numbers = [field for field in self._controls if not field.whole]
        ends = np.concatenate([[field.low, field.high] for field in numbers], axis=1)
        precision = max(np.finfo(x).eps for x in (np.float32, *(field.space.dtype for field in numbers)))
        return 4 * precision * (1 + 2 * abs(ends).max(0) / np.maximum(ends[1] - ends[0], 1e-300))

    def to_json(self) -> dict[str, Any]:
        spaces = {
            "observations": space_to_json(self.observation_space),
            "actions": space_to_json(self.action_space),
        }
        return {**spaces, **self.options, "masked": self.spec.masked} | (
            {SHOWN: True} if self._mask_columns else {}
        )

    def row(self, observation: Any) -> np.ndarray:
        """A new row [D] from exactly one observation."""
        return self._join([field.read(observation) for field in self._fields], ())

    def encode(self, observation: Any) -> tuple[Tensor, bool]:
        """New rows [B, D] from one observation or a batch, and whether it was a batch."""
        arrays, batch = _batch(self._fields, observation)
        return torch.from_numpy(self._join(arrays, batch).reshape(-1, self.spec.width)), bool(batch)

    def observations(self, rows: Tensor) -> Any:
        """The environment's observations from rows [B, D]: an array [B, ...], or a list of nested ones."""
        if isinstance(self.observation_space, Tuple | Dict):
            return self.each_observation(rows)
        return self._arrays(to_numpy(rows))[0]

    def each_observation(self, rows: Tensor) -> list[Any]:
        """The observations of rows [B, D], each as the environment gives it."""
        parts = self._arrays(to_numpy(rows))
        return [nest(self.observation_space, (part[i, ...] for part in parts)) for i in range(len(rows))]

    def stacked_observations(self, rows: np.ndarray) -> Any:
        """The environment's observations from rows [B, D], as arrays [B, ...] nested as its space is."""
        return nest(self.observation_space, iter(self._arrays(rows)), rows.shape[:1])

    def blank_observations(self, size: int) -> Any:
        return create_empty_array(self.observation_space, size)

    def blank_actions(self, size: int) -> Any:
        return create_empty_array(self.action_space, size)

    def taken(self, action: Any, clip: bool = False) -> int | np.ndarray:
        """One of the environment's actions, checked, as the journal holds it: an index, or numbers [n]."""
        taken = self._taken([field.read(action) for field in self._controls], (), clip)
        return taken if self.spec.continuous else int(taken)

    def all_taken(self, actions: Any, clip: bool = False) -> np.ndarray:
        """The same [B] or [B, n], from a batch."""
        return self._taken(*_batch(self._controls, actions), clip)

    def encode_actions(self, action: Any) -> tuple[Tensor, bool]:
        """The learner's actions [B] or [B, n] from one action or a batch, and whether it was a batch."""
        arrays, batch = _batch(self._controls, action)
        taken = self._taken(arrays, batch, False)
        actions = torch.from_numpy(self.scaled(taken if batch else taken[None]))
        return actions.float() if self.spec.continuous else actions, bool(batch)

    def unscaled(self, actions: np.ndarray) -> np.ndarray:
        """The inverse of `scaled`."""
        return self._layout.unscaled(actions)

    def scaled(self, taken: Any) -> Any:
        """The learner's action from one that was `taken`."""
        return self._layout.scaled(taken)

    def retaken(self, taken: Any) -> Any:
        """The environment's action from one that was `taken`."""
        return nest(self.action_space, (part[0, ...] for part in self._controlled(np.array([taken]))))

    def stacked_actions(self, taken: np.ndarray) -> Any:
        """The environment's actions from [B] or [B, n] that were `taken`, nested as its space is."""
        return nest(self.action_space, iter(self._controlled(taken)), taken.shape[:1])

    def decode(self, action: Any) -> Any:
        """The environment's action from one index, or one vector in [-1, 1]."""
        if isinstance(self.action_space, Discrete):
            return int(self.action_space.start) + int(action.item() if hasattr(action, "item") else action)
        return self.decode_each(to_numpy(action).reshape((1, -1) if self.spec.continuous else 1))[0]

    def decode_each(self, batch: Any) -> list[Any]:
        """The environment's actions, ready for its `step`, from [B] or [B, n]."""
        actions = self.actions(batch)
        if isinstance(self.action_space, Discrete):
            return actions.tolist()
        return list(actions) if actions.dtype == object else [actions[i, ...] for i in range(len(actions))]

    def actions(self, batch: Any) -> np.ndarray:
        """The environment's actions [B, ...] from [B] or [B, n]; objects for a Tuple or Dict space."""
        values = self._layout.unpacked(to_numpy(batch))
        if np.isnan(values).any():
            raise FloatingPointError("The policy chose an action that is NaN.")
        parts = [
            field.actions(x) for field, x in zip(self._controls, _split(values, self._controls), strict=True)
        ]
        if not isinstance(self.action_space, Tuple | Dict):
            return parts[0]
        nested = (nest(self.action_space, (part[i, ...] for part in parts)) for i in range(len(values)))
        return np.fromiter(nested, dtype=object)

    def legal(self, masks: Any) -> Tensor:
        """The legal actions [B, A] from one mask or a batch."""
        if isinstance(masks, list) and masks and isinstance(masks[0], tuple) and np.ndim(masks[0][0]):
            return torch.cat([self.legal(mask) for mask in masks])
        joint = self.mask(masks)
        return torch.from_numpy(joint.reshape(-1, joint.shape[-1]))

    def mask(self, mask: Any) -> np.ndarray:
        """A new joint mask [..., A] from a joint one, or from one for each dimension, apart or end to end."""
        sizes, joint = self.choices, self._layout.joint
        if joint is None:
            raise UserError("Action masks need discrete actions that can be listed. Leave the mask out.")
        try:
            if len(sizes) > 1 and [np.shape(part)[-1:] for part in mask] == [(n,) for n in sizes]:
                mask = np.concatenate(list(mask), axis=-1)
            mask = to_numpy(mask).astype(bool)
        except (TypeError, ValueError) as error:
            raise UserError(f"The action mask cannot be read ({error}). Give an array of booleans.") from None
        if len(sizes) > 1 and mask.shape[-1:] == (sum(sizes),):
            return mask[..., self._layout.options()].all(-1)
        if mask.shape[-1:] != (len(joint),):
            raise UserError(
                f"The action mask has shape {mask.shape}. Give one entry for each of the "
                f"{len(joint)} actions of {self.action_space}."
            )
        return mask

    def mask_in(self, observation: Any) -> np.ndarray | None:
        """The mask [A] that one observation holds, if this task's do."""
        return np.asarray(self.row(observation)[self._mask_columns].all(-1)) if self._mask_columns else None

    def traceable(self) -> tuple[Callable[[Any], Tensor], Callable[[Tensor], Any]]:
        """`encode` and `actions` in torch, unchecked, for batches nested as a vector environment's are."""
        layout = self._layout
        # For each field: every discrete action, or else the two ends of a box and the first two choices.
        ends = np.stack([layout.whole - 1, np.ones_like(layout.whole, int)])
        parts = _split(layout.unpacked(np.arange(layout.width)) if layout.indexed else ends, self._controls)
        tables = [torch.from_numpy(f.actions(x)) for f, x in zip(self._controls, parts, strict=True)]
        levels = {f.path: torch.tensor(f.space.table) for f in self._controls if isinstance(f.space, Levels)}
        reading = torch.from_numpy(np.eye(len(layout.whole))[layout.dimensions] * layout.ranks[:, None])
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
                return nest(self.action_space, (table[batch] for table in tables), batch.shape[:1])
            values, actions = batch.double() @ reading if self.spec.choices else batch.double(), []
            parts = values.split([field.size for field in self._controls], 1)
            for field, part, ends in zip(self._controls, parts, tables, strict=True):
                (low, high), part = ends.double(), part.reshape(-1, *field.shape)
                if (table := levels.get(field.path)) is not None:
                    actions.append(table[torch.arange(field.size).view(field.shape), part.long()])
                    continue
                actions.append((low + part if field.whole else low.lerp(high, (part + 1) / 2)).to(ends.dtype))
            return nest(self.action_space, iter(actions), batch.shape[:1])

        return encode, decode

    def _arrays(self, rows: np.ndarray) -> list[np.ndarray]:
        """The array [B, ...] of each field, in the space's order."""
        arrays = {f.path: f.values(x) for f, x in zip(self._fields, _split(rows, self._fields), strict=True)}
        return [arrays[path] for path in self._paths]

    def _controlled(self, taken: np.ndarray) -> list[np.ndarray]:
        """The array [B, ...] of each field of the actions."""
        values = self._layout.unpacked(taken)
        parts = zip(self._controls, _split(values, self._controls), strict=True)
        return [field.actions(x) if field.whole else field.values(x) for field, x in parts]

    def _taken(self, arrays: list[np.ndarray], batch: tuple[int, ...], clip: bool) -> np.ndarray:
        parts = [field.taken(x, batch, clip) for field, x in zip(self._controls, arrays, strict=True)]
        return self._layout.packed(np.concatenate(parts, -1, dtype=float))

    def _join(self, arrays: list[np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
        parts = [field.columns(array, batch) for field, array in zip(self._fields, arrays, strict=True)]
        for field, x in zip(self._fields, parts, strict=True):
            if (
                field in self._in_bytes
                and x.dtype != np.uint8
                and (x != x.clip(0, 255).astype(np.uint8)).any()
            ):
                raise UserError(
                    f"{field.name} is not the whole numbers that its space declares. Fix the space."
                )
        return np.concatenate(parts, axis=-1, dtype=self._dtype)


def _batch(fields: list[Field], values: Any) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """Each field's array from one value or a batch, and the shape () or (B,) of that batch."""
    listed = _is_list(fields[0], values)
    arrays = [field.read(values, listed) for field in fields]
    return arrays, arrays[0].shape[:1] if arrays[0].ndim > len(fields[0].shape) else ()


def _is_list(field: Field, values: Any) -> bool:
    """Whether this is a sequence of Tuple or Dict values. A list can also be one Tuple."""
    if not field.path or not isinstance(values, list | np.ndarray) or not len(values):
        return False
    try:
        return field.read(values).shape != field.shape
    except UserError:
        return True


def _split(columns: np.ndarray, fields: list[Field]) -> list[np.ndarray]:
    ends = itertools.accumulate(field.size for field in fields)
    return [columns[:, end - field.size : end] for field, end in zip(fields, ends, strict=True)]


def _image(fields: list[Field], planes: bool) -> tuple[tuple[int, int, int] | None, list[Field]]:
    """The image's shape and its fields: all that have the largest height and width, stacked as channels.

    With `planes`, an array of just that height and width, such as a depth map, is made one of them.
    """
    sides = {field: [field.shape[axis] for axis in field.axes[-2:]] for field in fields if field.axes}
    if not sides:
        return None, []
    height, width = max(sides.values(), key=math.prod)
    for field in fields if planes else ():
        if field.shape == (height, width) and not (field.indexed or field.binary):
            field.axes, sides[field] = (0, 1), [height, width]
    pictures = [field for field in fields if sides.get(field) == [height, width]]
    return (sum(field.size for field in pictures) // (height * width), height, width), pictures
