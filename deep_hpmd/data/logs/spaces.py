"""The spaces that logged values imply, as plain data."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils._pytree import tree_leaves, tree_map

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.outliers import Ranges
from deep_hpmd.data.settings import OutlierSettings
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import MAX_JOINT_ACTIONS, UserError

Labels = list[Any] | None  # for choices that are stored as an index, the words or fractions that they mean


@dataclass(frozen=True, eq=False)
class Bounds:
    """A box. `low` and `high` have the shape and dtype of one value."""

    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Choices:
    """Discrete actions of `shape`, with the `values` that each column can take, in order."""

    values: tuple[tuple[int, ...], ...]
    shape: tuple[int, ...]


def observation_space(observations: np.ndarray) -> Bounds:
    """As wide as the dtype allows: the plant may go where the logs did not."""
    dtype, shape = observations.dtype, observations.shape[1:]
    if dtype.kind in "iu":
        return Bounds(np.full(shape, np.iinfo(dtype).min, dtype), np.full(shape, np.iinfo(dtype).max, dtype))
    low, high = (-math.inf, math.inf) if dtype.kind == "f" else (0, 1)
    return Bounds(np.full(shape, low, dtype), np.full(shape, high, dtype))


def action_space(actions: np.ndarray, settings: DataSettings, labels: Sequence[Labels]) -> Bounds | Choices:
    """Integers imply choices: those that were logged, or all in a range that is given."""
    if any(labels) and (settings.low or settings.high):
        raise UserError(
            "data.low and data.high cannot bound choices that are words or fractions. Remove them."
        )
    least, most = actions.min(axis=0), actions.max(axis=0)
    low, high = _bound("low", settings.low, least), _bound("high", settings.high, most)
    for i in np.flatnonzero((least < low) | (most > high))[:1]:
        raise UserError(
            f"The action {settings.actions[i] if settings.actions else i} was logged from {least.flat[i]:g} "
            f"to {most.flat[i]:g}, outside {low.flat[i]:g} to {high.flat[i]:g}. Widen data.low and data.high."
        )
    if actions.dtype.kind == "f":
        return Bounds(low, high)
    if settings.low or settings.high:
        check_choices(int((high - low + 1).sum()))
        values: list[Any] = [range(int(a), int(b) + 1) for a, b in zip(low.flat, high.flat, strict=True)]
    else:
        logged = zip(actions.reshape(len(actions), -1).T, labels or [None] * low.size, strict=True)
        values = [range(len(words)) if words else np.unique(x).astype(int).tolist() for x, words in logged]
        check_choices(sum(map(len, values)))
    return Choices(tuple(map(tuple, values)), actions.shape[1:])


def wild_actions(steps: Transitions, settings: DataSettings) -> np.ndarray:
    """The steps with an action so far from all others that it was never taken. It would set their range."""
    rules, wild = OutlierSettings(), np.zeros(len(steps), bool)
    for actions in tree_leaves(steps.actions):
        far = Ranges(rules.reach, rules).far(actions.reshape(len(steps), -1).astype(float))
        if settings.low and settings.high:
            low, high = _bound("low", settings.low, actions[0]), _bound("high", settings.high, actions[0])
            far &= ((actions < low) | (actions > high)).reshape(far.shape)
        wild |= far.any(1)
    return wild


def without(steps: Transitions, lost: np.ndarray, reason: str, dropped: Counter[str]) -> Transitions:
    """The `lost` steps are counted in `dropped`, and each step before one is truncated."""
    if not lost.any():
        return steps
    if lost.all():
        raise UserError(f"No step is left ({len(lost):,}: {reason}). Give other logs.")
    dropped[reason] += int(lost.sum())
    fields = vars(steps) | {"truncated": steps.truncated | (np.append(lost[1:], False) & ~steps.terminated)}
    return Transitions(**tree_map(lambda x: None if x is None else x[~lost], fields))


def is_among(values: np.ndarray, missing: Sequence[Any]) -> np.ndarray:
    """In float32, to which a logger may have rounded the code."""
    codes = np.array([x for x in missing if re.fullmatch(r"-?\d*\.?\d+(e[+-]?\d+)?", str(x))], np.float32)
    return np.isin(values.astype(np.float32), codes) if len(codes) else np.zeros(values.shape, bool)


def check_choices(count: int) -> None:
    if count > MAX_JOINT_ACTIONS:
        raise UserError(
            f"The discrete actions have {count:,} or more options, above the limit of "
            f"{MAX_JOINT_ACTIONS:,}.\nLeave out data.discrete, and save arrays of actions as floats."
        )


def _bound(name: str, given: Sequence[float], logged: np.ndarray) -> np.ndarray:
    try:
        bound = np.broadcast_to(np.squeeze(given) if given else logged, logged.shape).astype(float)
        if np.isfinite(bound).all():
            # Rounded as the actions were, or a logged 0.1 would lie above a bound of 0.1.
            return bound.astype(logged.dtype) if logged.dtype.kind == "f" else bound
    except (TypeError, ValueError):
        pass
    raise UserError(f"data.{name} is {given}. Give one finite number, or a list of {logged.size}.")
