"""How far the model's predictions of some quantities drift from new steps, at each depth."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay

# From the rows of replay [B] to the quantities [H, B, K] that actions [H, B, ...] lead to from there.
Predict = Callable[[Tensor, Tensor], Tensor]


class Drift:
    """Fading sums of the errors [H, K], in the quantities' own units, and their counts [H, 1].

    Each measurement adds its root mean square. Squares would take twice as long to forget a worse model.
    """

    saved = ("sums", "counts")

    def __init__(self, columns: Tensor, places: Tensor, depth: int, tested: int) -> None:
        """The K quantities are in `columns` of a row, and at `places` of a latent state."""
        self.columns, self.places, self.tested = columns, places, tested
        self.sums = torch.zeros(depth, len(places), dtype=torch.float64, device=places.device)
        self.counts = self.sums.new_zeros(depth, 1)

    @property
    def is_measured(self) -> bool:
        return bool(self.counts[0])

    def errors(self) -> Tensor:
        """[H, K], which never fall with the depth."""
        return (self.sums / self.counts.clamp(min=1e-9)).cummax(0).values

    def measure(self, replay: Replay, new: Tensor, predict: Predict, memory: float) -> None:
        """Along the real actions that led to the steps in rows `new`. `memory` is in steps."""
        depth, steps = len(self.sums), replay.steps
        first = ((new[:, None] - torch.arange(depth, device=new.device)) % replay.size).unique()
        rows, inside = replay.sequences(first[:: len(first) // self.tested + 1], depth)
        real = torch.stack([steps.next_observation[x][:, self.columns] for x in rows])
        counted, kept = (inside & torch.isin(rows, new))[..., None], math.exp(-len(new) / memory)
        squares = (predict(rows[0], steps.action[rows]) - real).square().where(counted, 0)
        self.sums = kept * self.sums + (squares.sum(1) * counted.sum(1)).sqrt()
        self.counts = kept * self.counts + counted.sum(1)
