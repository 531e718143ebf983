"""The model's error e on steps that it had not been fitted to, and how far that lets the learner rely on it.

A step's error is the root mean square over the variables and the reward. e is the square of a fading mean of
those, over about the newest tenth of the steps. A variable that the model leaves 30% unexplained even on
fitted steps, or a category or flag 2%, is taken for chance, and left out.

Logs and an older run's steps come all at once. So the first 16 fits leave out a tenth of them, and are tested
on those, unless new steps come sooner.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from deep_hpmd.deep.model.settings import TrustSettings


@dataclass
class Trust:
    settings: TrustSettings
    miss: float = 0.0  # a fading mean of each step's root mean square error, which rare jolts move little
    steps: float = 0.0  # behind that mean
    real: int = 0  # steps in all
    reliance: float = 1.0  # the weight of the value from imagined steps, against that from real ones

    saved = ("miss", "steps", "real", "reliance")

    @property
    def error(self) -> float:
        return self.miss**2

    def __call__(self, depth: int) -> float:
        """The weight of a prediction over so many imagined steps.

        What it is weighed against is learned from real steps alone, and is poor itself while those are few.
        """
        rival = self.real / (self.real + self.settings.few_steps)
        return math.exp(-self.settings.distrust * self.error * rival * depth)

    def measure(self, errors: Tensor, real: int) -> None:
        """Take in the squared errors [N] of new steps, when there have been so many `real` ones."""
        if len(errors):
            self.steps = self.steps * math.exp(-len(errors) / self.settings.memory(real)) + len(errors)
            self.miss += (float(errors.sqrt().sum()) - len(errors) * self.miss) / self.steps
            self.real = real

    def follow(self) -> None:
        """Move `reliance` slowly, because a value that had no weight was not fitted, and has to catch up."""
        edge, most = self.settings.negligible, self.settings.reliance_step
        wanted = min(max((self(self.settings.value_depth) - edge) / (1 - 2 * edge), 0.0), 1.0)
        self.reliance = min(max(wanted, self.reliance - most), self.reliance + most)
