"""Replay as a view of the journal. Training and resuming fill it in the same way, from the file."""

from collections import defaultdict, deque
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from deep_hpmd.data.journal import JournalWriter
from deep_hpmd.data.replay import Replay
from deep_hpmd.data.step import IMPORTED, Step
from deep_hpmd.envs.goals import Goals
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.windows import Windows
from deep_hpmd.hpmd.streams import derived_seed

RECENT_EPISODES = 10


class ActingContext(NamedTuple):
    """Where a copy of the environment is to act next."""

    observation: np.ndarray  # [D]
    copy: int
    episode: int


class Experience:
    """One thread may append to the journal while another feeds replay.

    `forgotten` of the run's first steps are not in the journal.
    """

    def __init__(
        self,
        journal: JournalWriter,
        replay: Replay,
        codec: Codec,
        copies: int,
        seed: int,
        forgotten: int,
        goals: Goals | None = None,
    ) -> None:
        self.journal, self.replay, self.codec = journal, replay, codec
        self.copies, self.seed, self.forgotten, self.goals = copies, seed, forgotten, goals
        self.relabelled = 0  # steps that replay has had once more, with other goals
        self.recent: deque[float] = deque(maxlen=RECENT_EPISODES)  # returns
        self._reader, self._read, self._fed = iter(journal), 0, forgotten
        self._next: Step | None = None  # read, and not yet fed
        self._place = 0  # steps that were fed
        # Each copy's steps that await relabelling, as the journal and as replay hold them.
        self._awaiting: dict[int, list[tuple[Step, Step]]] = defaultdict(list)
        self._returns: dict[int, tuple[int, float, int]] = {}  # each copy's episode, return and length
        self._windows = Windows(codec)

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
        # Rows that follow each other must be of one episode, so each copy's steps go in together.
        for step in sorted(new, key=attrgetter("copy")) if self.copies > 1 else new:
            self._add(step)
            episode, total, length = self._returns.get(step.copy, (None, 0.0, 0))
            total, length = (total + step.reward, length + 1) if episode == step.episode else (step.reward, 1)
            self._returns[step.copy] = step.episode, total, length
            if step.truncated and step.copy != IMPORTED:
                self.replay.time_limit = max(self.replay.time_limit or 0, length)
            if step.last and step.copy != IMPORTED:
                returns.append(total)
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

    def _add(self, step: Step) -> None:
        self._place, learned = self._place + 1, self._windows.learned(step)
        if self._place <= self.replay.skipped:
            return
        awaiting = self._awaiting[step.copy]
        if awaiting and awaiting[-1][0].episode != step.episode:  # that episode was broken off
            self._relabel(awaiting)
        self.replay.add(learned)
        if self.goals and step.copy != IMPORTED:
            awaiting.append((step, learned))
            if step.last or len(awaiting) >= self.replay.settings.goal_horizon:
                self._relabel(awaiting)

    def _relabel(self, awaiting: list[tuple[Step, Step]]) -> None:
        assert self.goals is not None
        steps, originals = zip(*awaiting, strict=True)
        relabelled = self.goals.relabelled(steps, derived_seed(self.seed, self._place, "goals"))
        for step, original in zip(relabelled, originals, strict=False):
            self.replay.add(self._windows.with_past_of(step, original))
        self.relabelled += len(relabelled)
        awaiting.clear()
