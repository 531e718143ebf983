"""The earlier steps of a window, in a latent state. They are shifted along exactly, and not predicted."""

import torch
from torch import Tensor

from deep_hpmd.data.window import Window
from deep_hpmd.deep.nn.scaling import LIMIT, Moments, reciprocal


class Past:
    """Every earlier step has the same scale, so that growing older is a plain copy."""

    saved = ("changes", "gains", "ratios")

    def __init__(self, window: Window, width: int, device: torch.device) -> None:
        self.width, self.step, self.marked = width, window.step, window.marked
        self.changes = Moments((len(window.quantities),), device)
        self.gains = torch.zeros(width, dtype=torch.float64, device=device)
        self.ratios = self.changes.mean.float()  # from a quantity's scale to them

    def observe(self, changes: Tensor, gains: Tensor) -> None:
        """From the changes [B, Q] in new steps, and the gains [Q] of the quantities themselves."""
        self.changes.update(changes)
        own = reciprocal(self.changes.mean.hypot(self.changes.std))
        self.ratios = (own * reciprocal(gains)).float()
        self.gains = torch.cat([own, own.new_ones(self.step - len(own))]).repeat(self.width // self.step)

    def encode(self, columns: Tensor) -> Tensor:
        return (columns * self.gains).float().clamp_(-LIMIT, LIMIT)

    def decode(self, past: Tensor) -> Tensor:
        return past * reciprocal(self.gains)

    def push(self, past: Tensor, changes: Tensor, categories: Tensor, actions: Tensor) -> Tensor:
        """[B, width] after a step with changes [B, Q] in the standardised quantities."""
        newest = (changes * self.ratios).clamp(-LIMIT, LIMIT)
        marks = past.new_ones(len(past), self.marked)
        return torch.cat([newest, categories, actions, marks, past[:, : -self.step]], -1) * (self.gains > 0)
