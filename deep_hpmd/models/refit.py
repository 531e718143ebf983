"""The loop's first line, for a model that needs nothing but replay to learn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch

from deep_hpmd.data.replay import Replay
from deep_hpmd.models.base import Model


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
