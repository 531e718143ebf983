"""A user's controller: a plain function of the observation, or an object with memory, as a PI is.

A function is also asked at observations around the real ones, and anywhere in a bounded space, and pi_0 is
cloned from those answers. An object's is cloned from the steps that it took, or from the logs. With `data`
the clone is made at once. Until it is made, nothing is evaluated, and the saved policy is uniform.

Continuous actions outside the range are clipped. When a run is opened again inside an episode, a controller
with memory is reset, and told the last action.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.data.step import Step
from deep_hpmd.data.window import Window
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError


class Controller:
    """One with `reset` is called once at each real step, in order, and never anywhere else."""

    def __init__(self, own: Any, codec: Codec) -> None:
        self.own, self.codec, self.remembers = own, codec, callable(getattr(own, "reset", None))
        self._episode: int | None = None
        self._proposed: Any = None  # for the step under way
        self._clipped = False  # whether that is less than it asked for

    def labels(self, window: Window, rows: Tensor, legal: Tensor | None) -> Tensor:
        """A plain function as pi_0's teacher: the learner's actions at rows [B, W]."""
        taken = [self._taken(self.own(x)) for x in self.codec.each_observation(window.latest(rows))]
        return _checked(window.allowed(rows, self._scaled(taken, rows)), legal)

    def propose(
        self, window: Window, row: Tensor, legal: Tensor | None, episode: int, before: Step | None
    ) -> Tensor:
        """The learner's action [1, ...] for the real step at `row` [1, W], which follows the one `before`."""
        if not self.remembers:
            return self.labels(window, row, legal)
        taken = self._at(window.latest(row), episode, before)
        return _checked(window.allowed(row, self._scaled([taken], row)), legal)

    def note(self, step: Step, before: Step | None) -> None:
        """A real step was taken, with whatever action."""
        if self.remembers:
            proposed = self._at(torch.from_numpy(step.observation)[None], step.episode, before)
            self._proposed = None
            if self._clipped or not np.allclose(proposed, step.action, rtol=1e-12, atol=1e-12):
                self._track(step)

    def _at(self, observation: Tensor, episode: int, before: Step | None) -> Any:
        if episode != self._episode:
            self._episode, self._proposed = episode, None
            self.own.reset()
            if before and before.episode == episode:  # the run was opened again inside it
                self._track(before)
        if self._proposed is None:
            self._proposed = self._taken(action := self.own(self.codec.each_observation(observation)[0]))
            try:
                self.codec.taken(action)
            except UserError:
                self._clipped = True
            else:
                self._clipped = False
        return self._proposed

    def _track(self, step: Step) -> None:
        if callable(track := getattr(self.own, "track", None)):
            track(self.codec.retaken(step.action))

    def _taken(self, action: Any) -> Any:
        try:
            return self.codec.taken(action, clip=True)
        except UserError as error:
            raise UserError(f"Your controller's {error}") from None

    def _scaled(self, taken: list[Any], rows: Tensor) -> Tensor:
        return torch.from_numpy(self.codec.scaled(np.array(taken))).to(rows.device)


def _checked(actions: Tensor, legal: Tensor | None) -> Tensor:
    if legal is not None and not legal.gather(1, actions[:, None]).all():
        raise UserError("Your controller chose an illegal action. Return one that the mask allows.")
    return actions
