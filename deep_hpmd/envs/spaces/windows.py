"""The learner's rows, with their history, from the journal's steps."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.data.step import Step
from deep_hpmd.envs.spaces.codec import Codec


class Windows:
    """Without history, rows are the observations themselves, at no cost."""

    def __init__(self, codec: Codec) -> None:
        self.codec, self.window = codec, codec.window
        self._latest: dict[int, tuple[int, np.ndarray]] = {}  # each copy's episode and row

    def after(self, steps: list[Step], observation: np.ndarray) -> np.ndarray:
        """The row [W] of the observation [D] that the latest steps of an episode have led to."""
        if self.window.length == 1 or not (steps := steps[1 - self.window.length :]):
            return self._started(observation)
        before, after = (
            torch.tensor(np.array([getattr(step, name) for step in steps]), dtype=self.codec.spec.dtype)
            for name in ("observation", "next_observation")
        )
        actions = self._actions(np.array([step.action for step in steps]))
        return self.window.recalled(before, actions, after, self._batch(observation))[0].numpy()

    def learned(self, step: Step) -> Step:
        """As replay holds it, with the learner's rows and action. A copy's steps must come in their order."""
        before, after, action = step.observation, step.next_observation, self.codec.scaled(step.action)
        if self.window.length > 1:
            episode, before = self._latest.get(step.copy, (None, before))
            before = (
                self._showing(before, step.observation)
                if episode == step.episode
                else self._started(step.observation)
            )
            self._latest[step.copy] = step.episode, (after := self._pushed(before, step))
        if self.window.moves_by_rate:
            action = self.window.moves(self.window.past_of(self._batch(before)), torch.tensor(action)[None])[
                0
            ].numpy()
        return replace(step, observation=before, action=action, next_observation=after)

    def with_past_of(self, step: Step, original: Step) -> Step:
        """A step that was relabelled, with the history and the action of its `original` in replay."""
        before = self._showing(original.observation, step.observation)
        after = self._showing(original.next_observation, step.next_observation)
        return replace(step, observation=before, action=original.action, next_observation=after)

    def _showing(self, row: np.ndarray, observation: np.ndarray) -> np.ndarray:
        """A sensor that was read again shows a little else than the step before had led to."""
        if self.window.length == 1:
            return observation
        return self.window.showing(self._batch(row), self._batch(observation))[0].numpy()

    def _started(self, observation: np.ndarray) -> np.ndarray:
        return (
            observation if self.window.length == 1 else self.window.start(self._batch(observation))[0].numpy()
        )

    def _pushed(self, row: np.ndarray, step: Step) -> np.ndarray:
        action = self._actions(np.array([step.action]))
        return self.window.push(self._batch(row), action, self._batch(step.next_observation))[0].numpy()

    def _actions(self, taken: np.ndarray) -> Tensor:
        """As a policy gives them."""
        actions = torch.from_numpy(self.codec.scaled(taken))
        return actions.float() if self.codec.spec.continuous else actions

    def _batch(self, row: np.ndarray) -> Tensor:
        return torch.tensor(row, dtype=self.codec.spec.dtype)[None]
