"""Taking over from a controller by degrees. It follows from the journal alone, so nothing of it is saved.

Real steps go in *turns*: episodes, or 200 steps where those are longer. A turn's score is its mean reward,
with 0 for the steps after a termination.

1. The controller takes the first turn, and without logs up to 1,000 steps of the first episode. The median of
   its last eight turns is the standard. Its *error* is how far that is from the best reward seen.
2. The policy's action may then differ from the controller's by a quarter of the controller's mean move. Of
   discrete choices it makes that share. This reach grows fourfold after each turn that met the standard, less
   a tenth of the error and what chance explains.
3. Once the policy's turns have fallen short by one and a half spreads of the controller's, the controller
   takes over at that very step. It keeps the next whole turn, or up to four after as many failures, and the
   reach shrinks sixteenfold.
"""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from deep_hpmd.config.schema import TakeoverSettings
from deep_hpmd.data.step import IMPORTED, Step
from deep_hpmd.data.window import Window
from deep_hpmd.envs.spaces.codec import Codec

WHOLE = 2.0  # half-ranges: a reach that bounds nothing
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over any run of steps


@dataclass
class _Turn:
    steps: int = 0
    span: int = 0  # with the steps that terminations cut off, which pay 0
    paid: float = 0.0
    handed: int = 0  # steps that were the controller's
    before: Step | None = None


class Takeover:
    """Real steps go in turns, each scored by its mean reward. The controller's own set the standard.

    The policy's action may be `reach` from the controller's. That grows after a turn which met the standard.
    Once the policy has fallen too far behind (Page's CUSUM test), the controller takes the rest of the turn,
    and a whole one more for each such failure. Those renew the standard.
    """

    def __init__(self, codec: Codec, settings: TakeoverSettings, steps: Iterable[Step]) -> None:
        self.codec, self.settings = codec, settings
        self.lent, self.reach, self.debt = True, 0.0, 0.0
        self._turns: dict[int, _Turn] = defaultdict(_Turn)  # of each copy
        self._standard: deque[_Turn] = deque(maxlen=settings.remembered)
        self._best, self._moved, self._moves, self._steps = -math.inf, 0.0, 0, 0
        self._failures = self._waits = 0  # since the reach was whole; and the turns that the controller keeps
        self._par = self._limit = self._span = 0.0
        for step in steps:
            if step.copy != IMPORTED:
                self.note(step)

    def bounded(self, window: Window, row: Tensor, own: Tensor, controller: Tensor) -> Tensor:
        """The learner's action [1, ...] at `row` that is nearest to the policy's `own`.

        A choice cannot be near another, so the policy makes that share of them.
        """
        spec, past = window.spec, window.past_of(row)
        action = (own if self._steps * _GOLDEN % 1 < self.reach else controller).to(own).clone()
        if spec.numbers:
            wanted, usual = (window.applied(past, x.to(row)) for x in (own, controller))
            near = window.allowed(row, wanted.clamp(usual - self.reach, usual + self.reach))
            action[:, spec.options :] = near[:, spec.options :]
        return action

    def note(self, step: Step) -> None:
        settings, turn = self.settings, self._turns[step.copy]
        self._best, self._steps = max(self._best, step.reward), self._steps + 1
        if step.handed and turn.before and turn.before.handed and not turn.before.last:
            now, before = (self.codec.scaled(x.action) for x in (step, turn.before))
            self._moved += np.abs(now - before).mean() if self.codec.spec.numbers else np.any(now != before)
            self._moves += 1
        turn.steps, turn.paid, turn.before = turn.steps + 1, turn.paid + step.reward, step
        turn.span = settings.longest if step.terminated else turn.steps
        turn.handed += step.handed or self.lent
        if step.last or turn.steps >= settings.longest:
            self._close(self._turns.pop(step.copy))
        elif not self.lent:  # it may be lost already, however well the rest goes
            span = max(self._span, turn.span)
            if self._owed((turn.paid + self._best * (span - turn.span)) / span) > self._limit:
                self._hand_back()

    def notes(self) -> list[str]:
        """The saved policy acts alone, which real steps may not have tried."""
        if not self.lent and self.reach >= (WHOLE if self.codec.spec.numbers else 1):
            return []
        return [
            "The policy has not taken over from the controller yet, and alone it may do worse. "
            "Train further before you use it alone."
        ]

    def _close(self, turn: _Turn) -> None:
        if turn.handed == turn.steps:
            self._standard.append(turn)
            self._set_standard()
            self._waits -= 1
            self.lent = self._waits > 0
        elif self.lent:
            return
        elif (debt := self._owed(turn.paid / turn.span)) > self._limit:
            self._hand_back()
        else:
            self.debt, self.reach = debt, min(self.reach * (1 if debt else self.settings.growth), WHOLE)
            self._failures *= bool(debt) or self.reach < WHOLE

    def _owed(self, score: float) -> float:
        return max(self.debt + self._par - score, 0.0)

    def _hand_back(self) -> None:
        self.lent, self.debt, self.reach = True, 0.0, self.reach / self.settings.growth**2
        self._waits = self._failures = min(self._failures + 1, self.settings.longest_wait)

    def _set_standard(self) -> None:
        """By medians, so that one upset or wild reading does not lower it."""
        settings, scores = self.settings, [x.paid / x.span for x in self._standard]
        usual = statistics.median(scores)
        error = self._best - usual
        deviations = [abs(x - usual) for x in scores if x != usual] + [settings.doubt * error / 1.5]
        spread = 1.5 * statistics.median(deviations)
        self._par = usual - settings.slack * error - spread / len(scores) ** 0.5
        self._limit, self._span = (
            settings.threshold * spread,
            statistics.median(x.span for x in self._standard),
        )
        first = settings.first_reach * max(self._moved / max(self._moves, 1), 1e-6)
        self.reach = max(self.reach, first / settings.growth if self._failures else first)
