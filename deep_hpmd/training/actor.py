"""Choosing the real actions of training."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.data.journal import JournalWriter
from deep_hpmd.deep.limits.guard import Guard
from deep_hpmd.deep.limits.settings import GuardSettings
from deep_hpmd.deep.policy.behaviour import Behaviour
from deep_hpmd.deep.policy.cloning import Teacher
from deep_hpmd.envs.spaces.windows import Windows
from deep_hpmd.training.controller import Controller
from deep_hpmd.training.takeover import Takeover


class ActingContext(NamedTuple):
    """Where a copy of the environment is to act next."""

    observation: np.ndarray  # [D]
    copy: int
    episode: int


@dataclass
class Actor:
    """One is made for each policy and never changes, so another thread may learn meanwhile."""

    journal: JournalWriter
    windows: Windows
    behaviour: Behaviour
    device: torch.device
    controller: Controller | None
    takeover: Takeover | None  # with a controller
    leads: bool  # whether the controller takes every step, as it does until pi_0 has been fitted
    teacher: Teacher | None  # an older run's policy, which acts until then
    limited: GuardSettings | None  # if there are limits
    guard: Guard | None  # once there is a model, too

    @torch.inference_mode()
    def __call__(
        self, places: list[ActingContext], legal: np.ndarray | None, step: int, draw: int | None = 0
    ) -> tuple[Tensor, list[bool]]:
        """The plant's actions in B copies with masks [B, A], and which are the controller's.

        Without a `draw`, the policy proposes its likeliest actions.
        """

        def at_each(find: Callable[[ActingContext], np.ndarray]) -> Tensor:
            return torch.from_numpy(np.array([find(place) for place in places])).to(self.device)

        rows, masks = at_each(self._seen), None if legal is None else torch.from_numpy(legal).to(self.device)
        if self.teacher:
            actions = self.teacher(rows, masks)
        elif draw is None:
            actions = self.behaviour.greedy(rows, masks)
        else:
            actions = self.behaviour(rows, masks, partial(at_each, self._repeats), step, draw)
        handed, window = [False] * len(places), self.windows.window
        if self.controller or self.limited:
            each = [None] * len(places) if masks is None else masks.split(1)
            found = list(map(self._passed, places, rows.split(1), each, actions.split(1)))
            actions, handed = torch.cat([x for x, _ in found]), [x for _, x in found]
        return window.applied(window.past_of(rows), actions), handed

    def _passed(
        self, place: ActingContext, row: Tensor, legal: Tensor | None, action: Tensor
    ) -> tuple[Tensor, bool]:
        """The action [1, ...] that is taken for a proposed one, and whether it is the controller's."""
        before, fallback = self.journal.latest.get(place.copy), None
        if self.controller and self.takeover:
            window, takeover = self.windows.window, self.takeover
            fallback = self.controller.propose(window, row, legal, place.episode, before)
            if self.leads or (self.limited and not self.guard):
                return fallback, True
            if takeover.lent and not self.guard:
                return fallback, True
            action = fallback if takeover.lent else takeover.bounded(window, row, action, fallback)
        if self.guard and self.limited:
            recent = list(self.journal.recent[place.copy])[-self.limited.in_charge :]
            in_charge = all(step.handed for step in recent if step.episode == place.episode)
            passed, handed = self.guard(row, legal, action, fallback, in_charge)
            return passed, handed or (action is fallback and passed is action)
        if self.limited and (count := self.windows.window.spec.numbers):
            action, usual = action.clone(), self.behaviour.greedy(row, legal).to(action)
            action[:, -count:] = usual.lerp(action, self.limited.blind_spread)[:, -count:]
        return action, False

    def _seen(self, place: ActingContext) -> np.ndarray:
        """The learner's row [W]: the observation with its history."""
        steps = [step for step in self.journal.recent[place.copy] if step.episode == place.episode]
        return self.windows.after(steps, place.observation)

    def _repeats(self, place: ActingContext) -> np.ndarray:
        """How often [A] the episode has taken each discrete action at the same observation."""
        return self.journal.repeats[place.copy].at(place.observation, place.episode)
