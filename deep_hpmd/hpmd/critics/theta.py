"""Arithmetic on stored fits and their scores, which all critics share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deep_hpmd.hpmd.protocols import Theta


def stacked(thetas: Sequence[Theta]) -> Theta:
    return {name: torch.stack([theta[name] for theta in thetas]) for name in thetas[0]}


def mixed(scores: Tensor, mix: Tensor | None) -> Tensor:
    return scores if mix is None else (mix[:, None, None] * scores).sum(0, keepdim=True)


def span(q: Tensor) -> Tensor:
    """The largest difference within a row of q [B, A]."""
    return (q.amax(-1) - q.amin(-1)).max()
