"""The space of logged choices such as 0, 50 and 100."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box


class Levels(Box):
    """Whole numbers, of which each dimension takes only its own `levels`, given in rising order."""

    def __init__(self, levels: Sequence[Sequence[int]], shape: Sequence[int]) -> None:
        self.levels, most = [list(own) for own in levels], max(map(len, levels))
        # [dimensions, most]: the number that each index stands for
        self.table = np.array([np.pad(own, (0, most - len(own)), "edge") for own in levels], np.int64)
        low, high = self.table[:, 0].reshape(shape), self.table[:, -1].reshape(shape)
        super().__init__(low, high, tuple(shape), np.int64)

    def indices(self, values: np.ndarray) -> np.ndarray:
        """For values [..., dimensions], with -1 where one is no level."""
        found = values[..., None] == self.table
        return np.where(found.any(-1), found.argmax(-1), -1)

    def contains(self, x: Any) -> bool:
        return super().contains(x) and bool((self.indices(np.ravel(x)) >= 0).all())

    def sample(self, mask: None = None, probability: None = None) -> np.ndarray:
        return np.reshape([self.np_random.choice(own) for own in self.levels], self.shape)

    def __repr__(self) -> str:
        return f"Levels({self.levels})"
