"""The loop's first line: how long and how fast a model is fitted, and a model that fits itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch

from deep_hpmd.data.replay import Replay
from deep_hpmd.hpmd.protocols import Model

FIRST = 4  # times the usual updates in a model's first fit, at least
MOST_UPDATES = 5000
AVERAGED_UPDATES = 50  # behind the weights that a model predicts with
WEIGHT_DECAY = 0.1


def first_updates(updates: int, steps: int) -> int:
    """For the first fit, which may meet many steps at once."""
    return max(FIRST * updates, min(steps // 8, MOST_UPDATES))


def model_pace(steps: int) -> float:
    """The factor on a model's rate after so many real steps.

    A rate that fits the first steps quickly would in the end throw a well-fitted model far off, for good.
    """
    return min(max(5000 / steps, 0.1), 1.0) ** 0.5


class SelfFitting(Model, ABC):
    @abstractmethod
    def fit(self, replay: Replay, generator: torch.Generator) -> dict[str, float]:
        """Returns metrics."""


@dataclass
class Refit:
    model: SelfFitting
    replay: Replay

    saved = ("model",)

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        return self.model.fit(self.replay, generator)
