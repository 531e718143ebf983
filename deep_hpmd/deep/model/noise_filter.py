"""Which quantities of an observation are mere noise, so that the networks start by ignoring them."""

import torch
from torch import Tensor

FAINTEST = 0.1  # the emphasis on noise. It is not 0, as a quantity that is drawn afresh may still matter.
MOST_INPUTS = 300


class NoiseFilter:
    """The share R^2 of each next quantity that a linear fit on the present ones and the action explains.

    With few steps, a network cannot tell ten columns of noise from the four that matter, and fits them all.
    A physical quantity persists or answers to an action, which shows within dozens of steps. `emphasis` [Q]
    is set in place: 1 for those, and less for the others.
    """

    def __init__(self, quantities: int, actions: int, emphasis: Tensor) -> None:
        self.inputs, self.emphasis, self.count = quantities + actions, emphasis, 0
        size = self.inputs + quantities if self.inputs <= MOST_INPUTS else 0
        self.mean, self.scatter = emphasis.new_zeros(size), emphasis.new_zeros(size, size)

    def update(self, now: Tensor, actions: Tensor, following: Tensor) -> None:
        """From quantities [B, Q], and actions [B, n], or [B] discrete ones that are left out."""
        if not len(self.mean) or not len(self.emphasis):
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
        emphasis = (FAINTEST + 5 * explained.clamp(min=0)).clamp(max=1)
        self.emphasis.copy_(emphasis / emphasis.max())

    def state_dict(self) -> dict[str, Tensor | int]:
        return {"count": self.count, "mean": self.mean, "scatter": self.scatter, "emphasis": self.emphasis}

    def load_state_dict(self, state: dict) -> None:
        self.count = state["count"]
        for name in ("mean", "scatter", "emphasis"):
            getattr(self, name).copy_(state[name])
