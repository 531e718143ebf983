"""Whether some laws beat the given behaviour, in all the models that real steps allow."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.feedback.loops import Layout
from deep_hpmd.feedback.model import ChangeModel
from deep_hpmd.feedback.playback import observed, play, stretches
from deep_hpmd.hpmd.protocols import Record


@dataclass
class Trial:
    """A law may travel more than the behaviour only as far as it saves error. And it must not be much worse
    at low or high actions, nor if the plant's gain or dead time changes."""

    model: ChangeModel
    replay: Replay
    move_penalty: Tensor | None  # [A], for a half-range. It takes the place of the bound on travel.

    def __call__(self, laws: Tensor, initial: Record, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """For laws [L, d, A]: a bound [L] on their cost over pi_0's, and how far they break a condition."""
        model, layout, settings = self.model, self.model.layout, self.model.settings
        newest = self.replay.newest(settings.most_steps)
        rows, inside = stretches(self.replay, newest, settings.stretch, settings.stretches, generator)
        real, drawn = observed(layout, self.replay, rows), model.posterior.draws(settings.draws, generator)
        changed = _changed(layout, model.mean, settings.gain_margin)
        explaining = torch.cat([model.mean.expand(len(changed), -1, -1), model.local, drawn])
        models, upsets = (
            torch.cat([changed, model.local, drawn]),
            real.changes - real.pairs @ explaining[:, None],
        )
        played = play(layout, torch.cat([initial["law"][None], laws]), models, upsets, real, inside)
        costs, travel = (x.sum(2) + 1e-300 for x in played)
        costs = costs if self.move_penalty is None else costs + travel @ self.move_penalty
        ratios, possible = (costs[:, 1:] / costs[:, :1]).clamp(1e-6, 1e6).tensor_split([-len(drawn)])
        excess = (ratios[1:].amax(0) / settings.harm).log().relu()
        if self.move_penalty is None:
            allowed = (settings.earned / ratios[0]).clamp(min=1).minimum(initial["travel"])
            moved = travel[: len(changed)].sum(-1)  # a law that would ring shows here before it errs more
            moved = moved[:, 1:] / (moved[:, :1] * allowed)
            excess += moved[0].maximum(moved.amax(0) / settings.ringing).log().relu()
        return possible.mean(0) + 2 * possible.std(0), excess


def _changed(layout: Layout, weights: Tensor, margin: float) -> Tensor:
    """The model [A + d, Q] as it is, with more gain, with less, and with half a step more of dead time."""
    moves, changed = layout.entries(True, False, False), weights.repeat(4, 1, 1)
    changed[1, moves], changed[2, moves] = weights[moves] * margin, weights[moves] / margin
    delayed = weights[moves] / 2
    delayed[-layout.actions :] = 0  # the oldest move has no place to go
    changed[3, moves] += delayed.roll(layout.actions, 0) - delayed
    return changed
