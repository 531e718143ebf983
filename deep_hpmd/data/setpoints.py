"""Quantities that are to follow others."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Setpoints:
    """Columns [K] of an observation's row."""

    readings: list[int]
    wanted: list[int]

    def reward(self, following: np.ndarray) -> np.ndarray:
        """Minus the sum of the absolute errors [...], in the rows [..., D] that steps have led to."""
        return -np.abs(following[..., self.readings].astype(float) - following[..., self.wanted]).sum(-1)
