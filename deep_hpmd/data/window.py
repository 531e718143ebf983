"""`history`: the latest steps of an episode as one row, which the learner takes for its observation."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.spec import OneHot, Spec


class Window:
    """A row [B, W] holds the images, newest first, the present's other columns, and the earlier steps.

    An earlier step is the change that it made in each quantity, the categories that it began with, one-hot,
    and its action. Two raw readings differ too little for a network to find the speed between them.
    Before an episode began, nothing changed and no action was taken.
    """

    def __init__(self, present: Spec, length: int) -> None:
        self.present, self.length = present, length
        self.pixels, self.hot = present.pixels, OneHot(present)
        self.quantities = torch.tensor(present.quantities, dtype=torch.long) + present.pixels
        self.step = present.inputs - present.pixels + present.actions  # columns for each earlier one
        self.spec = self.head = present  # of a row, and of its part before the earlier steps
        if length > 1:
            image = present.image and (length * present.image[0], *present.image[1:])
            self.head = replace(
                present,
                image=image,
                byte_channels=length * present.byte_channels,
                history=length,
                countable=False,
                fits_bytes=False,
                binary=False,
            )
            past, shift = (length - 1) * self.step, (length - 1) * present.pixels
            self.spec = replace(
                self.head,
                categories=present.categories + (0,) * past,
                low=present.low + (-math.inf,) * past,
                high=present.high + (math.inf,) * past,
                past=past,
            )
            self._columns = slice(shift + present.pixels, self.head.width)

    def start(self, observations: Tensor) -> Tensor:
        """The rows of episodes that begin with observations [B, D]."""
        if self.length == 1:
            return observations
        images = [observations[:, : self.pixels]] * (self.length - 1)
        return functional.pad(torch.cat([*images, observations], -1), (0, self.spec.past))

    def push(self, rows: Tensor, actions: Tensor, observations: Tensor) -> Tensor:
        """The rows after actions [B] or [B, n] have led to observations [B, D]."""
        if self.length == 1:
            return observations
        return self._pushed(rows, self.present.vectors(actions), observations)

    def recalled(self, before: Tensor, actions: Tensor, after: Tensor, observation: Tensor) -> Tensor:
        """The row [1, W] of an observation [1, D], after an episode's latest T < `length` steps [T, ...]."""
        ages = (len(before) - torch.arange(1, self.length)).clamp(min=0)
        past = self._steps(before, self.present.vectors(actions), after).flip(0).view(1, -1)
        images, columns = observation.tensor_split([self.pixels], -1)
        older = before[ages, : self.pixels].view(1, self.head.pixels - self.pixels)
        return functional.pad(
            torch.cat([images, older, columns, past], -1), (0, self.spec.past - past.shape[1])
        )

    def latest(self, rows: Tensor) -> Tensor:
        """The present observations [B, D]."""
        if self.length == 1:
            return rows
        return torch.cat([rows[:, : self.pixels], rows[:, self._columns]], -1)

    def showing(self, rows: Tensor, observations: Tensor) -> Tensor:
        """The rows with other observations [B, D] in the place of the present ones."""
        if self.length == 1:
            return observations
        images, columns = observations.split([self.pixels, len(self.present.categories)], -1)
        older, past = rows[:, self.pixels : self.head.pixels], rows[:, self.head.width :]
        return torch.cat([images, older, columns, past], -1)

    def taken_from(self, rows: Tensor, other: "Window") -> Tensor:
        """The rows of a window of another length, cut or filled to this one's."""
        own, shared = self.start(other.latest(rows)).clone(), min(self.length, other.length)
        own[:, : shared * self.pixels] = rows[:, : shared * self.pixels]
        past = (shared - 1) * self.step
        own[:, self.head.width :][:, :past] = rows[:, other.head.width :][:, :past]
        return own

    @property
    def state_width(self) -> int:
        return 1 + self.spec.width + self.present.actions

    def remember(self, rows: Tensor, actions: Tensor) -> Tensor:
        """What a policy carries to its next step [B, state_width]. Zeros stand for an episode's start."""
        return torch.cat([torch.ones_like(rows[:, :1]), rows, self.present.vectors(actions).to(rows)], -1)

    def rows_from_state(self, states: Tensor | None, observations: Tensor) -> Tensor:
        """The rows at that next step."""
        if states is None or self.length == 1:
            return self.start(observations)
        begun, rows, actions = states.split([1, self.spec.width, self.present.actions], -1)
        return torch.where(begun > 0, self._pushed(rows, actions, observations), self.start(observations))

    def _pushed(self, rows: Tensor, actions: Tensor, observations: Tensor) -> Tensor:
        images, columns = observations.tensor_split([self.pixels], -1)
        older, past = rows[:, : self.head.pixels - self.pixels], rows[:, self.head.width : -self.step]
        return torch.cat(
            [images, older, columns, self._steps(self.latest(rows), actions, observations), past], -1
        )

    def _steps(self, before: Tensor, actions: Tensor, after: Tensor) -> Tensor:
        """[B, step], from observations [B, D] and action vectors [B, A]."""
        changes = (after - before)[:, self.quantities]
        return torch.cat([changes, self.hot(before).to(changes), actions.to(changes)], -1)
