"""What an agent makes of the observations that a user's own loop hands it."""

from typing import Any

import numpy as np
from torch.utils._pytree import tree_leaves

from deep_hpmd.data.journal import JournalWriter
from deep_hpmd.data.step import Step
from deep_hpmd.errors import UserError


class Episodes:
    """A loop need not say that it has reset its plant, and may read its sensors again before it acts."""

    def __init__(self, journal: JournalWriter, guesses: bool) -> None:
        """Unless it `guesses`, only a step's flags end an episode."""
        self.journal, self._guesses, self._largest = journal, guesses, np.zeros(1)
        spec = journal.spec  # counts, categories and boards have no noise
        self._noisy = np.append((np.array(spec.categories) == 0) & (not spec.countable), not spec.binary)
        for step in journal:
            self.note(step)

    def note(self, step: Step) -> None:
        self._largest = np.maximum(self._largest, self._distances(step.observation, step.next_observation))

    def at(self, row: np.ndarray, legal: Any) -> int:
        """The episode that `row` is in: the last step's, if it is no further from there than a step goes."""
        if (before := self.journal.latest.get(0)) is None:
            return 0
        near = (self._distances(before.next_observation, row) <= self._largest * self._noisy).all()
        near = near or not self._guesses
        return before.episode + (before.last or not (near and np.array_equal(before.next_legal, legal)))

    def _distances(self, row: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Of each column after the image, and of the image as a whole."""
        gaps, pixels = np.abs(row.astype(float) - other), self.journal.spec.pixels
        return np.append(gaps[pixels:], gaps[:pixels].sum())


class Buffer:
    """A driver may fill one array at every read. Where a step began is then what that array held before."""

    def __init__(self) -> None:
        self._held: tuple[Any, np.ndarray] | None = None
        self._reused = False

    def hold(self, observation: Any, row: np.ndarray | None) -> None:
        """`row` is what the observation holds now, or None if the next step will not begin there."""
        self._held = None if row is None else (observation, row)

    def began_at(self, observation: Any, row: np.ndarray, next_observation: Any) -> np.ndarray:
        shared = _shared(observation, next_observation)
        if shared and self._held and _shared(observation, self._held[0]):
            self._reused |= not np.array_equal(row, self._held[1])
            return self._held[1]
        if shared and self._reused:
            raise UserError("`observation` and `next_observation` are one array. Pass a copy of the first.")
        return row


def _shared(one: Any, other: Any) -> bool:
    if one is other:
        return isinstance(one, list | dict | np.ndarray) or len(tree_leaves(one)) > 1
    pairs = zip(tree_leaves(one), tree_leaves(other), strict=False)
    return any(
        isinstance(x, np.ndarray) and isinstance(y, np.ndarray) and x.ctypes.data == y.ctypes.data
        for x, y in pairs
    )
