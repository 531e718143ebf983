"""Features psi for a linear critic."""

import itertools
import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from deep_hpmd.errors import MAX_FEATURES, UserError, check_size

# From observations [B, D] and a frame [2, D] to float64 [B, A, d], or to [B, d] that all actions share.
Features = Callable[[Tensor, Tensor], Tensor]

TILINGS = 4


class Space(Protocol):
    """What features must know of an observation's row: its `pixels`, and then its other columns."""

    @property
    def categories(self) -> tuple[int, ...]: ...  # n for a column that holds an index below n, else 0
    @property
    def low(self) -> tuple[float, ...]: ...
    @property
    def high(self) -> tuple[float, ...]: ...
    @property
    def pixels(self) -> int: ...
    @property
    def width(self) -> int: ...
    @property
    def actions(self) -> int: ...


def frame_of(spec: Space, observations: Tensor) -> Tensor:
    """The lower corner and the sides [2, D] of a box: the space's bounds, else three deviations of these."""
    std, mean = torch.std_mean(observations.double(), 0, correction=0)
    low, high = mean - 3 * std, mean + 3 * std
    for column, bounds in enumerate(zip(spec.low, spec.high, strict=True), spec.pixels):
        if bounds[1] - bounds[0] < 1e30:  # the largest float32 is a common stand-in for infinity
            low[column], high[column] = bounds
    return torch.stack([low, torch.where(high > low, high - low, 1)])


def check_count(what: str, count: int, remedy: str) -> None:
    if count > MAX_FEATURES:
        raise UserError(f"{what} would number {count:,}, above the limit of {MAX_FEATURES:,}. {remedy}")


def one_hot(spec: Space) -> Features:
    """One feature for each observation, which makes the critic a table."""
    if spec.pixels or not all(spec.categories):
        raise UserError("features=one_hot needs discrete observations. Use polynomial, fourier or rbf.")
    count = math.prod(spec.categories)
    check_count("One-hot features", count, "Use features=rbf, or method=mcts.")
    strides = [math.prod(spec.categories[:column]) for column in range(spec.width)]

    def psi(observations: Tensor, frame: Tensor) -> Tensor:
        numbers = (observations @ observations.new_tensor(strides)).long()
        return torch.nn.functional.one_hot(numbers, count).double()

    return psi


def from_table(table: Tensor, spec: Space) -> Features:
    """The rows of an array [S, A, d]."""
    if (
        spec.pixels
        or spec.width != 1
        or table.dim() != 3
        or table.shape[:2] != (spec.categories[0], spec.actions)
    ):
        raise UserError(
            f"The feature array has shape {tuple(table.shape)}. Give [states, actions, d] for an environment "
            "with numbered states, or else a function."
        )
    if not table.isfinite().all():
        raise UserError("The feature array holds NaN or infinity. Make every entry finite.")
    check_count("The features", table.shape[2], "Use fewer.")
    return lambda observations, frame: table[observations[:, 0].long()]


def basis(name: str, order: int, spec: Space, coordinates: Tensor | None, device: torch.device) -> Features:
    """`polynomial`, `fourier`, `rbf` or `tiles` on the unit box. States may have coordinates [S, n] in it."""
    axes = spec.width if coordinates is None else coordinates.shape[1]
    count = math.comb(axes + order, order) if name == "polynomial" else (order + 1) ** min(axes, 64)
    count *= TILINGS if name == "tiles" else 1
    check_count(f"{name} features of {axes} inputs", count, "Lower features.order, or use critic=neural.")
    if name == "polynomial":
        factors = torch.tensor(
            list(itertools.combinations_with_replacement(range(axes + 1), order)), device=device
        )
    else:
        grid = torch.tensor(list(itertools.product(range(order + 1), repeat=axes)), device=device).double()

    def psi(observations: Tensor, frame: Tensor) -> Tensor:
        check_size("The features of a batch", len(observations) * count, "Lower features.order.")
        if coordinates is None:
            x = (observations - frame[0]) / frame[1]
        else:
            x = coordinates[observations[:, 0].long()].double()
        if name == "polynomial":
            return torch.cat([x.new_ones(len(x), 1), 2 * x - 1], -1)[:, factors].prod(-1)
        if name == "fourier":
            return torch.cos(math.pi * x @ grid.T)
        if name == "tiles":
            return _tiles(x, order)
        # Normalised, so that they sum to a constant and do not vanish outside the box.
        return (order * x @ grid.T - grid.square().sum(-1) / 2).softmax(-1)

    return psi


def _tiles(x: Tensor, order: int) -> Tensor:
    """Which tile of each tiling holds the points [B, n], one-hot. Tiles are 1 / order wide.

    The tilings are shifted by odd multiples along the axes, so that their corners do not line up.
    """
    axes = torch.arange(x.shape[1], device=x.device)
    shifts = (torch.arange(TILINGS, device=x.device)[:, None] * (2 * axes + 1) % TILINGS + 0.5) / TILINGS
    cells = (order * x.clamp(0, 1)[:, None] + shifts).long()
    numbers = (cells * (order + 1) ** axes).sum(-1)
    return torch.nn.functional.one_hot(numbers, (order + 1) ** len(axes)).flatten(1).double()
