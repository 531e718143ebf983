"""Least squares beside the dynamics network. Much of a plant is linear, and holds so beyond the data."""

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.deep.model.encoder import Encoder


class LinearPath:
    """The scaled change in each quantity is x W + `share` times the network's output.

    x holds the quantities, the past and the action. `share` is what least squares alone leaves unexplained,
    so the network has little say in a quantity that is linear.
    """

    saved = ("weights", "share")

    def __init__(self, encoder: Encoder, device: torch.device) -> None:
        self.encoder, self.settings = encoder, encoder.settings
        inputs = encoder.quantities + encoder.past.width + encoder.spec.actions
        self.count = encoder.quantities * (inputs <= self.settings.widest_linear)
        self.weights = torch.zeros(inputs + 1, self.count, device=device, dtype=torch.float32)
        self.share = self.weights.new_ones(self.count)

    def __call__(self, states: Tensor, actions: Tensor, outputs: Tensor) -> Tensor:
        """The Gaussian head's outputs [B, 2N], for states [B, L] and action vectors [B, A]."""
        if not self.count:
            return outputs
        own, rest = outputs.tensor_split([self.count], -1)
        linear = torch.addmm(self.weights[-1], self._inputs(states, actions), self.weights[:-1])
        return torch.cat([torch.addcmul(linear.float(), own, self.share), rest], -1)

    def fit(self, states: Tensor, actions: Tensor, outputs: Tensor, changes: Tensor) -> None:
        """To the scaled `changes` [B, N], less what the network added in this path's `outputs` [B, 2N]."""
        inputs = functional.pad(self._inputs(states, actions), (0, 1), value=1)
        changes = changes[:, : self.count]
        network = (outputs[:, : self.count] - inputs @ self.weights) / self.share
        self.share = ridge(inputs, changes)[1].sqrt().clamp(self.settings.least_share, 1)
        self.weights = ridge(inputs, changes - self.share * network)[0]

    def _inputs(self, states: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([states[:, : self.count], self.encoder.past_of(states), actions], -1)


def ridge(inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Weights [I, T] for inputs [B, I] and targets [B, T], and the mean squared errors [T] to expect.

    Each target takes the penalty with the least generalised cross-validation error (Golub et al., 1979).
    """
    x, y = inputs.double(), targets.double()
    spectrum, basis = torch.linalg.eigh(x.T @ x)
    moments, penalties = basis.T @ (x.T @ y), torch.logspace(-4, 4, 9, device=x.device, dtype=x.dtype)
    gains = 1 / (spectrum.clamp(min=0) + penalties[:, None])  # [P, I]
    left = y.square().sum(0) - (gains * (2 - gains * spectrum)) @ moments.square()
    free = (len(x) - gains @ spectrum).clamp(min=1e-3)
    errors, best = (left.clamp(min=0) * len(x) / free[:, None].square()).min(0)
    return (basis @ (gains[best].T * moments)).float(), errors.float()
