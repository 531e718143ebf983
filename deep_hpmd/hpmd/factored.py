"""pi(.|s) for an action that is several choices, with or without a continuous part."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.hpmd.distributions import Categorical, Gaussian, pick, pick_several
from deep_hpmd.hpmd.streams import random_normal


class Factored:
    """pi(c, x) = pi(c_1) ... pi(c_D) pi(x | c).

    An action [M + n] is D one-hot choices among M options, then x. Parameters [B, M + 2Mn] are the options'
    log-probabilities, and a Gaussian's natural parameters for each option.
    Those of the chosen options are averaged, so a valve's setting depends on which burner is lit.
    """

    def __init__(self, choices: tuple[int, ...], numbers: int, min_std: float) -> None:
        self.options, self.numbers = sum(choices), numbers
        self.actions, self.width = self.options + numbers, self.options * (1 + 2 * numbers)
        self.choice, self.gaussian = Categorical(max(choices)), Gaussian(numbers, min_std)
        sizes, places = torch.tensor(choices), torch.arange(max(choices))
        self._real = places < sizes[:, None]  # [D, S]: shorter choices are padded
        self._slots = ((sizes.cumsum(0) - sizes)[:, None] + places) * self._real
        self._places = self._real.flatten().nonzero()[:, 0]
        self._owners = torch.arange(len(choices)).repeat_interleave(sizes)

    def split(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """[..., D, S] for the choices, where an option that is not one has minus infinity, and [..., 2Mn]."""
        return self._padded(parameters), parameters[..., self.options :]

    def joined(self, choices: Tensor, rest: Tensor) -> Tensor:
        return torch.cat([choices.flatten(-2)[..., self._places], rest], -1)

    def from_outputs(self, outputs: Tensor, legal: Tensor | None) -> Tensor:
        logits, rest = self.split(outputs)
        return self.joined(logits.log_softmax(-1), self.gaussian.from_outputs(rest, None))

    def tilted(self, scores: Tensor, legal: Tensor | None) -> Tensor:
        logits, rest = self.split(scores)
        return self.joined(logits.log_softmax(-1), self.gaussian.tilted(rest, None) if self.numbers else rest)

    def times(self, parameters: Tensor, scores: Tensor) -> Tensor:
        logits, rest = self.split(parameters + scores)
        return self.joined(logits.log_softmax(-1), rest)

    def given(self, parameters: Tensor, hot: Tensor) -> Tensor:
        """The Gaussian's parameters [B, K, 2n] under choices [B, K, M]."""
        return hot.to(parameters) @ self._each(parameters) / len(self._real)

    def mode(self, parameters: Tensor) -> Tensor:
        return self._completed(parameters, self._hot(self._padded(parameters).argmax(-1))[:, None], 0)[:, 0]

    def sample(self, parameters: Tensor, generator: torch.Generator, noise: Tensor | None = None) -> Tensor:
        """`noise` [B, 1, n] is standard, for the continuous part."""
        hot = self._drawn(parameters, generator)[:, None]
        return self._completed(parameters, hot, self._noise(hot, generator) if noise is None else noise)[:, 0]

    def neighbours(self, parameters: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Actions [B, K, M + n]: one draw, with each of `count` options set in turn.

        The advantage of an option then shows by itself. With a continuous part each comes twice, with
        opposite noise in the two halves.
        """
        drawn, owners = self._drawn(parameters, generator), self._owners.to(parameters.device)
        chances = parameters[:, : self.options].exp() + len(self._real) / self.options
        tried = pick_several(chances.log(), min(count, self.options), generator)
        hot = (drawn[:, None] * (owners != owners[tried][..., None])).scatter_(-1, tried[..., None], 1)
        noise = self._noise(hot, generator)
        if self.numbers:
            hot, noise = torch.cat([hot, hot], 1), torch.cat([noise, -noise], 1)
        return self._completed(parameters, hot, noise)

    def moved(self, parameters: Tensor, offsets: Tensor, inertia: float) -> Tensor:
        """The mode after offsets [B, M + n], of which it takes `inertia` to change a choice.

        Their gradient is that of the one-hot choices themselves.
        """
        pushes, shifts = offsets.split([self.options, self.numbers], -1)
        usual = self._hot(self._padded(parameters).argmax(-1))
        hot = self._hot(self._padded(inertia * usual + pushes).argmax(-1))
        numbers = self._completed(parameters, hot[:, None], 0)[:, 0, self.options :]
        return torch.cat([hot + (pushes - pushes.detach()), (numbers + shifts).clamp(-1, 1)], -1)

    def entropy(self, parameters: Tensor) -> Tensor:
        """Exact for one choice. With several, the continuous part's is a mean over their options."""
        chances = parameters[:, : self.options].exp()
        spread = (chances * self.gaussian.entropy(self._each(parameters))).sum(-1) if self.numbers else 0
        return torch.special.entr(chances).sum(-1) + spread / len(self._real)

    def divergence(self, parameters: Tensor, other: Tensor) -> Tensor:
        """Of the choices, and of all options' Gaussians alike: a search asks about unlikely ones too."""
        chosen = self.choice.divergence(parameters[:, : self.options], other[:, : self.options])
        if not self.numbers:
            return chosen
        return chosen + self.gaussian.divergence(self._each(parameters), self._each(other)).mean(-1)

    def _padded(self, scores: Tensor) -> Tensor:
        return scores[..., self._slots].masked_fill(~self._real.to(scores.device), -math.inf)

    def _each(self, parameters: Tensor) -> Tensor:
        """[B, M, 2n]."""
        halves = parameters[:, self.options :].chunk(2, -1)
        return torch.cat([x.reshape(-1, self.options, self.numbers) for x in halves], -1)

    def _hot(self, picked: Tensor) -> Tensor:
        """[B, M] from indices [B, D]."""
        return functional.one_hot(picked, self.choice.actions).flatten(1)[:, self._places].float()

    def _drawn(self, parameters: Tensor, generator: torch.Generator) -> Tensor:
        cumulative = self._padded(parameters).exp().cumsum(-1).flatten(0, 1)
        return self._hot(pick(cumulative, generator).view(len(parameters), -1))

    def _noise(self, hot: Tensor, generator: torch.Generator) -> Tensor:
        return random_normal(generator, *hot.shape[:2], self.numbers)

    def _completed(self, parameters: Tensor, hot: Tensor, noise: Tensor | int) -> Tensor:
        """Actions [B, K, M + n] from their choices, and standard noise [B, K, n]."""
        if not self.numbers:
            return hot
        mean, std = self.gaussian.moments(self.given(parameters, hot))
        return torch.cat([hot, (mean.clamp(-1, 1) + std * noise).clamp(-1, 1).float()], -1)


Family = Categorical | Gaussian | Factored
