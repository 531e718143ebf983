"""Observations, rewards and values of any size, brought to size 1."""

import torch
from torch import Tensor

from deep_hpmd.core.spec import Spec


def reciprocal(scale: Tensor) -> Tensor:
    """1 / scale, and 0 for a quantity that does not vary."""
    return torch.where(scale == 0, 0, 1 / scale)


class Moments:
    """A running mean and standard deviation [...] of rows [B, ...], in float64.

    A batch has at least the weight `forget`, so that the moments can follow a drifting distribution.
    """

    saved = ("count", "mean", "variance")

    def __init__(self, shape: tuple[int, ...], device: torch.device, forget: float = 0.0) -> None:
        self.count, self.forget = 0, forget
        self.mean = torch.zeros(shape, dtype=torch.float64, device=device)
        self.variance = torch.zeros_like(self.mean)

    def update(self, rows: Tensor) -> None:
        if not len(rows):
            return
        self.count += len(rows)
        weight = max(len(rows) / self.count, self.forget)
        variance, mean = torch.var_mean(rows.double(), 0, correction=0)
        shift = mean - self.mean
        self.mean = self.mean + weight * shift
        self.variance = (1 - weight) * (self.variance + weight * shift.square()) + weight * variance

    @property
    def std(self) -> Tensor:
        """0 where the variation is only rounding."""
        std = self.variance.sqrt()
        return std.masked_fill(std <= 1e-12 * self.mean.abs(), 0)


class Inputs:
    """Observation rows [B, D] as a network's input: standardised quantities, then one-hot categories.

    The scaling is an argument, a tensor [2, Q] of shifts and gains or a stack of them [M, 2, Q], so that
    stored parameters keep the scaling that they were fitted with. An image's channels have the last entries.
    """

    saved = ("moments", "pixels")

    def __init__(self, spec: Spec, device: torch.device, forget: float = 0.0) -> None:
        self.spec = spec
        counts = torch.tensor(spec.categories, dtype=torch.long, device=device)
        self.quantities = (counts == 0).nonzero()[:, 0] + spec.pixels
        self.categories = (counts > 0).nonzero()[:, 0] + spec.pixels
        self.starts = (counts.cumsum(0) - counts)[counts > 0]
        self.hot = sum(spec.categories)
        self.width = len(self.quantities) + self.hot
        self.moments = Moments((len(self.quantities),), device, forget)
        # A factor on each quantity's gain. A world model sets it in place, also for the critic's inputs.
        self.emphasis = torch.ones_like(self.moments.mean)
        self.channels = spec.image[0] if spec.image else 0
        self.pixels = Moments((self.channels,), device, forget)

    def update(self, observations: Tensor) -> Tensor:
        """Take in observations [B, D] and return the new scaling."""
        if len(self.quantities):
            self.moments.update(observations[:, self.quantities])
        if self.spec.image:
            self.pixels.update(self._pixels(observations).mT.flatten(0, 1))
        return self.scaling()

    def scaling(self) -> Tensor:
        std = self.pixels.std
        if self.channels:  # or a channel that is nearly always empty would drown the others
            std = std.clamp(min=std.max() / 4)
        std = torch.cat([self.moments.std / self.emphasis, std])
        return torch.stack([torch.cat([self.moments.mean, self.pixels.mean]), reciprocal(std)])

    def columns(self, observations: Tensor, scaling: Tensor) -> Tensor:
        """Everything but the image, [B, width] or [M, B, width]."""
        shift, gain = scaling[..., : len(self.quantities)].chunk(2, -2)
        quantities = observations[:, self.quantities] if self.hot or self.spec.image else observations
        scaled = ((quantities - shift) * gain).float().clamp_(-10, 10)
        if not self.hot:
            return scaled
        hot = scaled.new_zeros(len(observations), self.hot)
        hot.scatter_(1, observations[:, self.categories].long() + self.starts, 1)
        return torch.cat([scaled, hot.expand(*scaled.shape[:-1], -1)], -1)

    def image(self, observations: Tensor, scaling: Tensor) -> Tensor:
        """[B, C, H, W] or [M, B, C, H, W]."""
        shift, gain = scaling[..., len(self.quantities) :, None].float().chunk(2, -3)
        pixels = (self._pixels(observations).float() - shift) * gain
        return pixels.clamp_(-10, 10).flatten(-2).unflatten(-1, self.spec.image)

    def _pixels(self, observations: Tensor) -> Tensor:
        """[B, C, H * W]."""
        return observations[:, : self.spec.pixels].unflatten(1, (self.channels, -1))
