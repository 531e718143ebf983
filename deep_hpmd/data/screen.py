"""Keeping steps with a wild reading or reward out of replay. The journal has them all the same.

A quantity outside an image is wild if it lies beyond the range of all others by 5 times that range, and a
reward by 20 times. They are taken after all if such values keep changing, for three steps in a row or in over
1% of the steps, or if one of them is in over 5% of the steps. A reward is also taken if its step terminates,
or if the nearest step by observation and action paid such a reward too.

A number that has never varied is measured against its own size, and one that was always 0 takes whatever
comes. Nothing is wild among the first 20 readings of a loop that learns sooner than that, or under
`model=simulator`.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from deep_hpmd.data.outliers import Ranges
from deep_hpmd.data.settings import OutlierSettings
from deep_hpmd.data.spec import Spec
from deep_hpmd.data.step import Step

_FEEDS = 1000  # the latest portions of steps that a far reward is compared with


class Screen:
    """A far reward is real if it ends the task, or once the same place has paid another."""

    def __init__(self, spec: Spec, settings: OutlierSettings) -> None:
        self.spec, self._columns = spec, np.array(spec.quantities, int) + spec.pixels
        self._readings, self._rewards = (
            Ranges(settings.reading_reach, settings),
            Ranges(settings.reach, settings),
        )
        self._places: deque[np.ndarray] = deque(maxlen=_FEEDS)  # [n, P] of steps with ordinary rewards
        self._doubted: list[tuple[np.ndarray, float]] = []  # the place and the reward of each other step

    def __call__(self, steps: list[Step]) -> list[tuple[Step, bool]]:
        """Each step with any wild reading replaced, for later windows, and whether it is sound."""
        pairs = np.array(
            [[x.observation[self._columns], x.next_observation[self._columns]] for x in steps], float
        )
        readings = pairs.reshape(2 * len(steps), -1)
        # A step begins with the reading that the last one ended with, which counts once.
        new = np.r_[True, (readings[1:] != readings[:-1]).any(1)]
        new[1::2] = True
        wild = self._readings.far(readings[new])[new.cumsum() - 1].reshape(pairs.shape)
        usual = (self._readings.low + self._readings.high) / 2
        pairs = np.where(wild, np.where(wild[:, ::-1], usual, pairs[:, ::-1]), pairs)
        mended = list(steps)
        for i in np.flatnonzero(wild.any((1, 2))):
            before, after = steps[i].observation.copy(), steps[i].next_observation.copy()
            before[self._columns], after[self._columns] = pairs[i]
            mended[i] = replace(steps[i], observation=before, next_observation=after)
        # Nothing is predicted of the observation that follows a termination.
        sound = ~(wild[:, 0].any(1) | (wild[:, 1].any(1) & ~np.array([x.terminated for x in steps])))
        if len(kept := np.flatnonzero(sound)):
            sound[kept] = ~self._wild_rewards([mended[i] for i in kept])
        return list(zip(mended, sound.tolist(), strict=True))

    def _wild_rewards(self, steps: list[Step]) -> np.ndarray:
        rewards = np.array([[step.reward] for step in steps])
        far = self._rewards.far(rewards)[:, 0]
        places = np.array([self._place(step) for step in steps], np.float32)
        self._places.append(places[~far])
        self._doubted += [(places[i], rewards[i, 0]) for i in np.flatnonzero(far)]
        for i in np.flatnonzero(far):
            if self._rewards.beyond(rewards[i]).any() and (
                steps[i].terminated or self._recurs(places[i], rewards[i, 0])
            ):
                self._rewards.accept(rewards[i, None])
        return far & self._rewards.beyond(rewards).any(1)

    def _place(self, step: Step) -> np.ndarray:
        """Where a step went and by which action, from at most 64 of its numbers."""
        row = step.next_observation
        return np.append(row[:: len(row) // 64 + 1], step.action)

    def _recurs(self, place: np.ndarray, reward: float) -> bool:
        """Whether another far reward of its sign was paid at least as near as any ordinary one."""
        ordinary = np.concatenate(self._places)
        alike = np.array([x for x, paid in self._doubted if paid * reward > 0]).reshape(-1, len(place))
        if len(alike) < 2 or not len(ordinary):
            return False
        size = ordinary.std(0) + 1e-30
        others, usual = (np.sort(np.abs((x - place) / size).sum(1)) for x in (alike, ordinary))
        return bool(others[1] <= usual[0])  # the nearest is the step itself
