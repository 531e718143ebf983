"""Bayesian least squares on as many lags as the data asks for."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.hpmd.streams import random_normal

_EXACT = 1e-9  # the share of a variance that is only rounding


class Posterior(NamedTuple):
    mean: Tensor  # [I, T]
    roots: Tensor  # [T, I, I], of each target's covariance
    noise: Tensor  # [T], the root mean square error

    def draws(self, count: int, generator: torch.Generator) -> Tensor:
        """[count, I, T], in opposite pairs."""
        noise = random_normal(generator, len(self.roots), len(self.mean), count // 2).double()
        spread = (self.roots @ noise).permute(2, 1, 0)
        return self.mean + torch.cat([spread, -spread])

    def uncertainty(self, inputs: Tensor) -> Tensor:
        """[B] for inputs [B, I]: l / (1 + l) for the leverage l, as in the networks' model."""
        leverage = ((inputs @ self.roots).square().sum(-1).T / self.noise.square().clamp(min=1e-300)).amax(1)
        return leverage / (1 + leverage)


class Regression(NamedTuple):
    """On the inputs whose `ages` [I] are from 0 to the lags that Schwarz's or Akaike's rule picks.

    The prior is wide: that one input might explain a whole target. So what the data cannot tell apart, as in
    a closed loop with little excitation, stays uncertain.
    """

    ages: Tensor
    least: int = 0  # lags
    strict: bool = True  # whether the rule is Schwarz's
    outlier: float = math.inf  # deviations, past which a row weighs less
    blur: Tensor | None = None  # [I], the noise that each input is taken to have, as a share of its size

    def __call__(self, inputs: Tensor, targets: Tensor, weights: Tensor) -> Posterior:
        """For inputs [N, I], targets [N, T] and the rows' weights [N]."""
        total, width = weights.sum().clamp(min=1), len(self.ages)
        units, sizes = ((weights @ x.square() / total).sqrt() for x in (inputs, targets))
        used = ((self.ages >= 0) & (units > 0)).nonzero()[:, 0]
        means, roots = inputs.new_zeros(width, len(sizes)), inputs.new_zeros(len(sizes), width, width)
        if not len(used):
            return Posterior(means, roots, sizes)
        used = used[self.ages[used].argsort(stable=True)]
        x, y = inputs[:, used] / units[used], targets / sizes.clamp(min=1e-150)
        blur = _EXACT + (0 * units if self.blur is None else self.blur)[used].square()
        for _ in range(1 + math.isfinite(self.outlier)):
            gram, moments = x.T @ (x * weights[:, None]) + total * blur.diag(), x.T @ (y * weights[:, None])
            count, variances = self._chosen(
                self.ages[used], gram, moments, weights @ y.square(), float(total)
            )
            spectrum, basis = torch.linalg.eigh(gram[:count, :count])
            spreads = 1 / (spectrum.clamp(min=0)[:, None] + variances)
            mean = basis @ (spreads * (basis.T @ moments[:count]))
            missed = ((y - x[:, :count] @ mean).square() / variances).amax(1)
            weights = weights * (self.outlier**2 / missed).clamp(max=1)
        scales = sizes / units[used[:count], None]
        means[used[:count]] = mean * scales
        roots[:, used[:count], :count] = scales.T[..., None] * basis * (spreads * variances).sqrt().T[:, None]
        return Posterior(means, roots, variances.sqrt() * sizes)

    def _chosen(
        self, ages: Tensor, gram: Tensor, moments: Tensor, squares: Tensor, total: float
    ) -> tuple[int, Tensor]:
        """How many of the inputs, in the order of their `ages`, and the variances [T] that they leave."""
        # Each further input takes the square of this from the errors.
        taken = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), moments, upper=False)
        left = ((squares - taken.square().cumsum(0)) / total).clamp(min=10 * _EXACT)
        counts = torch.arange(1, len(ages) + 1).to(left)
        scores = (
            total * left.log().sum(1) + (math.log(total) if self.strict else 2) * counts * (squares > 0).sum()
        )
        allowed = (ages.diff(append=ages[-1:] + 1) > 0) & (ages >= ages[-1].clamp(max=self.least))
        allowed &= (counts <= total / 4) | (allowed.cumsum(0) == 1)
        count = int(scores.masked_fill(~allowed, math.inf).argmin()) + 1
        return count, left[count - 1] * total / max(total - count, 1)
