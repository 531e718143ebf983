"""MuZero's prediction function: the value and the prior of a state."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.deep.nn.networks import MLP, ObservationNetwork, Weights
from deep_hpmd.deep.nn.scaling import Inputs
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.deep.value.settings import NetworkLeafSettings
from deep_hpmd.deep.value.units import Units
from deep_hpmd.hpmd.distributions import Gaussian
from deep_hpmd.hpmd.factored import Family


class Prediction:
    """Two networks on latent states [B, latents]. The value's output is in `units`."""

    saved: tuple[str, ...] = ("trainer", "units")

    def __init__(
        self, family: Family, latents: int, settings: NetworkLeafSettings, generator: torch.Generator
    ) -> None:
        self.family, self.settings, width = family, settings, settings.width
        self.value_head = MLP("value", [latents, width, width, 1], 0, functional.silu)
        self.prior_head = MLP("prior", [latents, width, width, family.width], 0)
        self.trainer = Trainer("leaf", self._initial(generator), settings, settings.updates / 3)
        self.units = Units(generator.device)

    def _initial(self, generator: torch.Generator) -> Weights:
        return self.value_head.initial(generator) | self.prior_head.initial(generator)

    def _inputs(self, states: Tensor, weights: Weights) -> Tensor:
        return states

    def observe(self, observations: Tensor) -> None:
        """Latent states need no scaling."""

    def scaled_value(self, states: Tensor, weights: Weights) -> Tensor:
        return self.value_head(weights, self._inputs(states, weights))[:, 0]

    def value(self, states: Tensor) -> Tensor:
        return self.units(self.scaled_value(states, self.trainer.average))

    def prior(self, states: Tensor, legal: Tensor | None, weights: Weights | None = None) -> Tensor:
        weights = weights or self.trainer.average
        return self.family.from_outputs(self.prior_head(weights, self._inputs(states, weights)), legal)

    def likeliest(self, states: Tensor, legal: Tensor | None, weights: Weights) -> Tensor:
        """The prior's actions. A Gaussian's need none of its parameters."""
        if isinstance(self.family, Gaussian):
            return self.prior_head(weights, self._inputs(states, weights))[:, : self.family.numbers].clamp(
                -1, 1
            )
        return self.family.mode(self.prior(states, legal, weights))

    def rescale(self, states: Tensor, targets: Tensor) -> Tensor:
        """The targets [B] of states [B, ...], in `units` that have moved towards them."""
        first = partial(self.scaled_value, states[: self.settings.levelled])
        return self.units.rescale(targets, self.trainer, self.value_head, first)


class ObservedPrediction(Prediction):
    """The same for a model whose states have observations, which both networks read."""

    saved = (*Prediction.saved, "inputs", "scaling")

    def __init__(
        self,
        family: Family,
        inputs: Inputs,
        observe: Callable[[Tensor], Tensor],
        settings: NetworkLeafSettings,
        generator: torch.Generator,
    ) -> None:
        self.inputs, self.scaling, self.observations = inputs, inputs.scaling(), observe
        # An image passes through one trunk that both share, because convolutions are most of the cost.
        self.trunk = ObservationNetwork("trunk", inputs, [settings.width], last=6**0.5)
        super().__init__(family, settings.width if inputs.spec.image else inputs.width, settings, generator)

    def _initial(self, generator: torch.Generator) -> Weights:
        return super()._initial(generator) | (self.trunk.initial(generator) if self.inputs.spec.image else {})

    def _inputs(self, states: Tensor, weights: Weights) -> Tensor:
        prepared = self.trunk.prepare(self.observations(states), self.scaling)
        return self.trunk.forward(weights, *prepared).relu() if self.inputs.spec.image else prepared[0]

    def observe(self, observations: Tensor) -> None:
        self.scaling = self.inputs.update(observations)
