"""Which discrete actions an episode has taken at each of its observations."""

import zlib
from collections import defaultdict

import numpy as np


class Repeats:
    """Of one copy's latest episode. Observations are told apart by a checksum, so images take no room."""

    def __init__(self, actions: int) -> None:
        self.actions, self._episode = actions, -1
        self._taken: dict[int, list[int]] = defaultdict(list)

    def add(self, observation: np.ndarray, episode: int, action: int) -> None:
        if episode != self._episode:
            self._episode, self._taken = episode, defaultdict(list)
        self._taken[_checksum(observation)].append(action)

    def at(self, observation: np.ndarray, episode: int) -> np.ndarray:
        """How often [A] each action was taken at this observation [D]."""
        taken = self._taken.get(_checksum(observation), []) if episode == self._episode else []
        return np.bincount(np.array(taken, int), minlength=self.actions)


def _checksum(observation: np.ndarray) -> int:
    """The same for a new row and for one that the journal has kept in bytes."""
    return zlib.crc32(observation.astype(np.float32).tobytes())
