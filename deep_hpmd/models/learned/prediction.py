"""MuZero's prediction function: the value and the prior of a state."""

from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.core.distributions import Family
from deep_hpmd.nn.networks import MLP, ObservationNetwork, Trainer
from deep_hpmd.nn.scaling import Inputs, Moments, reciprocal


class Prediction:
    """From latent states [B, latents] to outputs [B, 1 + width]: the value in `units`, then the prior."""

    saved: tuple[str, ...] = ("trainer", "moments", "units")

    def __init__(
        self, family: Family, latents: int, width: int, rate: float, generator: torch.Generator
    ) -> None:
        self.mlp = MLP("prediction", [latents, width, width, 1 + family.width], last=0)
        self._start(family, Trainer("leaf", self.mlp.initial(generator), rate), generator.device)

    def _start(self, family: Family, trainer: Trainer, device: torch.device) -> None:
        self.family, self.trainer = family, trainer
        self.moments = Moments((), device, forget=0.1)
        self.units = torch.zeros(2, device=device)  # shift and scale

    def __call__(self, states: Tensor) -> Tensor:
        return self.mlp(self.trainer.weights, states)

    def observe(self, observations: Tensor) -> None:
        """Latent states need no scaling."""

    def value(self, outputs: Tensor) -> Tensor:
        return torch.addcmul(self.units[0], self.units[1], outputs[..., 0])

    def prior(self, outputs: Tensor, legal: Tensor | None) -> Tensor:
        return self.family.from_outputs(outputs[:, 1:], legal)

    def rescale(self, states: Tensor, targets: Tensor) -> Tensor:
        """Move `units` towards the targets [B] of states [B, ...], and return the targets in them.

        Differences between values are kept (PopArt), and their level jumps to the targets'. Left to gradient
        steps, a change of level spreads over the hidden units and bends the values of unusual states.
        """
        centred = targets - targets.mean()
        self.moments.update(centred)
        scale, self.units = self.units[1], torch.stack([targets.mean(), self.moments.std]).float()
        gain = reciprocal(self.units[1])
        weight, bias = (self.trainer.weights[name][:, 0] for name in self.mlp.layers[-1])
        weight.mul_(scale * gain)
        bias.sub_(self(states)[:, 0].mean())
        return (centred * gain).float()


class ObservedPrediction(Prediction):
    """The same for a simulator, whose states it reads through their observations."""

    saved = (*Prediction.saved, "inputs", "scaling")

    def __init__(
        self,
        family: Family,
        inputs: Inputs,
        observe: Callable[[Tensor], Tensor],
        width: int,
        rate: float,
        generator: torch.Generator,
    ) -> None:
        self.inputs, self.scaling, self.observations = inputs, inputs.scaling(), observe
        self.network = ObservationNetwork("prediction", inputs, [width, width, 1 + family.width], last=0)
        self.mlp = self.network.mlp
        self._start(family, Trainer("leaf", self.network.initial(generator), rate), generator.device)

    def __call__(self, states: Tensor) -> Tensor:
        return self.network(self.trainer.weights | {"scaling": self.scaling}, self.observations(states))

    def observe(self, observations: Tensor) -> None:
        self.scaling = self.inputs.update(observations)
