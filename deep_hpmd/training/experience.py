"""Replay as a view of the journal. Training and resuming fill it in the same way, from the file."""

import itertools
from collections import deque
from collections.abc import Iterator

from deep_hpmd.data.journal import JournalWriter
from deep_hpmd.data.step import IMPORTED, Step
from deep_hpmd.envs.feeder import Feeder

RECENT_EPISODES = 10
_STEPS, _NUMBERS = 2**15, 2**23  # that are held at once, and in their observations


class Experience:
    """One thread may append to the journal while another feeds replay.

    `forgotten` of the run's first steps are not in the journal.
    """

    def __init__(self, journal: JournalWriter, feeder: Feeder, forgotten: int) -> None:
        self.journal, self.feeder, self.replay, self.forgotten = journal, feeder, feeder.replay, forgotten
        self.recent: deque[float] = deque(maxlen=RECENT_EPISODES)  # returns
        self._reader, self._read, self._fed = iter(journal), 0, forgotten
        self._next: Step | None = None  # read, and not yet fed
        self._returns: dict[int, tuple[int, float]] = {}  # each copy's episode and return
        self._at_once, self._marks = min(_NUMBERS // journal.spec.width + 1, _STEPS), list[int]()

    @property
    def steps(self) -> int:
        """The real steps that this run has taken itself."""
        return self.forgotten + self.journal.own

    @property
    def given(self) -> int:
        """The steps from logs or another run."""
        return self.journal.taken[IMPORTED]

    def feed(self, steps: int) -> list[float]:
        """Bring replay to where the run had taken `steps` steps. Gives the returns of episodes that ended."""
        new, returns = self._until(steps), []
        self._marks.append(steps)
        while part := list(itertools.islice(new, self._at_once)):
            self.feeder(part)
            for step in part:
                episode, total = self._returns.get(step.copy, (None, 0.0))
                total = total + step.reward if episode == step.episode else step.reward
                self._returns[step.copy] = step.episode, total
                returns += [total] * (step.last and step.copy != IMPORTED)
        self.recent.extend(returns)
        return returns

    def through(self, feeder: Feeder) -> "Experience":
        """The same steps in another replay, fed in the same portions, which the screen depends on."""
        other = Experience(self.journal, feeder, self.forgotten)
        for steps in self._marks:
            other.feed(steps)
        return other

    def _until(self, steps: int) -> Iterator[Step]:
        while self._next or self._read < self.journal.steps:
            if self._next is None:
                self._next, self._read = next(self._reader), self._read + 1
            own = self._next.copy != IMPORTED
            if own and self._fed >= steps:
                return
            step, self._next, self._fed = self._next, None, self._fed + own
            yield step
