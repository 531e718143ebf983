"""Least squares beside the dynamics network. Much of a plant is linear, and holds so beyond the data.

It is fitted only to quantities whose change it explains to 99%. Fitted to the others too, it kept
InvertedDoublePendulum from being learned on five runs of five.
"""

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.deep.model.encoder import Encoder


class LinearPath:
    """The scaled change in each quantity is x W + `share` times the network's output.

    x holds the quantities, the past and the action. W is fitted only for the quantities that least squares
    nearly explains, and the network's share in those is small. Elsewhere the two would pull against each
    other: least squares follows rare jolts, which the network's loss discounts.
    """

    saved = ("weights", "share")

    def __init__(self, encoder: Encoder, device: torch.device) -> None:
        self.settings = encoder.settings
        known = encoder.variables + encoder.past.width
        self.count = encoder.quantities * (known + encoder.spec.actions <= self.settings.widest_linear)
        self.share = torch.ones(2 * encoder.numbers, device=device, dtype=torch.float32)
        # Over all the dynamics' inputs and a constant, to spare slicing them. Most entries stay 0.
        inputs = encoder.width + encoder.spec.actions
        self.weights = self.share.new_zeros(inputs + 1, len(self.share) * bool(self.count))
        read = [*range(self.count), *range(encoder.variables, known), *range(encoder.width, inputs + 1)]
        self._read = torch.tensor(read, device=device)

    def __call__(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """The Gaussian head's outputs [B, 2N], from the network's inputs [B, L + A] and outputs."""
        if not self.count:
            return outputs
        return torch.addmm(
            torch.addcmul(self.weights[-1], outputs, self.share), inputs, self.weights[:-1]
        ).float()

    def fit(self, inputs: Tensor, outputs: Tensor, changes: Tensor) -> None:
        """To the scaled `changes` [B, N], less what the network added in this path's `outputs` [B, 2N]."""
        inputs, count = functional.pad(inputs, (0, 1), value=1), self.count
        network = ((outputs - inputs @ self.weights) / self.share)[:, :count]
        inputs, changes = inputs[:, self._read], changes[:, :count]
        left = ridge(inputs, changes)[1].sqrt() / self.settings.nearly_linear
        self.share[:count] = share = left.clamp(self.settings.least_share, 1)
        fitted = ridge(inputs, changes - share * network)[0]
        self.weights[self._read, :count] = fitted.where(left < 1, self.weights[self._read, :count])


def ridge(inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Weights [I, T] for inputs [B, I] and targets [B, T], and the mean squared errors [T] to expect.

    Each target takes the penalty with the least generalised cross-validation error (Golub et al., 1979).
    """
    x, y = inputs.double(), targets.double()
    if 0 < len(x) < x.shape[1]:  # the weights lie in the span of the rows, and the cost is cubic in its size
        span, reduced = torch.linalg.qr(x.T)
        weights, errors = ridge(reduced.T, y)
        return span.float() @ weights, errors
    spectrum, basis = torch.linalg.eigh(x.T @ x)
    moments, penalties = basis.T @ (x.T @ y), torch.logspace(-4, 4, 9, device=x.device, dtype=x.dtype)
    gains = 1 / (spectrum.clamp(min=0) + penalties[:, None])  # [P, I]
    left = y.square().sum(0) - (gains * (2 - gains * spectrum)) @ moments.square()
    free = (len(x) - gains @ spectrum).clamp(min=1e-3)
    errors, best = (left.clamp(min=0) * len(x) / free[:, None].square()).min(0)
    return (basis @ (gains[best].T * moments)).float(), errors.float()
