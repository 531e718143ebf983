"""Observations with an image, in a replay that keeps each frame once."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.data.spec import Spec


class Frames:
    """A column of rows [capacity, D], held on the host as one `bytes` for each channel.

    A channel that the row written just before also had is the same object, whether that row is in this
    column or in one that shares `latest`. So a step's next observation, the next step's observation, and a
    stack of frames around them cost one frame.
    """

    def __init__(self, spec: Spec, device: torch.device, latest: dict[bytes, bytes]) -> None:
        self.device, self._latest, self._rows = device, latest, dict[int, tuple[bytes, ...]]()
        kinds = [np.uint8 if small else np.float32 for small in (*spec.byte_channels, spec.fits_bytes)]
        ends = [*range(0, spec.pixels + 1, spec.pixels // len(spec.byte_channels)), spec.width]
        pieces = zip(kinds, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        self._pieces = [(kind, place) for kind, place in pieces if place.stop > place.start]
        self.row_bytes = sum(kind().itemsize * (place.stop - place.start) for kind, place in self._pieces)
        runs = itertools.groupby(range(len(self._pieces)), kinds.__getitem__)
        self._runs = [(kind, slice(found[0], found[-1] + 1)) for kind, run in runs if (found := list(run))]

    def __setitem__(self, row: int, observation: Any) -> None:
        pieces = (np.asarray(observation[place], kind).tobytes() for kind, place in self._pieces)
        self._rows[row] = kept = tuple(self._latest.setdefault(piece, piece) for piece in pieces)
        self._latest.clear()
        self._latest.update(zip(kept, kept, strict=True))

    def __getitem__(self, rows: Tensor) -> Tensor:
        """[..., D] for rows [...]: bytes if all columns are, and else float32."""
        held = [self._rows[row] for row in rows.flatten().tolist()]
        parts = []
        for kind, run in self._runs:
            joined = bytearray().join([piece for pieces in held for piece in pieces[run]])
            parts.append(torch.from_numpy(np.frombuffer(joined, kind)).view(*rows.shape, -1).to(self.device))
        return torch.cat(parts, -1) if parts[1:] else parts[0]
