"""An FMU's variables, chosen by name, with their ranges and the spaces that they make."""

import difflib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space, Tuple

from deep_hpmd.errors import UserError

LISTED = 8  # of the names, in a message
REALS = ("Real", "Float32", "Float64")
NO_NUMBERS = ("String", "Binary", "Clock")


@dataclass(frozen=True)
class Variable:
    """`low` and `high` are infinite where the FMU gives no bound."""

    name: str
    reference: int
    type: str
    shape: tuple[int, ...]  # FMI 3 has arrays
    causality: str
    has_start: bool  # whether it may be set before the simulation begins
    low: float
    high: float

    @property
    def whole(self) -> bool:
        return self.type not in REALS

    @property
    def names(self) -> list[str]:
        """Of each number. An array's count from 1, as FMI's do."""
        places = (",".join(str(i + 1) for i in place) for place in np.ndindex(self.shape))
        return [f"{self.name}[{place}]" if place else self.name for place in places]


def described(description: Any) -> dict[str, Variable]:
    """The numeric variables of FMPy's model description, by name and alias."""
    variables = {}
    for x in description.modelVariables:
        if x.type not in NO_NUMBERS:
            has_start = x.start is not None and x.variability != "constant"
            has_start &= x.causality != "structuralParameter"
            for name in (x.name, *(alias.name for alias in x.aliases)):
                variables[name] = Variable(
                    name, x.valueReference, x.type, x.shape or (), x.causality, has_start, *_range(x)
                )
    return variables


def _range(variable: Any) -> tuple[float, float]:
    if variable.type == "Boolean":
        return 0, 1
    kind = variable.declaredType
    items = [float(item.value) for item in kind.items] if kind else []
    low = float(variable.min or (kind and kind.min) or min(items, default=-math.inf))
    high = float(variable.max or (kind and kind.max) or max(items, default=math.inf))
    # Tools write the largest number of a type where they mean no bound.
    huge = 1e30 if variable.type in REALS else 2**31 - 1
    return low if low > -huge else -math.inf, high if high < huge else math.inf


def chosen(
    variables: dict[str, Variable], key: str, names: Any, kind: str, fits: Callable[[Variable], bool]
) -> list[Variable]:
    """Those that `env.kwargs.<key>` names. Each must be of a `kind`, which `fits` tests."""
    names = names if isinstance(names, list) else [names]
    allowed = [name for name, variable in variables.items() if fits(variable)]
    for name in names:
        if name not in allowed:
            near = difflib.get_close_matches(str(name), allowed, LISTED, cutoff=0)
            listed = ", ".join(near) + ", ..." * (len(allowed) > LISTED)
            remedy = f"Choose from {listed}." if allowed else "It has none: export it with one."
            raise UserError(f"env.kwargs.{key} names `{name}`, which is no {kind} of the FMU. {remedy}")
        if names.count(name) > 1:
            raise UserError(f"env.kwargs.{key} names `{name}` twice. Give it once.")
    return [variables[name] for name in names]


def each_number(variables: Sequence[Variable]) -> list[tuple[str, Variable]]:
    return [(name, variable) for variable in variables for name in variable.names]


def observation_space(variables: Sequence[Variable]) -> Box:
    low, high = np.array([(x.low, x.high) for _, x in each_number(variables)], np.float32).T
    return Box(low, high)


def action_space(variables: Sequence[Variable], low: Any, high: Any) -> Space:
    """One vector. If real and whole numbers mix, a vector for each variable."""
    numbers = each_number(variables)
    low = _bounds("low", low, [x.low for _, x in numbers])
    high = _bounds("high", high, [x.high for _, x in numbers])
    for (name, x), least, most in zip(numbers, low, high, strict=True):
        if not math.isfinite(most - least):
            raise UserError(f"The FMU gives `{name}` no full range. Give env.kwargs.low and env.kwargs.high.")
        if not x.low <= least < most <= x.high or (x.whole and (least % 1 or most % 1)):
            raise UserError(
                f"`{name}` cannot range from {least:g} to {most:g}. Give env.kwargs.low below high, "
                f"{'as whole numbers ' * x.whole}within the FMU's own {x.low:g} to {x.high:g}."
            )
    if len({x.whole for x in variables}) == 1:
        return _box(low, high, variables[0].whole)
    ends = np.cumsum([len(x.names) for x in variables])
    return Tuple(map(_box, np.split(low, ends), np.split(high, ends), [x.whole for x in variables]))


def _bounds(key: str, given: Any, own: list[float]) -> np.ndarray:
    """[n], from one bound or one for each action. None is the FMU's own."""
    try:
        bounds = np.broadcast_to(np.array(given, float), len(own))
    except (TypeError, ValueError):
        raise UserError(
            f"env.kwargs.{key} is {given}. Give one number, or one for each of the {len(own)} actions."
        ) from None
    return np.where(np.isnan(bounds), own, bounds)


def _box(low: np.ndarray, high: np.ndarray, whole: bool) -> Box:
    if whole:
        return Box(low.astype(np.int64), high.astype(np.int64), dtype=np.int64)
    # Rounded inwards, since an FMU may refuse a value just beyond its range.
    least, most = low.astype(np.float32), high.astype(np.float32)
    return Box(
        np.where(least < low, np.nextafter(least, most), least),
        np.where(most > high, np.nextafter(most, least), most),
    )


def start_range(variable: Variable, given: Any) -> tuple[float, float]:
    """From an entry of `initial`: a number, or [least, most]."""
    try:
        least, most = np.broadcast_to(np.array(given, float), 2).tolist()
    except (TypeError, ValueError):
        least = most = math.nan
    inside = variable.low <= least <= most <= variable.high and math.isfinite(most - least)
    if not inside or (variable.whole and (least % 1 or most % 1)):
        raise UserError(
            f"env.kwargs.initial gives `{variable.name}` as {given}. "
            f"Give a {'whole ' * variable.whole}number or [least, most], "
            f"within the FMU's own {variable.low:g} to {variable.high:g}."
        )
    return least, most
