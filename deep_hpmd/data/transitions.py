"""Steps in the environment's own units, as NumPy arrays."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from deep_hpmd.errors import UserError, one_line
from deep_hpmd.system import replacing

STRUCTURE = "structure"  # in a file: the JSON of how its arrays nest


@dataclass(eq=False, repr=False)
class Transitions:
    """N steps as NumPy arrays, in the environment's own units. `len` gives N.

    Each argument becomes the attribute of the same name.

    Args:
        observations: [N, ...], or dicts and tuples of such arrays where the space is nested.
        actions: [N, ...], nested in the same way.
        rewards: [N].
        next_observations: Like `observations`.
        terminated: Booleans [N], true where the step ended the task.
        truncated: Booleans [N], true where the episode was cut short.
        costs: [N], for `cost_limit`. None unless every step has one.
    """

    observations: Any
    actions: Any
    rewards: np.ndarray
    next_observations: Any
    terminated: np.ndarray
    truncated: np.ndarray
    costs: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in self._given():
            setattr(self, name, _as_arrays(getattr(self, name), name))
        for name in ("rewards", "terminated", "truncated", *["costs"] * (self.costs is not None)):
            flag = name in ("terminated", "truncated")
            column = _as_array(getattr(self, name), name)
            if column.ndim != 1:
                raise UserError(f"{name} has shape {column.shape}. Give one number for each step.")
            if flag and column.dtype != bool and (wrong := (column != 0) & (column != 1)).any():
                at = wrong.argmax()
                raise UserError(f"{name} is {column[at]} at step {at}. Give True or False for each step.")
            setattr(self, name, column.astype(bool) if flag else column)
        for name, array in self._flat()[0].items():
            if array.shape[:1] != (len(self),):
                raise UserError(
                    f"{name} has shape {array.shape}, and there are {len(self)} rewards. "
                    "Give one row for each step."
                )

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        return f"Transitions({len(self):,} steps)"

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write `file` as an .npz without pickle. A nested array is named like `observations/position`."""
        arrays, structure = self._flat()
        named: dict[str, Any] = arrays | {STRUCTURE: np.array(json.dumps(structure))}
        with replacing(Path(file).expanduser()) as draft, draft.open("wb") as opened:
            np.savez_compressed(opened, **named)

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> Self:
        """Read the steps in `file`: one that `save` wrote, or any .npz with arrays of these names."""
        names = [field.name for field in fields(cls) if field.name != "costs"]
        try:
            with Path(file).expanduser().open("rb") as opened, np.load(opened) as arrays:
                structure = json.loads(arrays[STRUCTURE].item()) if STRUCTURE in arrays else names
                columns = [
                    _nested(part, arrays) for part, _ in zip(structure[: len(names)], names, strict=True)
                ]
                columns.append(arrays.get("costs"))
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on a damaged file
            raise UserError(
                f"{file} cannot be read as steps: {one_line(error)}\n"
                f"Give an .npz file with the arrays {', '.join(names)}."
            ) from None
        return cls(*columns)

    def _given(self) -> list[str]:
        return [field.name for field in fields(self) if field.name != "costs" or self.costs is not None]

    def _flat(self) -> tuple[dict[str, np.ndarray], list[Any]]:
        """The arrays by name, and for each field a tree of those names, in the form that files store."""
        arrays: dict[str, np.ndarray] = {}

        def named(part: Any, name: str) -> Any:
            if isinstance(part, dict):
                return {"dict": [[key, named(value, f"{name}/{key}")] for key, value in part.items()]}
            if isinstance(part, tuple):
                return [named(value, f"{name}/{i}") for i, value in enumerate(part)]
            while name in arrays:  # a key may itself hold a slash
                name += "_"
            arrays[name] = part
            return name

        return arrays, [named(getattr(self, name), name) for name in self._given()]


def _nested(structure: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(structure, dict):
        return {key: _nested(part, arrays) for key, part in structure["dict"]}
    if isinstance(structure, list):
        return tuple(_nested(part, arrays) for part in structure)
    return arrays[structure]


def _as_arrays(given: Any, name: str) -> Any:
    """Any mapping becomes a dict. `tree_map` would take one that it does not know for a leaf."""
    if isinstance(given, Mapping):
        return {key: _as_arrays(value, f"{name}[{key!r}]") for key, value in given.items()}
    if isinstance(given, tuple):
        return tuple(_as_arrays(value, f"{name}[{i}]") for i, value in enumerate(given))
    return _as_array(given, name)


def _as_array(given: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise UserError(f"{name} is not an array of numbers. Give one array, or a dict or tuple of arrays.")
    return array
