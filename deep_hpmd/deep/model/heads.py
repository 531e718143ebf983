"""The distributions that the dynamics predicts: of the numbers in a state, its categories, and the reward.

Each has `width` outputs of the network, a loss [B] for them, and a way to draw from them.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.deep.model.encoder import Encoder
from deep_hpmd.deep.nn.scaling import LIMIT, Moments
from deep_hpmd.hpmd.distributions import gumbel

NEVER = -30.0  # the logit of a reward or an end that has not been seen


class GaussianHead:
    """A Gaussian for the change in each number [B, N].

    A flag, a number that has had only two values, is drawn as one of them. A foot that is half on the
    ground, or an action that is half legal, is a state that the networks never saw.
    """

    saved = ("changes", "box", "varied", "shift", "scale", "flags", "ends")

    def __init__(self, encoder: Encoder, device: torch.device) -> None:
        self.encoder, self.settings, self.width = encoder, encoder.settings, 2 * encoder.numbers
        self.changes = Moments((encoder.quantities,), device)
        self.box = torch.empty(0, encoder.spec.width, dtype=encoder.spec.dtype, device=device)
        self.varied = torch.zeros(encoder.quantities, dtype=torch.bool, device=device)
        self.shift = torch.zeros(encoder.numbers, device=device, dtype=torch.float32)
        self.scale = torch.ones_like(self.shift)
        self.flags = torch.arange(encoder.quantities, encoder.measured, device=device)
        self.ends = self.shift.new_tensor([[0], [1]]).repeat(1, len(self.flags))  # of each flag

    def observe(self, observations: Tensor, following: Tensor) -> None:
        """Take the scale of changes from new steps [B, D], which the encoder has seen."""
        encoder, count = self.encoder, self.encoder.quantities
        if not count:
            return
        columns, gain = encoder.inputs.quantities, encoder.scaling[1, :count]
        self.changes.update((following - observations)[:, columns])
        self.shift[:count] = self.changes.mean * gain
        # The floor keeps the rounding of a steady change, such as a clock's, from looking like chance.
        self.scale[:count] = (self.changes.std * gain).clamp(min=1e-3)
        seen = torch.cat([self.box, observations, following])
        self.box = torch.stack(seen.aminmax(dim=0))
        self.varied |= ((self.box[0] < seen) & (seen < self.box[1])).any(0)[columns]
        masks = encoder.measured - count
        ends = encoder.prepare(self.box)[1][:, :count]
        ends = torch.cat([ends, ends.new_tensor([[0], [1]]).expand(-1, masks)], -1)
        self.flags = functional.pad(~self.varied, (0, masks), value=True).nonzero()[:, 0]
        self.ends = ends[:, self.flags]

    def observe_code(self, now: Tensor, following: Tensor) -> None:
        """Take the scale of a code's changes from some steps' variables [B, V], as it drifts."""
        code = slice(self.encoder.measured, self.encoder.numbers)
        sizes = (following - now)[:, code].square().mean(0).sqrt()
        self.scale[code] = sizes.clamp(min=float(sizes.mean()) / 2 + 1e-3)

    def scaled(self, now: Tensor, following: Tensor) -> Tensor:
        """The changes [B, N], as the dynamics is to give them."""
        return (following - now - self.shift) / self.scale

    def mean(self, outputs: Tensor, now: Tensor) -> Tensor:
        return torch.addcmul(now + self.shift, outputs[:, : len(self.shift)], self.scale)

    def loss(self, outputs: Tensor, now: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
        """The loss [B], and squared errors [B, N] where 1 is the variance of a change.

        Errors are squared because Q_h needs means. Each is divided by its predicted size (beta-NLL with
        beta = 1/2), so that a collision does not spoil the fit of free flight.
        """
        changes, spreads = outputs.chunk(2, -1)
        squares = functional.mse_loss(changes, self.scaled(now, following), reduction="none")
        std = functional.softplus(spreads) + self.settings.surest / 5
        losses = squares / (std.detach() + 4 * self.settings.surest / 5) + std + squares.detach() / std
        return 2 * losses.mean(-1), squares.detach()

    def draw(self, outputs: Tensor, now: Tensor, noise: Tensor | None) -> Tensor:
        """[B, C, N] for standard noise [B, C, N] or [C, N]. Without noise, the likeliest [B, 1, N]."""
        drawn = mean = self.mean(outputs, now)[:, None]
        if noise is not None:
            std = functional.softplus(outputs[:, None, len(self.shift) :]) * self.scale
            drawn = torch.addcmul(mean, std, noise)
        if len(self.flags):
            low, high = self.ends
            cut = 0.5 if noise is None else torch.special.ndtr(noise[..., self.flags])
            cut = low + (high - low) * (self.settings.flag_margin + (1 - 2 * self.settings.flag_margin) * cut)
            levels = mean[..., self.flags]
            # Gradients pass as if through the mean.
            flags = torch.where(levels > cut, high, low) + (levels - levels.detach())
            drawn = drawn.index_copy(-1, self.flags, flags)
        return drawn.clamp(-LIMIT, LIMIT)


class CategoricalHead:
    """A softmax for each category of the observation, over one-hot columns [B, H]."""

    def __init__(self, encoder: Encoder) -> None:
        self.sizes = encoder.spec.digits
        self.width = sum(self.sizes)

    def loss(self, outputs: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
        """The loss [B], and the chances [B, G] that were given to other values than the true ones."""
        parts = zip(outputs.split(self.sizes, -1), following.split(self.sizes, -1), strict=True)
        surprises = torch.stack([-(logits.log_softmax(-1) * hot).sum(-1) for logits, hot in parts], -1)
        return surprises.mean(-1), 1 - (-surprises.detach()).exp()

    def draw(self, outputs: Tensor, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """`count` one-hot rows [B, C, H] and their chances [B, C]. Without a generator, the likeliest.

        The first category's likeliest values are listed with their chances, and one draw stands for all its
        others. That is unbiased, and exact where few values can follow.
        """
        parts, chances = [], None
        for logits in outputs.detach().split(self.sizes, -1):
            scores = logits[:, None].expand(-1, count, -1)
            scores = scores if generator is None else gumbel(scores, generator)
            values = scores.argmax(-1)
            if chances is None:
                listed, likeliest = logits.softmax(-1).topk(min(count, logits.shape[1]) - 1)
                rest, spare = scores.scatter(-1, likeliest[:, None].expand(-1, count, -1), -math.inf), count
                spare -= listed.shape[1]
                values = torch.cat([likeliest, rest[:, :spare].argmax(-1)], -1)
                left = (1 - listed.sum(-1, keepdim=True)).clamp(min=0) / spare
                chances = torch.cat([listed, left.expand(-1, spare)], -1)
            parts.append(torch.zeros_like(scores).scatter_(-1, values[..., None], 1))
        assert chances is not None
        return torch.cat(parts, -1), chances


class RewardAndTerminationHead:
    """One softmax over the reward and whether the episode ends, with the reward two-hot on some levels.

    So a reward stays in the range that was seen, a rare or a huge one is fitted like any other, and one that
    comes only with the end cannot be collected twice.
    """

    saved = ("levels", "base", "readout")

    def __init__(self, bins: int, device: torch.device) -> None:
        self.bins, self.width = bins, 2 * bins
        self.levels = torch.zeros(bins, device=device, dtype=torch.float32)
        self.base = self.levels.new_zeros(self.width)  # the logits before the network adds to them
        self.readout = torch.zeros(self.width, 2, device=device, dtype=torch.float32)

    def observe(self, rewards: Tensor, terminated: Tensor) -> Tensor:
        """Lay the levels over all rewards [N], closest around the median. Gives each step's class [N]."""
        centre, (low, high) = rewards.median(), rewards.aminmax()
        scale = (rewards - centre).abs().mean().clamp(min=1e-300)
        first, last = (math.asinh((x - centre) / scale) for x in (low, high))
        spaced = (
            torch.linspace(first, last, self.bins, device=rewards.device, dtype=torch.float32).double().sinh()
        )
        self.levels = (centre + scale * spaced).clamp(low, high).float()
        self.levels[0], self.levels[-1] = low, high
        shares = self.two_hot(rewards, terminated)
        self.base = shares.mean(0).log().clamp(min=NEVER)
        goes_on = torch.arange(self.width, device=rewards.device) < self.bins
        self.readout = torch.stack([self.levels.repeat(2), goes_on.float()], -1)
        return shares.argmax(-1)

    def two_hot(self, rewards: Tensor, terminated: Tensor) -> Tensor:
        """Distributions [..., width] whose means are rewards [...]."""
        rewards = rewards.float()[..., None]
        below = (torch.bucketize(rewards, self.levels, right=True) - 1).clamp(0, self.bins - 2)
        low, high = self.levels[below], self.levels[below + 1]
        upper = torch.where(high > low, (rewards - low) / (high - low), 0).clamp(0, 1)
        below = below + self.bins * terminated[..., None]
        shares = rewards.new_zeros(*rewards.shape[:-1], self.width)
        return shares.scatter_(-1, below, 1 - upper).scatter_(-1, below + 1, upper)

    def loss(self, outputs: Tensor, two_hot: Tensor) -> Tensor:
        return -((outputs + self.base).log_softmax(-1) * two_hot).sum(-1)

    def mean(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean reward and the chance of going on, both [B]."""
        rewards, going_on = ((outputs + self.base).softmax(-1) @ self.readout).unbind(-1)
        return rewards, going_on.clamp(max=1)
