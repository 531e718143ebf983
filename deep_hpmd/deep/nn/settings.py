"""The settings that every network's optimiser has."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OptimiserSettings:
    rate: float = 5e-3
    weight_decay: float = 0.0
    widest_rotated: int = 300  # inputs of a layer; rotating a wider one costs more time than it saves
    basis_updates: int = 40  # between eigendecompositions, after the first few
