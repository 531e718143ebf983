"""From the journal's steps to replay: screened, with their history, and once more with other goals."""

from collections import defaultdict

from deep_hpmd.data.replay import Replay
from deep_hpmd.data.screen import Screen
from deep_hpmd.data.settings import OutlierSettings
from deep_hpmd.data.step import IMPORTED, Step
from deep_hpmd.data.time_limit import HiddenTimeLimit
from deep_hpmd.envs.goals import Goals
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.windows import Windows
from deep_hpmd.hpmd.streams import derived_seed

NAMED = 10  # of the steps that were set aside


class Feeder:
    """Without `outliers`, steps are taken as they are: a simulator is the truth, whatever it does."""

    def __init__(
        self,
        replay: Replay,
        codec: Codec,
        seed: int,
        outliers: OutlierSettings | None,
        goals: Goals | None = None,
    ) -> None:
        self.replay, self.seed, self.goals, self._windows = replay, seed, goals, Windows(codec)
        self._screen = outliers and Screen(codec.spec, outliers)
        self._limit = outliers and HiddenTimeLimit(replay, outliers.timed_out)
        self._fed = 0
        self._aside: list[int] = []  # places in the journal, counted in steps
        self._lengths: dict[int, tuple[int, int]] = {}  # each copy's episode, and its steps so far
        # Each copy's steps that await relabelling, as the journal and as replay hold them.
        self._awaiting: dict[int, list[tuple[Step, Step]]] = defaultdict(list)

    def __call__(self, steps: list[Step]) -> None:
        """The next steps. Rows that follow each other must be of one episode, so each copy's go together."""
        order = sorted(range(len(steps)), key=lambda i: steps[i].copy)
        steps, first = [steps[i] for i in order], self._fed
        for i, (step, sound) in zip(
            order, self._screen(steps) if self._screen else [(x, True) for x in steps], strict=True
        ):
            episode, length = self._lengths.get(step.copy, (step.episode, 0))
            self._lengths[step.copy] = step.episode, (length := length * (episode == step.episode) + 1)
            if step.truncated and step.copy != IMPORTED:
                self.replay.time_limit = max(self.replay.time_limit or 0, length)
            self._fed, learned = self._fed + 1, self._windows.learned(step)
            if not sound:
                self._aside.append(first + i)
                self.replay.end_episode()
            elif self._fed > self.replay.skipped:
                self._add(step, learned, length)

    def notes(self) -> list[str]:
        notes = []
        if relabelled := self.replay.added - self.replay.real:
            notes.append(
                f"The environment's compute_reward paid {relabelled:,} steps again, for other goals."
            )
        if self._aside:
            places = ", ".join(map(str, sorted(self._aside)[:NAMED])) + ", ..." * (len(self._aside) > NAMED)
            notes.append(
                f"Steps with a reading or reward far from all others were set aside: {len(self._aside):,}, "
                f"at {places} of the journal, counted from 0."
            )
        if self._limit and self._limit.found:
            notes.append(
                f"Episodes terminate at step {self._limit.longest:,}, and no observation tells the time. "
                "That was learned as a time limit. Report it as `truncated`."
            )
        return notes

    def _add(self, step: Step, learned: Step, length: int) -> None:
        awaiting = self._awaiting[step.copy]
        if awaiting and awaiting[-1][0].episode != step.episode:  # that episode was broken off
            self._relabel(awaiting)
        self.replay.add(learned)
        if self._limit:
            self._limit.note(step.terminated, length)
        if self.goals and step.copy != IMPORTED:
            awaiting.append((step, learned))
            if step.last or len(awaiting) >= self.replay.settings.goal_horizon:
                self._relabel(awaiting)

    def _relabel(self, awaiting: list[tuple[Step, Step]]) -> None:
        assert self.goals is not None
        steps, originals = zip(*awaiting, strict=True)
        relabelled = self.goals.relabelled(steps, derived_seed(self.seed, self._fed, "goals"))
        for step, original in zip(relabelled, originals, strict=False):
            self.replay.add(self._windows.with_past_of(step, original))
        awaiting.clear()
