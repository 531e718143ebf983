"""Whether the plant has changed: the model's errors on new steps, beside those that it used to have.

They are summed over 16 steps with their signs, so that noise and one wild reading cancel. A sum three times
the largest of the 1,000 steps before is a change, unless three jolts or fewer make it up. That needs 300
earlier steps. Images, boards and models of your own raise no alarm.

A network also errs at a wall or a contact that it has never met, and a false alarm costs a run its steps. So
the network must have been relied on, and its errors must stay unusual over two thirds of the next 128 steps,
in places that it knows about as well as usual. `surprise` must then still be 1.5 or more.

The older steps then count as 500 in all, and fade by 1 / e over each 1,000 new ones. The model has caught up
after 300 steps, once `surprise` is below 1.5.
"""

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
    patience: int = 0  # steps for which errors must last, if the model may also have met something new
    usual: float = 0.0  # a fading mean of the errors of new steps
    steps: float = 0.0  # behind it
    ratio: float = 1.0  # of the newest steps' to that
    suspected: int = 0  # steps that were added to replay before errors that may yet prove to be a change
    stale: int = 0  # steps that were added to replay before the last change
    changed: bool = False

    saved = ("usual", "steps", "ratio", "suspected", "stale", "changed")

    def measure(self, replay: Replay, new: int, missed: Missed, alarms: bool = True) -> None:
        """Before the model is fitted to replay's `new` steps.

        Errors are summed with their signs over a block of steps. Those of noise and of a wild reading then
        cancel, and those of a plant that has changed add up.
        """
        settings = self.settings
        new = min(new, settings.compared, replay.size)
        since = min(replay.added - self.suspected, settings.compared) if self.suspected else new
        watching = alarms or bool(self.suspected)  # a change itself makes a model look unreliable
        errors, telling = missed(replay.newest(settings.compared * watching + since))
        newest = float(errors[-new:].square().mean(1).sqrt().mean())
        self.ratio = newest / self.usual if self.usual else 1.0
        if len(errors) - since >= settings.fewest and not self.changed:
            self._judge(self._excess(errors * telling, since), replay.added)
        else:
            self.suspected = 0
        if replay.added - self.stale >= settings.fewest and self.ratio < settings.caught_up:
            self.changed = False
        self.steps = self.steps * math.exp(-new / settings.fewest) + new
        self.usual += (newest - self.usual) * new / self.steps

    def _excess(self, errors: Tensor, since: int) -> Tensor:
        """[since]: the sums of errors [N, V] up to each of the newest steps, over the largest before them."""
        blocks = errors.unfold(0, self.settings.block, 1)
        least = max(self.usual * self.settings.block**0.5, self.settings.slight)
        usual = blocks[:-since].sum(-1).abs().amax(0).clamp(min=least)
        # A jolt, as of a first contact, is no change however hard it is.
        return (blocks[-since:] / usual[:, None]).clamp(-1, 1).sum(-1).abs().amax(1)

    def _judge(self, excess: Tensor, added: int) -> None:
        """A model learns a wall that it meets for the first time. Steps that contradict others it cannot."""
        if not self.suspected and excess.max() > self.settings.alarm:
            self.suspected = added - len(excess) + int((excess > 1).int().argmax())
        if self.suspected and added - self.suspected >= self.patience:
            lasting = (excess[self.suspected - added :] > 1).float().mean() > self.settings.lasting
            # A plant that holds still repeats one error, which adds up however small it is.
            if (lasting and self.ratio >= self.settings.caught_up) or not self.patience:
                self.stale, self.changed = self.suspected, True
            self.suspected = 0

    def metrics(self, replay: Replay) -> dict[str, float]:
        """It also tells replay, which is not saved, where its stale steps end."""
        replay.stale = self.stale
        return {
            "model/surprise": self.ratio,
            "model/changed": float(self.changed),
        }
