"""Which quantities of an observation are mere noise, so that the networks start by ignoring them."""

import torch
from torch import Tensor

from deep_hpmd.deep.model.settings import WorldSettings


class NoiseFilter:
    """The share R^2 of each next quantity that a linear fit on the present ones and the action explains.

    With few steps, a network cannot tell ten columns of noise from the four that matter, and fits them all.
    A physical quantity persists or answers to an action, which shows within dozens of steps. `gains` [Q]
    is set in place: 1 for those, and less for the others.
    """

    def __init__(self, quantities: int, actions: int, gains: Tensor, settings: WorldSettings) -> None:
        self.inputs, self.gains, self.count = quantities + actions, gains, 0
        self.noise_gain = settings.noise_gain
        size = self.inputs + quantities if self.inputs <= settings.most_filtered else 0
        self.mean, self.scatter = gains.new_zeros(size), gains.new_zeros(size, size)

    def update(self, now: Tensor, actions: Tensor, following: Tensor) -> None:
        """From quantities [B, Q], and actions [B, n], or [B] discrete ones that are left out."""
        if not len(self.mean) or not len(self.gains):
            return
        rows = torch.cat([now, *[actions] * (actions.dim() - 1), following], -1).double()
        self.count += len(rows)
        before, self.mean = self.mean, self.mean + (rows - self.mean).sum(0) / self.count
        self.scatter = self.scatter + (rows - before).T @ (rows - self.mean)
        spare = self.count - self.inputs - 1  # degrees of freedom
        if spare < self.inputs:
            return
        sizes = self.scatter.diagonal().clamp(min=1e-300).sqrt()
        correlations, split = self.scatter / sizes / sizes[:, None], self.inputs
        across = correlations[:split, split:]
        fit = torch.linalg.pinv(correlations[:split, :split], rtol=1e-8, hermitian=True) @ across
        # Less what chance explains, and two of its standard deviations.
        explained = (across * fit).sum(0) - (self.inputs + 2 * (2 * self.inputs) ** 0.5) / self.count
        gains = (self.noise_gain + 5 * explained.clamp(min=0)).clamp(max=1)
        self.gains.copy_(gains / gains.max())

    def state_dict(self) -> dict[str, Tensor | int]:
        return {"count": self.count, "mean": self.mean, "scatter": self.scatter, "gains": self.gains}

    def load_state_dict(self, state: dict) -> None:
        self.count = state["count"]
        for name in ("mean", "scatter", "gains"):
            getattr(self, name).copy_(state[name])
