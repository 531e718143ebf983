"""What the loop and the policies ask of a critic."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from deep_hpmd.samplers.base import Pairs

Theta = dict[str, Tensor]  # all that is needed to evaluate one fit, for ever


class Critic(Protocol):
    def fit(self, pairs: Pairs, targets: Tensor, generator: torch.Generator) -> Theta:
        """Regress targets [B, K]. Theta includes `span`, the most that scores differ within a state."""

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        """Q_h at the pairs [B, K], in the reward's own units."""

    def scores(self, thetas: Sequence[Theta], mix: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        """A function from observations [B, D] to float64 scores [M, B, width], as `Update` takes them.

        With mix [M], it gives their weighted sum [1, B, width].
        """


def stacked(thetas: Sequence[Theta]) -> Theta:
    return {name: torch.stack([theta[name] for theta in thetas]) for name in thetas[0]}


def mixed(scores: Tensor, mix: Tensor | None) -> Tensor:
    return scores if mix is None else (mix[:, None, None] * scores).sum(0, keepdim=True)


def span(q: Tensor) -> Tensor:
    """The largest difference within a row of q [B, A]."""
    return (q.amax(-1) - q.amin(-1)).max()
