"""The latest real steps, as tensors that the loop draws from. It is filled from the journal, never saved."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.frames import Frames
from deep_hpmd.data.settings import ReplaySettings
from deep_hpmd.data.spec import Spec
from deep_hpmd.data.step import FIELD_NAMES, RELABELLED, SIGNALS, Step
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.pairs import States

MAX_REPLAY_BYTES = 16 * 2**30


class Replay:
    """`steps` has the latest `capacity`, as tensors. Step number t is in row t % capacity.

    Rows from `size` on hold garbage. A step that the next row does not follow from is marked as truncated.
    """

    def __init__(self, spec: Spec, settings: ReplaySettings, device: torch.device | str) -> None:
        self.spec, self.settings, self.device = spec, settings, torch.device(device)
        self.capacity = capacity = settings.capacity
        self.added = self.real = 0  # all steps so far, and those that are not relabelled
        self._episode = (0, -1)  # the latest step's copy and episode
        self.time_limit: int | None = None  # the length of the longest episode that was truncated
        self.ends = 0  # steps that terminated
        self.skipped = 0  # steps of the journal before the first that was added
        self.stale = 0  # of the added steps, those from before the plant last changed
        latest: dict[bytes, bytes] = {}
        frames = [Frames(spec, self.device, latest) for _ in range(2)] if spec.image else None
        observed = frames[0].row_bytes // spec.history if frames else 2 * spec.width * spec.dtype.itemsize
        size = capacity * (observed + 4 * spec.actions * (spec.continuous or spec.masked))
        too_large = f"Replay would take {size / 2**30:,.1f} GiB, above {{}}."
        if size + 30 * capacity > MAX_REPLAY_BYTES:
            most = MAX_REPLAY_BYTES // (size // capacity + 30)
            limit = too_large.format(f"the limit of {MAX_REPLAY_BYTES // 2**30} GiB")
            raise UserError(f"{limit} It fits with replay.capacity={most}, less any given steps.")

        def column(dtype: torch.dtype, *shape: int) -> Tensor:
            try:  # the pages of an empty tensor take no memory until they are written
                return torch.empty(capacity, *shape, dtype=dtype, device=device)
            except RuntimeError as error:
                raise UserError(
                    too_large.format(f"what {device} can hold") + " Lower replay.capacity."
                ) from error

        self.steps = Step(
            observation=frames[0] if frames else column(spec.dtype, spec.width),
            legal=column(torch.bool, spec.actions) if spec.masked else None,
            action=column(torch.float32, spec.actions) if spec.continuous else column(torch.int64),
            next_observation=frames[1] if frames else column(spec.dtype, spec.width),
            next_legal=column(torch.bool, spec.actions) if spec.masked else None,
            terminated=column(torch.bool),
            truncated=column(torch.bool),
            handed=column(torch.bool),
            episode=column(torch.int64),
            copy=column(torch.int32),
            **{name: column(torch.float64) for name in SIGNALS},
        )
        self._columns = {name: x for name in FIELD_NAMES if (x := getattr(self.steps, name)) is not None}
        # Writing one row is ten times quicker through NumPy.
        self._views = {
            name: x if isinstance(x, Frames) else x.numpy()
            for name, x in self._columns.items()
            if isinstance(x, Frames) or x.is_cpu
        }

    @property
    def size(self) -> int:
        return min(self.added, self.capacity)

    @property
    def has_ends(self) -> bool:
        return self.ends > 0

    def add(self, step: Step) -> None:
        """Copy in one step, with the learner's rows and action."""
        if self._episode != (step.copy, step.episode):
            self._episode = step.copy, step.episode
            self.end_episode()
        row = self.added % self.capacity
        for name, column in self._columns.items():
            if name in self._views:
                self._views[name][row] = getattr(step, name)
            else:
                column[row] = torch.as_tensor(getattr(step, name), dtype=column.dtype)
        self.added += 1
        self.real += step.copy != RELABELLED
        self.ends += bool(step.terminated)

    def at(self, rows: Tensor) -> States:
        """Where the steps in rows [B] began. The rows stand in for a model's states."""
        steps = self.steps
        legal = None if steps.legal is None else steps.legal[rows]
        return States(rows, steps.observation[rows].to(self.spec.dtype), legal)

    def subset(self, rows: Tensor) -> "Replay":
        """A full replay of the steps in rows [n], with no image."""
        part = Replay(self.spec, replace(self.settings, capacity=len(rows)), self.device)
        for name, column in part._columns.items():
            column.copy_(self._columns[name][rows])
        part.steps.truncated[:-1] |= rows.diff() != 1
        part.added = part.real = len(rows)
        return part

    def end_episode(self) -> None:
        """The next step will not follow from the latest."""
        if self.added:
            self.steps.truncated[(self.added - 1) % self.capacity] = True

    def rows(self, numbers: list[int]) -> Tensor:
        """Of the steps with those numbers that are still held."""
        held = [number % self.capacity for number in numbers if number >= self.added - self.size]
        return torch.tensor(held, dtype=torch.long, device=self.device)

    def set_terminated(self, numbers: list[int], terminated: bool) -> None:
        """For steps that end their episodes either way."""
        rows = self.rows(numbers)
        self.ends += terminated * len(rows) - int(self.steps.terminated[rows].sum())
        self.steps.terminated[rows], self.steps.truncated[rows] = terminated, not terminated

    def places(self, rows: Tensor) -> Tensor:
        """Where in the journal the steps in rows [n] are, counted in steps."""
        return self.skipped + self.added - 1 - (self.added - 1 - rows) % self.capacity

    def sample(self, n: int, generator: torch.Generator, recency: float | None = None) -> Tensor:
        """Rows [n], with replacement. An age, as a share of replay, is a uniform draw to the `recency`."""
        draws = torch.rand(n, generator=generator, device=self.device, dtype=torch.float64)
        ages = draws ** (recency or self.settings.recency) * self.size
        if fresh := (self.added - self.stale) * (self.added - self.stale < self.size):
            ages *= fresh / self.size + self._stale_weight() * (1 - fresh / self.size)
            ages = ages.where(ages < fresh, fresh + (ages - fresh) / self._stale_weight())
        return (self.added - 1 - ages.long().clamp(max=self.size - 1)) % self.capacity

    def weights(self, rows: Tensor) -> Tensor:
        """Of the steps in rows [n]: 1, or less for those from before the plant last changed."""
        stale = self.places(rows) - self.skipped < self.stale
        return 1 + stale.double() * (self._stale_weight() - 1)

    def _stale_weight(self) -> float:
        fresh, settings = self.added - self.stale, self.settings
        share = min(settings.stale_steps / max(self.size - fresh, 1), 1)
        return max(share * math.exp(-fresh / settings.stale_life), 1e-12)

    def newest(self, n: int) -> Tensor:
        """The rows of the latest min(n, size) steps, oldest first."""
        return torch.arange(self.added - min(n, self.size), self.added, device=self.device) % self.capacity

    def is_real(self, rows: Tensor) -> Tensor:
        return self.steps.copy[rows] != RELABELLED

    def ages(self, rows: Tensor) -> Tensor:
        """For rows [N] that follow each other: how many of those before each are of its episode."""
        places = torch.arange(len(rows), device=self.device)
        begins = functional.pad(self.steps.last[rows[:-1]], (1, 0), value=True)
        return places - (places * begins).cummax(0).values

    def since(self, real: int) -> Tensor:
        """The rows from the real step of that number on, oldest first."""
        rows = self.newest(self.size)
        counts = self.is_real(rows).cumsum(0)
        return rows[counts[-1:] - counts < self.real - real]

    def sample_starts(self, n: int, generator: torch.Generator) -> Tensor:
        """Rows [n] from the opening steps of real episodes."""
        rows = self.newest(self.size)
        rows = rows[real] if (real := self.is_real(rows)).any() else rows
        starts = (self.ages(rows) == 0).nonzero()[:, 0]
        draws = torch.randint(2**62, (2, n), generator=generator, device=self.device)
        places = starts[draws[0] % len(starts)] + draws[1] % self.settings.opening
        if self.spec.marks:  # the first action is then free, and unlike any other
            places[::2] = starts[draws[0, ::2] % len(starts)]
        return rows[places.clamp(max=len(rows) - 1)]

    def sample_with_rare(
        self, kinds: Tensor, count: int, batch: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Batches of rows [count, batch], and weights for them that undo the extra draws of rare steps.

        `kinds` [size] sorts the rows, and a share of the draws treats all kinds alike. An end or a rare
        reward decides values, and would otherwise be missing from most batches.
        """
        ages = ((self.added - 1 - torch.arange(self.size, device=self.device)) % self.capacity).double()
        # Old steps are as true as new ones, so a model leans less to the new than the states of a search do.
        power = 1 / math.sqrt(self.settings.recency)
        usual = ((ages + 1) / self.size) ** power - (ages / self.size) ** power
        if self.stale:
            usual *= self.weights(torch.arange(self.size, device=self.device))
            usual /= usual.sum()
        members = kinds.bincount()
        chances = usual.lerp(
            1 / (members[kinds] * members.count_nonzero()).double(), self.settings.rare_share
        )
        points = torch.rand(count, batch, generator=generator, device=self.device, dtype=torch.float64)
        rows = torch.searchsorted(chances.cumsum(0), points).clamp(max=self.size - 1)
        return rows, (usual / chances)[rows].float()

    def preceding(self, length: int) -> tuple[Tensor, Tensor]:
        """For each step, the rows [length, size] of it and those before, and which are in its episode."""
        places = (
            torch.arange(self.size, device=self.device) - torch.arange(length, device=self.device)[:, None]
        )
        rows = self.newest(self.size)[places.clamp(min=0)]
        breaks = (places < 0) | self.steps.last[rows]
        breaks[0] = False
        return rows, breaks.cumsum(0) == 0

    def sequences(self, first: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """Rows [length, n] of the steps from rows `first` [n], and which [length, n] are in their episode."""
        rows = (first + torch.arange(length, device=self.device)[:, None]) % self.size
        ends = (self.steps.last[rows] | (rows == (self.added - 1) % self.capacity)).long()
        return rows, ends.cumsum(0) == ends
