"""The online methods' first step: act with pi_k for a while."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.envs.collector import Collector
from deep_hpmd.policies.base import Policy
from deep_hpmd.replay import Replay


@dataclass
class Experience:
    replay: Replay
    collector: Collector
    policy: Policy
    budget: int
    warmup: int
    steps: int
    explore: float

    saved = ("replay", "collector")

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        update = self.policy.update

        def act(observation: Tensor, legal: Tensor | None) -> Tensor:
            blind = (
                self.explore and torch.rand((), generator=generator, device=generator.device) < self.explore
            )
            return update.family.sample(
                (update.initial if blind else self.policy)(observation, legal), generator
            )

        done = self.collector.steps
        returns = self.collector.gather(act, min(max(self.steps, self.warmup - done), self.budget - done))
        return {"train/return": sum(returns) / len(returns)} if returns else {}
