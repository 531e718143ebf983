"""What the parts know about a task: the layout of its observations and actions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Spec:
    """An observation is one row of D numbers: the image if there is one, then the other columns.

    A discrete action is an index from 0. A continuous action is a vector in [-1, 1].
    """

    categories: tuple[int, ...]  # for each other column: n if it holds an index below n, 0 if a quantity
    low: tuple[float, ...]  # bounds of the other columns, infinite where the space gives none
    high: tuple[float, ...]
    actions: int  # how many discrete actions, or dimensions of a continuous one
    continuous: bool = False
    masked: bool = False  # whether the environment says which actions are legal
    image: tuple[int, int, int] | None = None  # channels, height, width
    countable: bool = False  # whether every column holds whole numbers, so that observations recur
    fits_bytes: bool = False  # whether every column holds whole numbers from 0 to 255
    binary: bool = False  # whether every column holds 0 or 1
    # If the observation holds the mask: for each action, the columns that must all be nonzero.
    mask_columns: tuple[tuple[int, ...], ...] = ()

    def legal_in(self, rows: Tensor) -> Tensor:
        """The legal actions [B, A] that rows [B, D] show. Where none is, as at an episode's end, all are."""
        legal = (rows[:, torch.tensor(self.mask_columns, device=rows.device)] != 0).all(-1)
        return legal | ~legal.any(-1, keepdim=True)

    @property
    def pixels(self) -> int:
        return math.prod(self.image) if self.image else 0

    @property
    def width(self) -> int:
        return self.pixels + len(self.categories)

    @property
    def inputs(self) -> int:
        """The numbers that a network reads, with categories one-hot."""
        return self.pixels + sum(n or 1 for n in self.categories)

    @property
    def board(self) -> bool:
        """Whether an observation is an image of zeros and ones, and nothing else."""
        return bool(self.image) and self.binary and not self.categories and not self.masked

    @property
    def as_bytes(self) -> bool:
        """Whether observations are stored as bytes."""
        return bool(self.image) and self.fits_bytes

    @property
    def dtype(self) -> torch.dtype:
        """float64 keeps small changes in a column with a large offset; images would only pay for it."""
        return torch.float32 if self.image else torch.float64
