"""The spaces that logged values imply, as plain data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch.utils._pytree import tree_leaves, tree_map

from deep_hpmd.data.logs.columns import Columns
from deep_hpmd.data.outliers import Ranges
from deep_hpmd.data.settings import OutlierSettings
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import MAX_JOINT_ACTIONS, UserError


@dataclass(frozen=True, eq=False)
class Bounds:
    """A box. `low` and `high` have the shape and dtype of one value."""

    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Choices:
    """Discrete actions of `shape`. In column c, the action a stands for `values[c][a - start[c]]`."""

    values: tuple[tuple[float | str, ...], ...]
    start: tuple[int, ...]
    shape: tuple[int, ...]


def observation_space(observations: np.ndarray) -> Bounds:
    """As wide as the dtype allows: the plant may go where the logs did not."""
    dtype, shape = observations.dtype, observations.shape[1:]
    if dtype.kind in "iu":
        return Bounds(np.full(shape, np.iinfo(dtype).min, dtype), np.full(shape, np.iinfo(dtype).max, dtype))
    low, high = (-math.inf, math.inf) if dtype.kind == "f" else (0, 1)
    return Bounds(np.full(shape, low, dtype), np.full(shape, high, dtype))


def action_space(
    actions: np.ndarray, columns: Columns, labels: Sequence[Sequence[float | str] | None] = ()
) -> Bounds | Choices:
    """Integers imply choices. A column with `labels` holds indices into them."""
    if any(labels) and (columns.low is not None or columns.high is not None):
        raise UserError(
            "data.low and data.high cannot bound choices that are words or fractions. Remove them."
        )
    least, most = actions.min(axis=0), actions.max(axis=0)
    low, high = _bound("low", columns.low, least), _bound("high", columns.high, most)
    for i in np.flatnonzero((least < low) | (most > high))[:1]:
        raise UserError(
            f"The action {columns.actions[i] if columns.actions else i} was logged from {least.flat[i]:g} to "
            f"{most.flat[i]:g}, outside {low.flat[i]:g} to {high.flat[i]:g}. Widen data.low and data.high."
        )
    if actions.dtype.kind == "f":
        return Bounds(low, high)
    named = labels or [None] * low.size
    spans = [
        range(len(words)) if words else range(int(first), int(last) + 1)
        for words, first, last in zip(named, low.flat, high.flat, strict=True)
    ]
    check_choices(sum(span.stop - span.start for span in spans))
    values = tuple(tuple(words or span) for words, span in zip(named, spans, strict=True))
    return Choices(values, tuple(span.start for span in spans), actions.shape[1:])


def without_wild_actions(steps: Transitions, columns: Columns) -> tuple[Transitions, dict[str, int]]:
    """And how many were dropped, by reason. Such an action was never taken, and would set their range."""
    settings, wild = OutlierSettings(), np.zeros(len(steps), bool)
    for actions in tree_leaves(steps.actions):
        far = Ranges(settings.reach, settings).far(actions.reshape(len(steps), -1).astype(float))
        least, most = actions.min(axis=0), actions.max(axis=0)
        allowed = np.zeros(actions.shape, bool)
        if columns.low is not None and columns.high is not None:
            allowed = (_bound("low", columns.low, least) <= actions) & (
                actions <= _bound("high", columns.high, most)
            )
        wild |= (far & ~allowed.reshape(far.shape)).any(1)
    if not wild.any():
        return steps, {}
    fields = vars(steps) | {"truncated": steps.truncated | (np.append(wild[1:], False) & ~steps.terminated)}
    return Transitions(**tree_map(lambda x: None if x is None else x[~wild], fields)), {
        "an action far from all others": int(wild.sum())
    }


def check_choices(count: int) -> None:
    if count > MAX_JOINT_ACTIONS:
        raise UserError(
            f"The discrete actions have {count:,} or more options, above the limit of "
            f"{MAX_JOINT_ACTIONS:,}.\nLeave out data.discrete, and save arrays of actions as floats."
        )


def _bound(name: str, given: float | Sequence[float] | None, logged: np.ndarray) -> np.ndarray:
    try:
        bound = np.broadcast_to(logged if given is None else np.squeeze(given), logged.shape).astype(float)
        if np.isfinite(bound).all():
            # Rounded as the actions were, or a logged 0.1 would lie above a bound of 0.1.
            return bound.astype(logged.dtype) if logged.dtype.kind == "f" else bound
    except (TypeError, ValueError):
        pass
    raise UserError(f"data.{name} is {given}. Give one finite number, or a list of {logged.size}.")
