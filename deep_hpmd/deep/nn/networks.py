"""Small networks as functions of a dict of weights.

Weights with one more leading axis are M networks, evaluated together: that is how the on-demand policy runs
its stored critics. Initial weights come from the run's generator, never from torch's global one.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.deep.nn.scaling import Inputs
from deep_hpmd.hpmd.streams import random_uniform

Weights = dict[str, Tensor]
FILTERS = 16
_NARROW = 12  # outputs, below which MKL multiplies two to three times as fast by a matrix stored by columns
_HE = math.sqrt(6)  # with smaller weights a network starts linear, and is slow to learn how inputs interact


def uniform(shape: tuple[int, ...], fan_in: int, gain: float, generator: torch.Generator) -> Tensor:
    draws = random_uniform(generator, *shape)
    return (2 * draws - 1) * gain / math.sqrt(max(fan_in, 1))


class MLP:
    """Layers of the given sizes. `last` scales the last layer's initial weights."""

    def __init__(
        self,
        name: str,
        sizes: Sequence[int],
        last: float = 1.0,
        activation: Callable[[Tensor], Tensor] = torch.relu_,
    ) -> None:
        self.sizes, self.last, self.activation = sizes, last, activation
        self.layers = [(f"{name}.{i}.weight", f"{name}.{i}.bias") for i in range(len(sizes) - 1)]

    def initial(self, generator: torch.Generator) -> Weights:
        weights = {}
        for layer, (inputs, outputs) in zip(self.layers, itertools.pairwise(self.sizes), strict=True):
            gain = self.last if layer == self.layers[-1] else _HE
            weights[layer[0]] = uniform((inputs, outputs), inputs, gain, generator)
            weights[layer[1]] = uniform((1, outputs), inputs, gain, generator)
        return weights

    def hidden(self, weights: Weights, x: Tensor) -> Tensor:
        """The last hidden layer for x [B, inputs] or [M, B, inputs]."""
        product = torch.addmm if x.dim() == 2 else torch.baddbmm
        for weight, bias in self.layers[:-1]:
            x = self.activation(product(weights[bias], x, weights[weight]))
        return x

    def head(self, weights: Weights, hidden: Tensor) -> Tensor:
        weight, bias = (weights[name] for name in self.layers[-1])
        if 1 < self.sizes[-1] < _NARROW:
            weight = weight.mT.contiguous().mT
        return (torch.addmm if hidden.dim() == 2 else torch.baddbmm)(bias, hidden, weight).float()

    def __call__(self, weights: Weights, x: Tensor) -> Tensor:
        return self.head(weights, self.hidden(weights, x))


