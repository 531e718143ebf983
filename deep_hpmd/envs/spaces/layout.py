"""How the dimensions of an action are laid out for the learner: as one index, or as a vector."""

import math

import numpy as np

from deep_hpmd.envs.spaces.fields import Field
from deep_hpmd.errors import MAX_JOINT_ACTIONS, MAX_MIXED, UserError


class Layout:
    """`values` [..., C] hold an index from 0 or a number for each dimension, in the space's order.

    Choices alone are one joint index. If they are `factored`, too many to list, or mixed with numbers, an
    action is a vector: each choice one-hot, then the numbers.
    """

    def __init__(self, fields: list[Field], factored: bool) -> None:
        self.whole = np.concatenate([np.full(field.size, field.whole) for field in fields])
        low, high = np.concatenate([[field.low, field.high] for field in fields], axis=1)
        if not np.isfinite(high - low).all():
            raise UserError("The action space is unbounded. Give its Box a finite low and high.")
        self.sizes = [int(span) + 1 for span in (high - low)[self.whole]]
        if sum(self.sizes) > MAX_JOINT_ACTIONS:
            raise UserError(
                f"The action space has {sum(self.sizes):,} options, above the limit of "
                f"{MAX_JOINT_ACTIONS:,}. Wrap the environment to offer fewer, or continuous ones."
            )
        if sum(self.sizes) * (numbers := int((~self.whole).sum())) > MAX_MIXED:
            raise UserError(
                f"The action space has {sum(self.sizes):,} options times {numbers:,} continuous numbers, "
                f"above the limit of {MAX_MIXED:,}. Wrap the environment to offer fewer."
            )
        listed = self.whole.all() and math.prod(self.sizes) <= MAX_JOINT_ACTIONS
        # [A, C]: what each joint action chooses in each dimension
        self.joint = np.array(list(np.ndindex(*self.sizes))) if listed else None
        self.indexed = self.joint is not None and not factored
        options, low, high = sum(self.sizes), low[~self.whole], high[~self.whole]
        self.width = math.prod(self.sizes) if self.indexed else options + len(low)
        self._starts = np.cumsum([0, *self.sizes])[:-1]
        self._centre = np.r_[np.zeros(options), (low + high) / 2]
        self._gain = np.r_[np.ones(options), 2 / np.where(high > low, high - low, np.inf)]
        self._reach = np.r_[np.ones(options), (high - low) / 2]
        # A vector times `ranks`, summed over the entries of each of the `dimensions`, gives the values.
        self.ranks = np.concatenate([*map(np.arange, self.sizes), np.ones(len(low))])
        self.dimensions = np.r_[np.flatnonzero(self.whole).repeat(self.sizes), np.flatnonzero(~self.whole)]

    def options(self) -> np.ndarray:
        """[A, C]: where each joint action's choices lie among all options, set end to end."""
        assert self.joint is not None
        return self.joint + self._starts

    def packed(self, values: np.ndarray) -> np.ndarray:
        """Indices [...] or vectors [..., width]."""
        if self.indexed:
            return np.asarray(np.ravel_multi_index(tuple(values.astype(int).T), self.sizes))
        hot = np.zeros((*values.shape[:-1], sum(self.sizes)))
        np.put_along_axis(hot, values[..., self.whole].astype(int) + self._starts, 1, -1)
        return np.concatenate([hot, values[..., ~self.whole]], -1)

    def unpacked(self, actions: np.ndarray) -> np.ndarray:
        """The values [B, C] of indices [B] or vectors [B, width]."""
        if self.indexed and self.joint is not None:
            return self.joint[actions]
        if not self.sizes:
            return actions
        values = np.zeros((len(actions), len(self.whole)))
        np.add.at(values.T, self.dimensions, (actions * self.ranks).T)
        return np.where(self.whole, values.round(), values)

    def scaled(self, packed: np.ndarray) -> np.ndarray:
        """With numbers in [-1, 1], from the environment's own units."""
        return packed if self.indexed else (packed - self._centre) * self._gain

    def unscaled(self, packed: np.ndarray) -> np.ndarray:
        return packed if self.indexed else self._centre + packed * self._reach
