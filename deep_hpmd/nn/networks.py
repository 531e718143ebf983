"""Small networks as functions of a dict of weights.

Weights with one more leading axis are M networks, evaluated together: that is how the on-demand policy runs
its stored critics. Initial weights come from the run's generator, never from torch's global one.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.adam import adam

from deep_hpmd.errors import UserError
from deep_hpmd.nn.scaling import Inputs

Weights = dict[str, Tensor]
FILTERS = 16
FIRST = 4  # times the usual updates in a model's first fit
_HE = math.sqrt(6)  # with smaller weights a network starts linear, and is slow to learn how inputs interact
_ADAM: dict[str, Any] = dict(
    fused=True, amsgrad=False, beta1=0.9, beta2=0.999, weight_decay=0.0, eps=1e-8, maximize=False
)


def uniform(shape: tuple[int, ...], fan_in: int, gain: float, generator: torch.Generator) -> Tensor:
    draws = torch.rand(shape, generator=generator, device=generator.device)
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
        weight, bias = self.layers[-1]
        product = torch.addmm if hidden.dim() == 2 else torch.baddbmm
        return product(weights[bias], hidden, weights[weight]).float()

    def __call__(self, weights: Weights, x: Tensor) -> Tensor:
        return self.head(weights, self.hidden(weights, x))


class ObservationNetwork:
    """An MLP on observation rows, behind convolutions if they hold an image.

    Its weights include `scaling`, the input scaling, which is set and not trained.
    """

    def __init__(self, name: str, inputs: Inputs, sizes: Sequence[int], last: float = 1.0) -> None:
        self.inputs, self.strides = inputs, list[int]()
        width = inputs.width
        if inputs.spec.image:
            height, across = inputs.spec.image[1:]
            while not self.strides or max(height, across) > 10:
                stride = 2 if max(height, across) > 10 else 1
                height, across = -(-height // stride), -(-across // stride)
                self.strides.append(stride)
            width += FILTERS * height * across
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

    def _convolve(self, weights: Weights, image: Tensor) -> Tensor:
        """[M, B, C, H, W] to [M, B, features]: the M networks are the groups of one convolution."""
        networks, x = len(image), image.transpose(0, 1).flatten(1, 2)
        x = x.contiguous(memory_format=torch.channels_last)
        for i, stride in enumerate(self.strides):
            kernel, bias = weights[f"{self.name}.conv{i}.weight"], weights[f"{self.name}.conv{i}.bias"]
            kernel = kernel.reshape(-1, *kernel.shape[-3:])
            x = functional.conv2d(x, kernel, bias.flatten(), stride, padding=1, groups=networks).relu_()
        x = x.reshape(len(x), networks, -1).transpose(0, 1).float()
        # Adam moves every weight alike, so a unit that reads a thousand features would leap, and die.
        return x * (4 / math.sqrt(x.shape[-1]))

    def prepare(self, observations: Tensor, scaling: Tensor) -> tuple[Tensor, ...]:
        """The scaled inputs, which many gradient steps can share."""
        columns = self.inputs.columns(observations, scaling)
        return (columns, self.inputs.image(observations, scaling)) if self.strides else (columns,)

    def hidden(self, weights: Weights, columns: Tensor, image: Tensor | None = None) -> Tensor:
        if image is not None:
            seen = (
                self._convolve(weights, image)
                if image.dim() == 5
                else self._convolve(weights, image[None])[0]
            )
            columns = torch.cat([columns, seen], -1) if columns.shape[-1] else seen
        return self.mlp.hidden(weights, columns)

    def forward(self, weights: Weights, *prepared: Tensor) -> Tensor:
        return self.mlp.head(weights, self.hidden(weights, *prepared))

    def __call__(self, weights: Weights, observations: Tensor) -> Tensor:
        """[B, outputs], or [M, B, outputs] for stacked weights."""
        return self.forward(weights, *self.prepare(observations, weights["scaling"]))


class Trainer:
    """Weights with Adam's state. The functional Adam saves a third of a small network's update."""

    def __init__(self, name: str, weights: Weights, rate: float) -> None:
        self.name, self.rate = name, rate
        self.weights = {key: value.requires_grad_() for key, value in weights.items()}
        self.moments = {key: (*x.new_zeros(2, *x.shape), x.new_zeros(())) for key, x in weights.items()}

    def step(self, loss: Tensor, pace: float = 1.0) -> None:
        """`pace` is a factor on the rate."""
        if not math.isfinite(loss.item()):
            raise UserError(
                f"The {self.name}'s loss is {loss.item()}. Lower {self.name}.rate, or look for extreme "
                "values in the environment's observations and rewards."
            )
        gradients = torch.autograd.grad(loss, list(self.weights.values()), allow_unused=True)
        used = [
            (weight, gradient.contiguous(), *self.moments[key])
            for (key, weight), gradient in zip(self.weights.items(), gradients, strict=True)
            if gradient is not None
        ]
        weights, slopes, means, squares, counts = map(list, zip(*used, strict=True))
        with torch.no_grad():
            adam(weights, slopes, means, squares, [], counts, lr=self.rate * pace, **_ADAM)

    def frozen(self) -> Weights:
        return {key: value.detach().clone() for key, value in self.weights.items()}

    def state_dict(self) -> dict[str, Any]:
        parts = {key: (x.detach(), *self.moments[key]) for key, x in self.weights.items()}
        return {
            key: dict(zip(("weight", "mean", "square", "count"), x, strict=True)) for key, x in parts.items()
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for key, parts in self.state_dict().items():
            for name, tensor in parts.items():
                tensor.copy_(state[key][name])


class Average:
    """Between fits, `weights` hold their mean over the latest updates, free of the minibatches' noise.

    That lets the rate be high. Training goes on from where it was, not from the mean.
    """

    saved = ("other", "count")

    def __init__(self, weights: Weights) -> None:
        self.weights, self.count = {key: x.detach() for key, x in weights.items()}, 0
        self.other = {key: x.clone() for key, x in self.weights.items()}

    def swap(self) -> None:
        """Before a fit and after it."""
        for key, x in self.weights.items():
            before, self.other[key] = self.other[key], x.clone()
            x.copy_(before)

    def add(self) -> None:
        """After each update. The mean covers the last tenth of them, and at most about a hundred."""
        self.count += 1
        share = max(10 / (self.count + 9), 0.01)
        torch._foreach_lerp_([self.other[key] for key in self.weights], list(self.weights.values()), share)


def model_pace(steps: int) -> float:
    """The factor on a model's rate after so many real steps.

    A rate that fits the first steps quickly would in the end throw a well-fitted model far off, for good.
    """
    return min(max(10_000 / steps, 0.1), 1.0)


def draw(weights: Tensor, updates: int, batch: int, generator: torch.Generator) -> Tensor:
    """Minibatches [updates, batch] of row numbers, drawn in proportion to weights [B]."""
    return torch.multinomial(weights, updates * batch, True, generator=generator).view(updates, batch)
