"""MuZero's representation function: from observations to latent states."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.core.spec import Spec
from deep_hpmd.models.learned.dependence import Dependence
from deep_hpmd.nn.modules import OwnNetwork
from deep_hpmd.nn.networks import MLP, ObservationNetwork, Weights
from deep_hpmd.nn.scaling import Inputs, reciprocal

IMAGE_FEATURES = 64
THUMBNAIL = 12  # the longest side of the picture that an image's features must redraw
LIMIT = 10  # standard deviations, past which a quantity is clipped


class Encoder:
    """A latent state is [variables, features]. The dynamics predicts the first, and they give the second.

    The variables are the standardised quantities, the action mask, an image's code, and the one-hot
    categories. They keep the state from collapsing. The features are learned from them, for whatever helps
    the dynamics, and the value and the prior read them too. With no features this is the identity.
    """

    saved = ("inputs", "scaling", "dependence")

    def __init__(
        self,
        spec: Spec,
        features: int,
        width: int,
        device: torch.device,
        own: Callable[[tuple[int, ...]], torch.nn.Module] | None = None,
    ) -> None:
        """`own` makes a user's module for inputs of a shape. It gives an image's code or the features."""
        self.spec, self.features, self.inputs = spec, features, Inputs(spec, device)
        self.scaling = self.inputs.scaling()
        self.quantities = len(self.inputs.quantities)
        self.dependence = Dependence(self.quantities, spec.actions * spec.continuous, self.inputs.emphasis)
        self.measured = (
            self.quantities + spec.actions * spec.masked
        )  # the variables that are given as numbers
        self.numbers = self.measured + IMAGE_FEATURES * bool(spec.image)  # all but the categories
        self.variables = self.numbers + self.inputs.hot
        self.width = self.variables + features
        self.layer: MLP | OwnNetwork = MLP("features", [self.variables, features], last=3**0.5)
        self.vision = ObservationNetwork("encoder", self.inputs, [width, IMAGE_FEATURES])
        self.own_vision = None
        if own and spec.image:
            self.own_vision = OwnNetwork(own(spec.image), spec.image, IMAGE_FEATURES, device)
        elif own:
            self.layer = OwnNetwork(own((self.variables,)), (self.variables,), features, device)
        if spec.image:
            self.sides = min(spec.image[1], THUMBNAIL), min(spec.image[2], THUMBNAIL)
            pixels = spec.image[0] * self.sides[0] * self.sides[1]
            self.decoder = MLP("decoder", [IMAGE_FEATURES, width, pixels])

    def initial(self, generator: torch.Generator) -> Weights:
        networks: list[MLP | ObservationNetwork | OwnNetwork] = (
            [self.own_vision or self.vision, self.decoder] if self.spec.image else []
        )
        networks += [self.layer] if self.features else []
        return {key: x for network in networks for key, x in network.initial(generator).items()}

    def observe(self, observations: Tensor, actions: Tensor, following: Tensor) -> None:
        """Take the scale of things from new steps: observations [B, D], and actions [B] or [B, n]."""
        columns = self.inputs.quantities
        self.dependence.update(observations[:, columns], actions, following[:, columns])
        self.scaling = self.inputs.update(torch.cat([observations, following]))

    def prepare(self, observations: Tensor) -> tuple[Tensor, ...]:
        """The scaled inputs, which many gradient steps can share."""
        return self.vision.prepare(observations.to(self.spec.dtype), self.scaling)

    def read(self, weights: Weights, prepared: tuple[Tensor, ...], legal: Tensor | None) -> Tensor:
        """The variables [B, V] of prepared observations."""
        if legal is None and not self.spec.image:
            return prepared[0]
        between = [] if legal is None else [legal.float()]
        if self.own_vision:
            between.append(self.own_vision(weights, prepared[1]).tanh())
        elif self.spec.image:
            between.append(self.vision.forward(weights, *prepared).tanh())
        return torch.cat([prepared[0][:, : self.quantities], *between, prepared[0][:, self.quantities :]], -1)

    def embed(self, weights: Weights, variables: Tensor) -> Tensor:
        """Latent states [B, width] from variables [B, V]."""
        if not self.features:
            return variables
        return torch.cat([variables, functional.silu(self.layer(weights, variables))], -1)

    def decode(self, latents: Tensor) -> Tensor:
        """The observation rows [B, D] of latent states. An image cannot be decoded."""
        assert not self.spec.image
        inputs, (shift, gain) = self.inputs, self.scaling
        rows = latents.new_empty(len(latents), self.spec.width, dtype=self.spec.dtype)
        rows[:, inputs.quantities] = shift + latents[:, : self.quantities] * reciprocal(gain)
        hot = latents[:, self.numbers : self.variables].split([n for n in self.spec.categories if n], -1)
        for column, part in zip(inputs.categories.tolist(), hot if inputs.hot else (), strict=True):
            rows[:, column] = part.argmax(-1)
        return rows

    def legal(self, latents: Tensor) -> Tensor | None:
        """The legal actions [B, A]: exact for an encoded observation, and never none for a predicted one."""
        if not self.spec.masked:
            return None
        mask = latents[:, self.quantities : self.measured]
        return mask >= mask.amax(-1, keepdim=True).clamp(max=0.5)

    def reconstruction_loss(self, weights: Weights, variables: Tensor, image: Tensor) -> Tensor:
        redrawn = self.decoder(weights, variables[:, self.measured : self.numbers])
        return functional.mse_loss(redrawn, functional.adaptive_avg_pool2d(image, self.sides).flatten(1))
