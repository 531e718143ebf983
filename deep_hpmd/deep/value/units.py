"""Values of any size from a network whose outputs are of size 1."""

from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.deep.nn.networks import MLP, Weights
from deep_hpmd.deep.nn.scaling import Moments, reciprocal
from deep_hpmd.deep.nn.trainer import Trainer


class Units:
    """For a head whose first output is a value, and whose others are added to that."""

    saved = ("moments", "units")

    def __init__(self, device: torch.device) -> None:
        self.moments = Moments((), device, forget=0.2)
        self.units = torch.zeros(2, device=device, dtype=torch.float32)  # shift and scale

    def __call__(self, outputs: Tensor) -> Tensor:
        return torch.addcmul(self.units[0], self.units[1], outputs)

    def rescale(
        self, targets: Tensor, trainer: Trainer, head: MLP, first: Callable[[Weights], Tensor]
    ) -> Tensor:
        """Move towards the targets [B], and give them in the new units. `first` has the outputs for some.

        Differences between values are kept (PopArt), and their level jumps to the targets'. Left to gradient
        steps, a change of level spreads over the hidden units and bends the values of unusual states.
        """
        centred = targets - targets.mean()
        self.moments.update(centred * (centred.abs().max() > 1e-5 * targets.mean().abs()))  # or rounding
        scale, self.units = self.units[1], torch.stack([targets.mean(), self.moments.std]).float()
        gain = reciprocal(self.units[1])
        wanted = (centred * gain).float()
        for weights in (trainer.weights, trainer.average):
            weight, bias = (weights[name] for name in head.layers[-1])
            weight.mul_(scale * gain)
            bias.mul_(scale * gain)
            outputs = first(weights)
            bias[:, 0] += (wanted[: len(outputs)] - outputs).mean()
        return wanted
