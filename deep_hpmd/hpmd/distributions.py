"""pi(.|s) for each kind of action, as functions of a row of parameters."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.hpmd.streams import random_normal, random_uniform


@dataclass(frozen=True)
class Categorical:
    """Parameters are log-probabilities [B, A]; actions are indices [B]."""

    actions: int

    @property
    def width(self) -> int:
        return self.actions

    def from_outputs(self, outputs: Tensor, legal: Tensor | None) -> Tensor:
        """Parameters from a network's outputs [B, width]. Zeros give pi_0."""
        return (outputs if legal is None else outputs.masked_fill(~legal, -math.inf)).log_softmax(-1)

    def tilted(self, scores: Tensor, legal: Tensor | None) -> Tensor:
        """pi_0 exp(scores), normalised."""
        return self.from_outputs(scores, legal)

    def times(self, log_pi: Tensor, scores: Tensor) -> Tensor:
        """pi exp(scores), normalised."""
        return (log_pi + scores).log_softmax(-1)

    def sample(self, log_pi: Tensor, generator: torch.Generator) -> Tensor:
        return pick(log_pi.exp().cumsum(-1), generator)

    def mode(self, log_pi: Tensor) -> Tensor:
        return log_pi.argmax(-1)

    def entropy(self, log_pi: Tensor) -> Tensor:
        return torch.special.entr(log_pi.exp()).sum(-1)

    def divergence(self, log_pi: Tensor, log_other: Tensor) -> Tensor:
        """KL(pi, other) [B]. A Euclidean step can revive an action, so its cost is capped, not infinite."""
        return (log_pi.exp() * (log_pi.clamp(min=-100) - log_other.clamp(min=-100))).sum(-1)


@dataclass(frozen=True)
class Gaussian:
    """pi(a) is proportional to exp(b a - p a^2 / 2) in each dimension; actions [B, n] are clipped to [-1, 1].

    Parameters are the natural ones, (b, p) [B, 2n], because those add under KL steps. pi_0 is (0, 1).
    """

    numbers: int
    min_std: float

    @property
    def width(self) -> int:
        return 2 * self.numbers

    def from_outputs(self, outputs: Tensor, legal: Tensor | None) -> Tensor:
        mean, log_precision = outputs.tensor_split(2, -1)
        precision = log_precision.clamp(-5, 20).exp()
        return torch.cat([mean * precision, precision], -1)

    def tilted(self, scores: Tensor, legal: Tensor | None) -> Tensor:
        """pi_0 exp(scores), normalised."""
        slope, curvature = scores.chunk(2, -1)
        return torch.cat([slope, curvature + 1], -1)

    def times(self, natural: Tensor, scores: Tensor) -> Tensor:
        """pi exp(scores), normalised."""
        return natural + scores

    def moments(self, natural: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation [B, n], before clipping."""
        slope, precision = natural.chunk(2, -1)
        return slope / precision, ((1 - self.min_std**2) / precision + self.min_std**2).sqrt()

    def around(self, natural: Tensor, noise: Tensor) -> Tensor:
        """Actions [B, K, n] for standard noise [B, K, n] or [K, n].

        The mean is clipped first, or a policy that pushes against a bound would never try anything else.
        """
        mean, std = self.moments(natural[:, None])
        return (mean.clamp(-1, 1) + std * noise).clamp(-1, 1).float()

    def sample(self, natural: Tensor, generator: torch.Generator, noise: Tensor | None = None) -> Tensor:
        """`noise` [B, 1, n] is standard."""
        if noise is None:
            noise = random_normal(generator, len(natural), 1, self.numbers)
        return self.around(natural, noise)[:, 0]

    def moved(self, natural: Tensor, offsets: Tensor, inertia: float) -> Tensor:
        """The mode after offsets [B, n]. Only choices have `inertia`."""
        return (self.mode(natural) + offsets).clamp(-1, 1)

    def mode(self, natural: Tensor) -> Tensor:
        return torch.div(*natural.chunk(2, -1)).clamp(-1, 1).float()

    def entropy(self, natural: Tensor) -> Tensor:
        return (self.moments(natural)[1].log() + math.log(2 * math.pi * math.e) / 2).sum(-1)

    def divergence(self, natural: Tensor, other: Tensor) -> Tensor:
        """KL(pi, other) [B], with clipped means. The other's gradient passes through its clip."""
        (mean, std), (other_mean, other_std) = self.moments(natural), self.moments(other)
        shift = other_mean - other_mean.detach() + (other_mean.detach().clamp(-1, 1) - mean.clamp(-1, 1))
        squares = std.square() + shift.square()
        return ((other_std / std).log() + squares / (2 * other_std.square()) - 0.5).sum(-1)


def gumbel(scores: Tensor, generator: torch.Generator) -> Tensor:
    """Log-weights with noise, so that the largest in a row is a draw from their softmax."""
    draws = random_uniform(generator, *scores.shape)
    return scores - draws.clamp_(min=1e-20).log_().neg_().log_()


def pick_several(log_weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` different indices [B, count] for rows [B, n]. Those of weight 0 come last."""
    return gumbel(log_weights, generator).topk(count).indices


def pick(cumulative: Tensor, generator: torch.Generator) -> Tensor:
    """One index [B] for each row of cumulative probabilities [B, n]; never one of probability 0."""
    draws = random_uniform(generator, len(cumulative), 1)
    return (cumulative[:, :-1] <= draws * cumulative[:, -1:]).sum(-1)
