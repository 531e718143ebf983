"""Which readings are held at which set points, and the state of those loops in a window of steps."""

import copy
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from deep_hpmd.data.window import Window


@dataclass(frozen=True)
class Loops:
    """K errors, each a reading less its set point. A step pays minus the sum of `weights` |error|^`power`."""

    selection: Tensor  # [Q, K]: 1 at an error's reading, and -1 at its set point, if that is observed
    targets: Tensor  # [K]: the set points that are not, and else 0
    weights: Tensor  # [K]
    power: Tensor  # 1 or 2
    base: Tensor  # the reward with no error
    length: Tensor  # of the window

    @classmethod
    def of(cls, stored: dict[str, Tensor]) -> "Loops":
        return cls(*(stored[field.name] for field in fields(cls)))

    def to(self, device: torch.device) -> "Loops":
        return Loops(*(x.to(device) for x in vars(self).values()))

    @property
    def free(self) -> Tensor:
        """Which quantities [Q] are the plant's own, and not set points."""
        return (self.selection >= 0).all(1)

    def errors(self, observations: Tensor) -> Tensor:
        return observations @ self.selection - self.targets

    def costs(self, errors: Tensor) -> Tensor:
        """[...] for errors [..., K]."""
        return (errors.abs() if self.power == 1 else errors.square()) @ self.weights


class Layout:
    """A state [d] is the K errors, and for each of `lags` steps the Q changes and the A moves of the actions.

    It holds no level, so a steady load drops out, and a law that chooses the move leaves no offset.
    """

    def __init__(self, loops: Loops, window: Window) -> None:
        self.loops, self.window, self.actions = loops, window, window.present.actions
        self.quantities, self.count = loops.selection.shape
        self.lags, self.step = window.length - 2, self.quantities + self.actions

    @property
    def width(self) -> int:
        return self.count + self.lags * self.step

    def read(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From a window's rows [B, W]: the states [B, d], the last actions [B, A], and 1 if there was one."""
        past = rows[:, self.quantities :].unflatten(1, (self.lags + 1, self.window.step))
        changes, actions = past[..., : self.quantities], past[..., self.quantities : self.step]
        begun = past[..., -1:]
        moves = (actions[:, :-1] - actions[:, 1:]) * begun[:, 1:]
        lagged = torch.cat([changes[:, :-1], moves], -1).flatten(1)
        errors = self.loops.errors(rows[:, : self.quantities])
        return torch.cat([errors, lagged], -1), actions[:, 0], begun[:, 0]

    def reaching(self, laws: Tensor, models: Tensor) -> "Layout":
        """For only as much of a state as `laws` [..., d, A] and `models` [..., A + d, Q] read."""
        read = [x.any(-1).reshape(-1, x.shape[-2]).any(0) for x in (laws, models[..., self.actions :, :])]
        shorter = copy.copy(self)
        shorter.lags = int((self.ages()[self.actions :] * (read[0] | read[1])).max().clamp(min=1))
        return shorter

    def pairs(self, rows: Tensor, actions: Tensor) -> Tensor:
        """The move and the state [B, A + d], for the learner's actions. An episode's first is no move."""
        states, last, begun = self.read(rows)
        applied = self.window.applied(self.window.past_of(rows), actions.to(rows))
        return torch.cat([(applied - last) * begun, states], -1)

    def advance(self, states: Tensor, moves: Tensor, changes: Tensor) -> Tensor:
        """The states [..., d] after moves [..., A] have led to changes [..., Q]."""
        errors = states[..., : self.count] + changes @ self.loops.selection
        return torch.cat([errors, changes, moves, states[..., self.count : -self.step]], -1)

    def transition(self, weights: Tensor) -> Tensor:
        """The matrix [A + d, d] from a pair to the next state, where `weights` give its changes."""
        moves, states = torch.eye(len(weights)).to(weights).split([self.actions, self.width], -1)
        return self.advance(states, moves, weights)

    def ages(self) -> Tensor:
        """For each entry of a pair [A + d], the lags that it takes to hold it."""
        lagged = torch.arange(1, self.lags + 1).repeat_interleave(self.step)
        return torch.cat([lagged.new_zeros(self.actions + self.count), lagged]).to(self.loops.length.device)

    def entries(self, moves: bool, errors: bool, changes: Tensor | bool) -> Tensor:
        """A mask [A + d] over a pair."""
        each = self.loops.free.new_ones
        lagged = torch.cat([each(self.quantities) & changes, each(self.actions) & moves]).repeat(self.lags)
        return torch.cat([each(self.actions) & moves, each(self.count) & errors, lagged])
