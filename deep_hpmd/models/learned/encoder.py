"""MuZero's representation function: from observations to latent states."""

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.core.spec import Spec
from deep_hpmd.nn.networks import MLP, ObservationNetwork, Weights
from deep_hpmd.nn.scaling import Inputs

_THUMBNAIL = 12  # the longest side of the picture that an image's features must redraw


class Encoder:
    """A latent state is [scaled observation, action mask, learned features].

    The observation's own columns anchor it: the latent state cannot collapse, and it is informative from the
    first step. An image has only learned features, which a decoder anchors. With none, this is the identity.
    """

    saved = ("inputs", "scaling")

    def __init__(self, spec: Spec, features: int, width: int, device: torch.device) -> None:
        self.spec, self.features = spec, features
        self.inputs = Inputs(spec, device)
        self.scaling = self.inputs.scaling()
        self.anchors = self.inputs.width + spec.actions * spec.masked
        self.width = self.anchors + features
        self.network = ObservationNetwork("encoder", self.inputs, [width, features])
        self.decoder = None
        if spec.image:
            self.sides = min(spec.image[1], _THUMBNAIL), min(spec.image[2], _THUMBNAIL)
            self.decoder = MLP("decoder", [features, width, spec.image[0] * self.sides[0] * self.sides[1]])

    def initial(self, generator: torch.Generator) -> Weights:
        weights = self.network.initial(generator) if self.features else {}
        return weights | (self.decoder.initial(generator) if self.decoder else {})

    def prepare(self, observations: Tensor) -> tuple[Tensor, ...]:
        return self.network.prepare(observations, self.scaling)

    def __call__(self, weights: Weights, prepared: tuple[Tensor, ...], legal: Tensor | None) -> Tensor:
        """Latent states [B, width]."""
        parts = [prepared[0]] if legal is None else [prepared[0], legal.float()]
        if self.features:
            parts.append(self.network.forward(weights, *prepared).tanh())
        return torch.cat(parts, -1)

    def legal(self, latents: Tensor) -> Tensor | None:
        """The legal actions [B, A]: exact for an encoded observation, and never none for a predicted one."""
        if not self.spec.masked:
            return None
        mask = latents[:, self.inputs.width : self.anchors]
        return mask >= mask.amax(-1, keepdim=True).clamp(max=0.5)

    def reconstruction_loss(self, weights: Weights, latents: Tensor, image: Tensor) -> Tensor:
        assert self.decoder is not None
        wanted = functional.adaptive_avg_pool2d(image, self.sides).flatten(1)
        return functional.mse_loss(self.decoder(weights, latents[:, self.anchors :]), wanted)
