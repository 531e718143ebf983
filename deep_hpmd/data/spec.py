"""What the parts know about a task: the layout of its observations and actions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

MOST_HOT = 2048  # values of a category, past which it is embedded
BASE = 64  # the most values of one of its digits
SIDE = 48  # the most pixels along an image that networks read
WIDE = 1024  # quantities, past which they are reduced to a code, as an image is


@dataclass(frozen=True)
class Spec:
    """An observation is one row of D numbers: the image if there is one, then the other columns.

    A discrete action is an index from 0. A continuous action is a vector in [-1, 1], and a factored one is
    such a vector that begins with its `choices`, one-hot.
    """

    categories: tuple[int, ...]  # for each other column: n if it holds an index below n, 0 if a quantity
    low: tuple[float, ...]  # bounds of the other columns, infinite where the space gives none
    high: tuple[float, ...]
    actions: int  # how many discrete actions, or entries in a vector
    continuous: bool = False  # whether an action is a vector
    masked: bool = False  # whether the environment says which actions are legal
    image: tuple[int, int, int] | None = None  # channels, height, width
    countable: bool = False  # whether every column holds whole numbers, so that observations recur
    fits_bytes: bool = False  # whether every column holds whole numbers from 0 to 255
    binary: bool = False  # whether every column holds 0 or 1
    # If the observation holds the mask: for each action, the columns that must all be nonzero.
    mask_columns: tuple[tuple[int, ...], ...] = ()
    choices: tuple[int, ...] = ()  # the options in each choice of a factored action
    byte_channels: tuple[bool, ...] = ()  # for each channel, whether it holds whole numbers from 0 to 255
    embedded: bool = False  # whether large categories are read digit by digit
    keypoints: bool = False  # whether an image is shrunk, and networks also read where its features are
    history: int = 1  # the steps in a row, as `Window` lays them out
    marks: tuple[int, ...] = ()  # the places among the quantities that only tell a step from none
    costs: bool = True  # whether the journal has a column for them
    past: int = 0  # the last columns, which hold the earlier ones

    @property
    def options(self) -> int:
        """The discrete actions, or the entries of a vector that stand for choices."""
        return sum(self.choices) if self.continuous else self.actions

    @property
    def numbers(self) -> int:
        """The entries of an action that are continuous."""
        return self.actions - self.options

    def vectors(self, actions: Tensor) -> Tensor:
        """Actions [..., A] as a network reads them."""
        return actions if self.continuous else functional.one_hot(actions, self.actions).float()

    def digits_of(self, values: int) -> list[int]:
        """The sizes of a category's digits, lowest first.

        Each digit's value has its own weights, and a first layer adds them up: a compositional embedding (Shi
        et al., 2020). A table with a row for each value would make every stored critic that large.
        """
        if values <= MOST_HOT or not self.embedded:
            return [values] if values else []
        count = math.ceil(math.log(values, BASE))
        return [next(base for base in range(2, BASE + 2) if base**count >= values)] * count

    @property
    def digits(self) -> list[int]:
        """The sizes of all one-hot groups."""
        return [size for n in self.categories if n for size in self.digits_of(n)]

    @property
    def quantities(self) -> list[int]:
        """Their places among the other columns."""
        return [i for i, n in enumerate(self.categories) if not n]

    @property
    def shrink(self) -> int:
        """The side of the squares of pixels that networks read as one."""
        if not (self.image and self.keypoints):
            return 1
        return min(math.ceil(max(self.image[1:]) / SIDE), *self.image[1:])

    @property
    def wide(self) -> bool:
        return self.categories.count(0) - self.past > WIDE

    @property
    def has_latent_code(self) -> bool:
        """Whether a model reduces observations to a code, and so cannot give them back."""
        return bool(self.image) or self.wide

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
        return self.pixels + self.categories.count(0) + sum(self.digits)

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


class OneHot:
    """From observation rows [B, D] to their categories [B, H], and back."""

    def __init__(self, spec: Spec, device: torch.device | None = None) -> None:
        groups = [
            (spec.pixels + column, size**place, size, n - 1)
            for column, n in enumerate(spec.categories)
            for place, size in enumerate(spec.digits_of(n))
        ]
        table = torch.tensor(groups, dtype=torch.long, device=device).view(-1, 4)
        self.columns, self._places, self._sizes, self._most = table.T.contiguous()
        self._starts, self._split = self._sizes.cumsum(0) - self._sizes, spec.embedded
        self.sizes, self.width = spec.digits, sum(spec.digits)

    def __call__(self, rows: Tensor) -> Tensor:
        hot = rows.new_zeros(len(rows), self.width, dtype=torch.float32)
        if not self.width:
            return hot
        values = rows[:, self.columns].long()
        if self._split:
            values = values // self._places.to(rows.device) % self._sizes.to(rows.device)
        return hot.scatter_(1, values + self._starts.to(rows.device), 1)

    def fill(self, rows: Tensor, hot: Tensor) -> None:
        """Set the categories of rows [B, D] from hot [B, H]."""
        if self.width:
            values = torch.stack([part.argmax(-1) for part in hot.split(self.sizes, -1)], -1) * self._places
            rows.index_fill_(1, self.columns, 0).index_add_(1, self.columns, values.to(rows))
            rows[:, self.columns] = rows[:, self.columns].minimum(self._most)
