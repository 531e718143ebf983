"""Observations, rewards and values of any size, brought to size 1."""

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.spec import OneHot, Spec

LIMIT = 10  # standard deviations, past which an input is clipped
SPARSEST = 8  # times a channel's deviation fits into its range, or a nearly empty one would drown the others


def reciprocal(scale: Tensor) -> Tensor:
    """1 / scale, and 0 for a quantity that does not vary."""
    return torch.where(scale == 0, 0, 1 / scale)


def shrunk(images: Tensor, side: int) -> Tensor:
    """Images [B, C, H, W] with each square of pixels as its mean. `avg_pool2d` takes four times as long."""
    height, width = (x - x % side for x in images.shape[2:])
    rows = sum((images[:, :, i:height:side] for i in range(1, side)), images[:, :, :height:side])
    return sum((rows[..., i:width:side] for i in range(1, side)), rows[..., :width:side]) / side**2


def thumbnail(images: Tensor, side: int) -> Tensor:
    """Images [B, C, H, W] averaged down to at most `side` pixels each way, as rows."""
    height, width = (min(x, side) for x in images.shape[2:])
    return functional.adaptive_avg_pool2d(images, (height, width)).flatten(1)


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
        if not rows.numel():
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

    saved = ("moments", "pixels", "extremes")

    def __init__(self, spec: Spec, device: torch.device, forget: float = 0.0) -> None:
        self.spec, self.one_hot = spec, OneHot(spec, device)
        self.quantities = torch.tensor(spec.quantities, dtype=torch.long, device=device) + spec.pixels
        self.hot = self.one_hot.width
        self.width = len(self.quantities) + self.hot
        self.moments = Moments((len(self.quantities),), device, forget)
        self.channels = spec.image[0] if spec.image else 0
        self.pixels = Moments((self.channels,), device, forget)
        self.extremes: Tensor | None = None  # [2, C], of each channel

    def update(self, observations: Tensor) -> Tensor:
        """Take in observations [B, D] and return the new scaling."""
        if len(self.quantities):
            self.moments.update(observations[:, self.quantities])
        if self.spec.image:
            pixels = self._pixels(observations[:: len(observations) * self.spec.pixels // 2**20 + 1])
            self.pixels.update(pixels.mT.flatten(0, 1))
            seen = torch.stack([pixels.amin((0, 2)), pixels.amax((0, 2))]).double()
            seen = seen if self.extremes is None else torch.cat([seen, self.extremes])
            self.extremes = torch.stack(seen.aminmax(dim=0))
        return self.scaling()

    def scaling(self) -> Tensor:
        spec, std = self.spec, self.pixels.std
        if self.channels and not spec.keypoints:  # a board's channels are all in the same unit
            std = std.clamp(min=std.max() / 4)
        elif self.extremes is not None:
            std = std.maximum((self.extremes[1] - self.extremes[0]) / SPARSEST)
        gains, shades = reciprocal(self.moments.std), reciprocal(std)
        gains[list(spec.marks)] = 1  # a rare 0 would be ten deviations, and shake a network at every update
        if spec.wide:  # Adam moves every weight alike, so a unit that reads thousands would leap
            gains *= 16 / len(gains) ** 0.5
        return torch.stack([torch.cat([self.moments.mean, self.pixels.mean]), torch.cat([gains, shades])])

    def columns(self, observations: Tensor, scaling: Tensor) -> Tensor:
        """Everything but the image, [B, width] or [M, B, width]."""
        shift, gain = scaling[..., : len(self.quantities)].chunk(2, -2)
        quantities = observations[:, self.quantities] if self.hot or self.spec.image else observations
        scaled = ((quantities - shift) * gain).float().clamp_(-LIMIT, LIMIT)
        if not self.hot:
            return scaled
        return torch.cat([scaled, self.one_hot(observations).expand(*scaled.shape[:-1], -1)], -1)

    def image(self, observations: Tensor, scaling: Tensor) -> Tensor:
        """[B, C, H, W] or [M, B, C, H, W]."""
        shift, gain = scaling[..., len(self.quantities) :, None, None].float().chunk(2, -4)
        pixels = observations[:, : self.spec.pixels].unflatten(1, self.spec.image).float()
        if self.spec.shrink > 1:
            pixels = shrunk(pixels, self.spec.shrink)
        return (pixels - shift).mul_(gain).clamp_(-LIMIT, LIMIT)

    def _pixels(self, observations: Tensor) -> Tensor:
        """[B, C, H * W]."""
        return observations[:, : self.spec.pixels].unflatten(1, (self.channels, -1))
