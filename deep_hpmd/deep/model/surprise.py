"""Whether the plant has changed: the model's errors on new steps, beside those that it used to have."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.model.settings import SurpriseSettings

# From rows of replay [N] to the model's errors there [N, V], and which of them may tell of a change.
Missed = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass
class Surprise:
    settings: SurpriseSettings
    usual: float = 0.0  # a fading mean of the errors of new steps
    steps: float = 0.0  # behind it
    ratio: float = 1.0  # of the newest steps' to that
    stale: int = 0  # steps that were added to replay before the last change
    changed: bool = False

    saved = ("usual", "steps", "ratio", "stale", "changed")

    def measure(self, replay: Replay, new: int, missed: Missed, alarms: bool = True) -> None:
        """Before the model is fitted to replay's `new` steps.

        Errors are summed with their signs over a block of steps. Those of noise and of a wild reading then
        cancel, and those of a plant that has changed add up.
        """
        settings, block = self.settings, self.settings.block
        new = min(new, settings.compared, replay.size)
        errors, telling = missed(replay.newest(settings.compared * alarms + new))
        newest = float(errors[-new:].square().mean(1).sqrt().mean())
        self.ratio = newest / self.usual if self.usual else 1.0
        if len(errors) - new >= settings.fewest:
            blocks = (errors * telling).unfold(0, block, 1)
            usual = blocks[:-new].sum(-1).abs().amax(0).clamp(min=self.usual * block**0.5 + 1e-30)
            # A jolt, as of a first contact, is no change however hard it is.
            excess = (blocks[-new:] / usual[:, None]).clamp(-1, 1).sum(-1).abs().amax(1)
            if not self.changed and excess.max() > settings.alarm:
                self.stale, self.changed = replay.added - new + int((excess > 1).int().argmax()), True
        if replay.added - self.stale >= settings.fewest and self.ratio < settings.caught_up:
            self.changed = False
        self.steps = self.steps * math.exp(-new / settings.fewest) + new
        self.usual += (newest - self.usual) * new / self.steps

    def metrics(self, replay: Replay) -> dict[str, float]:
        """It also tells replay, which is not saved, where its stale steps end."""
        replay.stale = self.stale
        return {
            "model/surprise": self.ratio,
            "model/changed": float(self.changed),
        }
