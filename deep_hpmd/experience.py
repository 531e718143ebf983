"""The online methods' first step: act with pi_k for a while, and refit the model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.envs.collector import Collector
from deep_hpmd.envs.copies import Copies
from deep_hpmd.lookahead.base import Lookahead
from deep_hpmd.policies.base import Policy


@dataclass
class Search:
    """Acting with search: of some actions drawn from pi_k, the one with the highest Q_h."""

    encode: Callable[[Tensor, Tensor | None], Tensor]
    lookahead: Lookahead
    candidates: int

    def __call__(
        self, observations: Tensor, legal: Tensor | None, drawn: Tensor, generator: torch.Generator
    ) -> Tensor:
        """[B, ...] from the drawn actions [B * candidates, ...]."""
        states = self.encode(observations, legal).repeat_interleave(self.candidates, 0)
        best = self.lookahead(states, drawn, generator).deep.view(-1, self.candidates).argmax(-1)
        return drawn[best + torch.arange(0, len(drawn), self.candidates, device=best.device)]


@dataclass
class Experience:
    collector: Collector | Copies
    policy: Policy
    budget: int
    warmup: int
    steps: int
    explore: float
    search: Search | None = None

    saved = ("collector",)

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        update, family = self.policy.update, self.policy.update.family
        search = self.search if self.policy.iteration else None  # before that, the model has seen nothing

        @torch.inference_mode()
        def act(observations: Tensor, legal: Tensor | None) -> Tensor:
            pi = self.policy(observations, legal)
            if search is None:
                actions = family.sample(pi, generator)
            else:
                drawn = family.sample(pi.repeat_interleave(search.candidates, 0), generator)
                actions = search(observations, legal, drawn, generator)
            if self.explore:
                exploring = torch.rand(len(pi), generator=generator, device=pi.device) < self.explore
                if exploring.any():
                    actions[exploring] = family.sample(update.initial(observations, legal), generator)[
                        exploring
                    ]
            return actions

        done = self.collector.steps
        returns = self.collector.gather(act, min(max(self.steps, self.warmup - done), self.budget - done))
        return {"train/return": sum(returns) / len(returns)} if returns else {}


@dataclass
class Refit:
    """For a model that fits itself to replay."""

    model: Any
    replay: Replay

    saved = ("model",)

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        return self.model.fit(self.replay, generator)
