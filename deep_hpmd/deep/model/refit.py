"""The stage that refits a model which knows how to fit itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch

from deep_hpmd.data.replay import Replay
from deep_hpmd.hpmd.protocols import Model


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
