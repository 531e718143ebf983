"""What the loop asks of a policy."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from deep_hpmd.core.state import Declared
from deep_hpmd.core.update import Update
from deep_hpmd.critics.base import Theta
from deep_hpmd.samplers.base import Pairs

Record = dict[str, Tensor]  # what iteration k leaves on disk: theta_k, `log_eta`, the policy's own entries


class Policy(Declared, Protocol):
    """pi_k follows from the records alone; `saved` is what else `improve` needs.

    `improve` and `recover` change nothing that `__call__` reads in place, so a shallow copy stays pi_k.
    """

    update: Update
    iteration: int
    memory: int | None  # how many of the latest records it needs; None is all

    def __call__(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        """pi_k at observations [B, D], as float64 parameters [B, width] of `update.family`."""

    def improve(self, theta: Theta, pairs: Pairs, generator: torch.Generator) -> Record:
        """Become pi_k+1. Theta includes `log_eta`."""

    def recover(self, iteration: int, records: Sequence[Record]) -> None:
        """Become pi_iteration, given the latest `memory` records before it."""
