"""`replay.candidates`: acting with search."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.hpmd.factored import Family
from deep_hpmd.hpmd.protocols import Lookahead


@dataclass
class BestCandidate:
    """Of some actions drawn from pi_k, the one with the highest Q_h."""

    encode: Callable[[Tensor, Tensor | None], Tensor]
    lookahead: Lookahead
    family: Family
    candidates: int

    def __call__(
        self, observations: Tensor, legal: Tensor | None, pi: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Actions [B, ...] for observations [B, D], at which pi_k is `pi` [B, width]."""
        drawn = self.family.sample(pi.repeat_interleave(self.candidates, 0), generator)
        states = self.encode(observations, legal).repeat_interleave(self.candidates, 0)
        q = self.lookahead(states, drawn, generator).deep.view(-1, self.candidates)
        best = q.argmax(-1)
        return drawn[best + torch.arange(0, len(drawn), self.candidates, device=best.device)]
