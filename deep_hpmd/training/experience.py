"""Replay as a view of the journal. Training and resuming fill it in the same way, from the file."""

import itertools
import math
from collections import Counter, deque
from collections.abc import Iterator
from statistics import fmean

from deep_hpmd.data.journal import JournalWriter
from deep_hpmd.data.limits import Limits
from deep_hpmd.data.step import IMPORTED, Step
from deep_hpmd.envs.feeder import Feeder

RECENT_EPISODES = 10
_STEPS, _NUMBERS = 2**15, 2**23  # that are held at once, and in their observations


class Experience:
    """One thread may append to the journal while another feeds replay.

    `forgotten` of the run's first steps are not in the journal.
    """

    def __init__(
        self, journal: JournalWriter, feeder: Feeder, forgotten: int, limits: Limits | None = None
    ) -> None:
        self.journal, self.feeder, self.replay, self.forgotten = journal, feeder, feeder.replay, forgotten
        self.recent: deque[float] = deque(maxlen=RECENT_EPISODES)  # returns
        self._reader, self._read, self._fed = iter(journal), 0, forgotten
        self._next: Step | None = None  # read, and not yet fed
        self._sums: dict[int, tuple[int, float, float]] = {}  # each copy's episode, return and cost
        self.limits, self._tally = limits, Counter(violations=0, handovers=0)  # of the steps that were fed
        self._at_once, self._marks = min(_NUMBERS // journal.spec.width + 1, _STEPS), list[int]()

    @property
    def steps(self) -> int:
        """The real steps that this run has taken itself."""
        return self.forgotten + self.journal.own

    @property
    def given(self) -> int:
        """The steps from logs or another run."""
        return self.journal.taken[IMPORTED]

    def feed(self, steps: int) -> dict[str, float]:
        """Bring replay to where the run had taken `steps` steps. Gives what a row says of the new ones."""
        new, ended, rewards = self._until(steps), [], []
        self._marks.append(steps)
        while part := list(itertools.islice(new, self._at_once)):
            self.feeder(part)
            for step in (step for step in part if step.copy != IMPORTED):
                episode, paid, cost = self._sums.get(step.copy, (None, 0.0, 0.0))
                paid, cost = (paid, cost) if episode == step.episode else (0.0, 0.0)
                self._sums[step.copy] = step.episode, paid + step.reward, cost + step.cost
                ended += [self._sums[step.copy][1:]] * step.last
                self._tally.update(self._counted(step))
                rewards.append(step.reward)
        self.recent.extend(paid for paid, _ in ended)
        means = zip(("train/return", "train/cost"), map(fmean, zip(*ended, strict=True)), strict=False)
        row = {key: mean for key, mean in means if key != "train/cost" or not math.isnan(mean)}
        row |= {"train/reward": fmean(rewards)} if rewards else {}
        return row | {f"train/{name}": x for name, x in self._tally.items() if x or self.limits}

    def tally(self) -> dict[str, int]:
        """Of all the run's own steps: how many ended beyond a limit, and how many the controller took."""
        tally = self._tally.copy()
        if self._fed < self.steps:
            for step in itertools.islice(self.journal, self._read - bool(self._next), None):
                tally.update(self._counted(step))
        return dict(tally)

    def _counted(self, step: Step) -> list[str]:
        crossed = self.limits and step.copy != IMPORTED and self.limits.are_crossed(step.next_observation)
        return ["violations"] * bool(crossed) + ["handovers"] * step.handed

    def through(self, feeder: Feeder) -> "Experience":
        """The same steps in another replay, fed in the same portions, which the screen depends on."""
        other = Experience(self.journal, feeder, self.forgotten, self.limits)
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
