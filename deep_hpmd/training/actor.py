"""Choosing the real actions of training."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.data.journal import JournalWriter
from deep_hpmd.deep.policy.behaviour import Behaviour
from deep_hpmd.envs.spaces.windows import Windows


class ActingContext(NamedTuple):
    """Where a copy of the environment is to act next."""

    observation: np.ndarray  # [D]
    copy: int
    episode: int


@dataclass
class Actor:
    """It holds all that depends on the window, so another thread may put a new one in its place."""

    journal: JournalWriter
    windows: Windows
    behaviour: Behaviour
    device: torch.device

    def __call__(
        self,
        places: list[ActingContext],
        legal: np.ndarray | None,
        step: int,
        draw: int | None = 0,
        search: bool = True,
    ) -> Tensor:
        """Actions for B copies of the environment, with masks [B, A]. Without a `draw`, the likeliest."""

        def at_each(find: Callable[[ActingContext], np.ndarray]) -> Tensor:
            return torch.from_numpy(np.array([find(place) for place in places])).to(self.device)

        rows, masks = at_each(self._seen), None if legal is None else torch.from_numpy(legal).to(self.device)
        if draw is None:
            return self.behaviour.greedy(rows, masks)
        return self.behaviour(rows, masks, partial(at_each, self._repeats), step, draw, search)

    def _seen(self, place: ActingContext) -> np.ndarray:
        """The learner's row [W]: the observation with its history."""
        steps = [step for step in self.journal.recent[place.copy] if step.episode == place.episode]
        return self.windows.after(steps, place.observation)

    def _repeats(self, place: ActingContext) -> np.ndarray:
        """How often [A] the episode has taken each discrete action at the same observation."""
        return self.journal.repeats[place.copy].at(place.observation, place.episode)