class ObservationNetwork:
    """An MLP on observation rows, behind convolutions if they hold an image.

    Keypoints are the centres of mass of the first layer's feature maps (Finn et al., 2016). They move with
    whatever excites a map, so a thing is found in places where it has never been seen.

    Its weights include `scaling`, the input scaling, which is set and not trained.
    """

    def __init__(self, name: str, inputs: Inputs, sizes: Sequence[int], last: float = 1.0) -> None:
        self.inputs, self.strides = inputs, list[int]()
        width, self.points = inputs.width, 2 * FILTERS * inputs.spec.keypoints
        if inputs.spec.image:
            height, across = (side // inputs.spec.shrink for side in inputs.spec.image[1:])
            while not self.strides or max(height, across) > 10:
                stride = 2 if max(height, across) > 10 else 1
                height, across = -(-height // stride), -(-across // stride)
                self.strides.append(stride)
            width += FILTERS * height * across + self.points
        self.name, self.mlp = name, MLP(name, [width, *sizes], last)

    def initial(self, generator: torch.Generator) -> Weights:
        weights = self.mlp.initial(generator)
        for i in range(len(self.strides)):
            channels = self.inputs.spec.image[0] if self.inputs.spec.image and i == 0 else FILTERS
            weights[f"{self.name}.conv{i}.weight"] = uniform(
                (FILTERS, channels, 3, 3), 9 * channels, 1, generator
            )
            weights[f"{self.name}.conv{i}.bias"] = uniform((FILTERS,), 9 * channels, 1, generator)
        return weights

    def convolutions(self, weights: Weights) -> Weights:
        """Their weights, under the names that follow the network's own."""
        prefix = f"{self.name}.conv"
        return {key.removeprefix(self.name): x for key, x in weights.items() if key.startswith(prefix)}

    def _convolve(self, weights: Weights, image: Tensor) -> Tensor:
        """[M, B, C, H, W] to [M, B, features]: the M networks are the groups of one convolution."""
        networks, x, points = len(image), image.transpose(0, 1).flatten(1, 2), []
        x = x.contiguous(memory_format=torch.channels_last)
        for i, stride in enumerate(self.strides):
            kernel, bias = weights[f"{self.name}.conv{i}.weight"], weights[f"{self.name}.conv{i}.bias"]
            kernel = kernel.reshape(-1, *kernel.shape[-3:])
            x = functional.conv2d(x, kernel, bias.flatten(), stride, padding=1, groups=networks).relu_()
            points += [_keypoints(x).view(len(x), networks, -1)] if self.points and not i else []
        x = x.reshape(len(x), networks, -1).float()
        # Adam moves every weight alike, so a unit that reads a thousand features would leap, and die.
        # Beside keypoints they are fainter still, or a network would learn each episode by heart.
        x = x * ((1 if points else 4) / math.sqrt(x.shape[-1]))
        return (torch.cat([x, *points], -1) if points else x).transpose(0, 1)

    def prepare(self, observations: Tensor, scaling: Tensor) -> tuple[Tensor, ...]:
        """The scaled inputs, which many gradient steps can share."""
        columns = self.inputs.columns(observations, scaling)
        return (columns, self.inputs.image(observations, scaling)) if self.strides else (columns,)

    def seen(self, weights: Weights, columns: Tensor, image: Tensor | None = None) -> Tensor:
        """The MLP's inputs: the columns, then what the convolutions find, with any keypoints last."""
        if image is None:
            return columns
        stacked = image.dim() == 5
        found = self._convolve(weights, image) if stacked else self._convolve(weights, image[None])[0]
        return torch.cat([columns, found], -1) if columns.shape[-1] else found

    def hidden(self, weights: Weights, *prepared: Tensor) -> Tensor:
        return self.mlp.hidden(weights, self.seen(weights, *prepared))

    def forward(self, weights: Weights, *prepared: Tensor) -> Tensor:
        return self.mlp.head(weights, self.hidden(weights, *prepared))

    def __call__(self, weights: Weights, observations: Tensor) -> Tensor:
        """[B, outputs], or [M, B, outputs] for stacked weights."""
        return self.forward(weights, *self.prepare(observations, weights["scaling"]))


def _keypoints(maps: Tensor) -> Tensor:
    """The centres [B, C, 2] of what is above the mean in maps [B, C, H, W], from -2 to 2."""
    rows, columns = (
        torch.linspace(-2, 2, side, device=maps.device, dtype=torch.float32) for side in maps.shape[2:]
    )
    places = torch.stack([*torch.meshgrid(rows, columns, indexing="ij"), rows.new_ones(maps.shape[2:])])
    cells = maps.permute(0, 2, 3, 1).flatten(1, 2).float()  # as they lie in memory
    sums = places.flatten(1) @ (cells - cells.mean(1, keepdim=True)).relu_()
    return (sums[:, :2] / (sums[:, 2:] + 1e-3 * cells.shape[1])).mT.contiguous()


def draw(weights: Tensor, updates: int, batch: int, generator: torch.Generator) -> Tensor:
    """Minibatches [updates, batch] of row numbers, drawn in proportion to weights [B]."""
    return torch.multinomial(weights, updates * batch, True, generator=generator).view(updates, batch)
