"""Replay as a view of the journal. Training and resuming fill it in the same way, from the file."""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deep_hpmd.data.journal import JournalWriter
from deep_hpmd.data.step import IMPORTED, Step
from deep_hpmd.envs.feeder import Feeder
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.windows import Windows

RECENT_EPISODES = 10
_STEPS, _NUMBERS = 2**15, 2**23  # that are held at once, and in their observations


class ActingContext(NamedTuple):
    """Where a copy of the environment is to act next."""

    observation: np.ndarray  # [D]
    copy: int
    episode: int


class Experience:
    """One thread may append to the journal while another feeds replay.

    `forgotten` of the run's first steps are not in the journal.
    """

    def __init__(self, journal: JournalWriter, feeder: Feeder, codec: Codec, forgotten: int) -> None:
        self.journal, self.feeder, self.replay, self.forgotten = journal, feeder, feeder.replay, forgotten
        self.recent: deque[float] = deque(maxlen=RECENT_EPISODES)  # returns
        self._reader, self._read, self._fed = iter(journal), 0, forgotten
        self._next: Step | None = None  # read, and not yet fed
        self._returns: dict[int, tuple[int, float]] = {}  # each copy's episode and return
        self._windows, self._at_once = Windows(codec), min(_NUMBERS // codec.spec.width + 1, _STEPS)

    @property
    def steps(self) -> int:
        """The real steps that this run has taken itself."""
        return self.forgotten + self.journal.own

    @property
    def given(self) -> int:
        """The steps from logs or another run."""
        return self.journal.taken[IMPORTED]

    def seen(self, place: ActingContext) -> np.ndarray:
        """The learner's row [W]: the observation with its history."""
        steps = (step for step in self.journal.recent[place.copy] if step.episode == place.episode)
        return self._windows.after(steps, place.observation)

    def repeats(self, place: ActingContext) -> np.ndarray:
        """How often [A] the episode has taken each discrete action at the same observation."""
        return self.journal.repeats[place.copy].at(place.observation, place.episode)

    def feed(self, steps: int) -> list[float]:
        """Bring replay to where the run had taken `steps` steps. Gives the returns of episodes that ended."""
        new, returns = self._until(steps), []
        while part := list(itertools.islice(new, self._at_once)):
            self.feeder(part)
            for step in part:
                episode, total = self._returns.get(step.copy, (None, 0.0))
                total = total + step.reward if episode == step.episode else step.reward
                self._returns[step.copy] = step.episode, total
                returns += [total] * (step.last and step.copy != IMPORTED)
        self.recent.extend(returns)
        return returns

    def _until(self, steps: int) -> Iterator[Step]:
        while self._next or self._read < self.journal.steps:
            if self._next is None:
                self._next, self._read = next(self._reader), self._read + 1
            own = self._next.copy != IMPORTED
            if own and self._fed >= steps:
                return
            step, self._next, self._fed = self._next, None, self._fed + own
            yield step
