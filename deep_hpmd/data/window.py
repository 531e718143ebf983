"""`history`: the latest steps of an episode as one row, which the learner takes for its observation.

`history=auto` looks at 100 steps and whenever they have doubled, if the model then errs by over 5% in some
variable or the reward. Small models with windows of up to 16 steps are compared on held-out steps. A longer
window must leave under e^2 of such an error e, and at most half. Both must hold by three standard errors.
Where the plant looks linear and the error is over 20%, a twentieth less is enough. What happens at under 5%
of the steps, as a contact may, never counts. The shortest window within 15% of the best is taken.

The window never shrinks, because a good policy holds still, and hides the need. When it grows, the policy
carries on, and the model and the value are fitted again from the journal. Each pi_k keeps the window that it
had. Until then the run is exactly that of `history=1`.

`auto` tries at most 3 images, and fewer steps where they would add over 256 columns. A number may be up to
64. Memory needs `model=learned` and `critic=neural`. A finite MDP, and a run with an encoder of your own, get
none unless `history` is a number. The MDP's gap is then not measured.
"""

import math
from collections.abc import Sequence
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

    With `rates` [A], an earlier step ends in a 1, which tells it from none. Where an entry's rate is above 0,
    the learner's action is a move: that share of the rate is added to the last action, if there was one.
    """

    def __init__(self, present: Spec, length: int, rates: Sequence[float] = ()) -> None:
        self.present, self.length = present, length
        self.pixels, self.hot = present.pixels, OneHot(present)
        self.quantities = torch.tensor(present.quantities, dtype=torch.long) + present.pixels
        self.step = present.inputs - present.pixels + present.actions  # columns for each earlier one
        self._rates = torch.tensor(
            [[x > 0 for x in rates], [(x or 1) - 1 for x in rates]], dtype=torch.float64
        )
        self.moves_by_rate = any(rates)
        self.marked = int(bool(rates))
        self.step += self.marked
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
                marks=tuple(
                    range(len(self.quantities) + self.step - 1, len(self.quantities) + past, self.step)
                )
                * self.marked,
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
        if shared > 1:
            steps = other.past_of(rows).unflatten(1, (-1, other.step))[:, : shared - 1]
            if not other.marked:
                steps = torch.cat([steps, steps.any(-1, keepdim=True)], -1)
            self.past_of(own)[:, : (shared - 1) * self.step] = steps[..., : self.step].flatten(1)
        return own

    def past_of(self, rows: Tensor) -> Tensor:
        return rows[:, self.head.width :]

    def last_action(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """From earlier steps [B, P] that are marked: its vector [B, A], and 1 if there was one."""
        end = self.step - 1
        return past[:, end - self.present.actions : end], past[:, end : end + 1]

    def applied(self, past: Tensor, moves: Tensor) -> Tensor:
        """The plant's actions from the learner's."""
        if not self.moves_by_rate:
            return moves
        origin, scale = self._frame(past)
        moved = torch.addcmul(origin, moves, scale)
        if not moved.requires_grad:
            return moved.clamp(-1, 1)
        # The gradient passes the bounds, or a policy at one could not learn to leave it.
        return moved.detach().clamp(-1, 1) + (moved - moved.detach())

    def moves(self, past: Tensor, applied: Tensor) -> Tensor:
        """The inverse. A move is beyond 1 where an action broke the rate limit."""
        if not self.moves_by_rate:
            return applied
        origin, scale = self._frame(past)
        return ((applied - origin) / scale).to(applied)

    def allowed(self, rows: Tensor, applied: Tensor) -> Tensor:
        """The learner's actions that come nearest to those of somebody else."""
        return self.moves(self.past_of(rows), applied).clamp(-1, 1) if self.moves_by_rate else applied

    def largest_moves(self) -> Tensor:
        """The most [A] that each entry of an action may change in a step, in half-ranges."""
        limited, shrinking = self._rates if self.moves_by_rate else torch.zeros(2, self.present.actions)
        return (shrinking + 1).where(limited > 0, 2)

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

    def _frame(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """What a move [B, A] is added to, and multiplied by. Before any action, the last is 0."""
        (last, begun), (limited, shrinking) = self.last_action(past), self._rates.to(past).unbind()
        return last * limited, (begun * shrinking).add_(1)

    def _pushed(self, rows: Tensor, actions: Tensor, observations: Tensor) -> Tensor:
        images, columns = observations.tensor_split([self.pixels], -1)
        older, past = rows[:, : self.head.pixels - self.pixels], rows[:, self.head.width : -self.step]
        return torch.cat(
            [images, older, columns, self._steps(self.latest(rows), actions, observations), past], -1
        )

    def _steps(self, before: Tensor, actions: Tensor, after: Tensor) -> Tensor:
        """[B, step], from observations [B, D] and action vectors [B, A]."""
        changes = (after - before)[:, self.quantities]
        step = torch.cat([changes, self.hot(before).to(changes), actions.to(changes)], -1)
        return functional.pad(step, (0, 1), value=1) if self.marked else step
