"""Bayesian least squares on as many lags as the data asks for."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.hpmd.streams import random_normal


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


def regress(
    inputs: Tensor, targets: Tensor, weights: Tensor, ages: Tensor, least: int, strict: bool, outlier: float
) -> Posterior:
    """Targets [N, T] on those inputs [N, I] whose `ages` [I] are from 0 to a number of lags, `least` or more.

    That number is Akaike's, or if `strict` Schwarz's. Rows have `weights` [N], and less where they are far
    off. The prior is wide: that one input might explain a whole target. So what the data cannot tell apart,
    as in a closed loop with no excitation, stays uncertain.
    """
    total = weights.sum().clamp(min=1)
    units, sizes = ((weights @ x.square() / total).sqrt() for x in (inputs, targets))
    used = ((ages >= 0) & (units > 0)).nonzero()[:, 0]
    used = used[ages[used].argsort(stable=True)]
    x, y = inputs[:, used] / units[used], targets / sizes.clamp(min=1e-150)
    for _ in range(2):
        gram, moments = x.T @ (x * weights[:, None]), x.T @ (y * weights[:, None])
        factor = torch.linalg.cholesky(gram + 1e-9 * total * torch.eye(len(gram)).to(gram))
        # In the order of their ages, each further input takes the square of this from the errors.
        taken = torch.linalg.solve_triangular(factor, moments, upper=False)
        left = (weights @ y.square() - taken.square().cumsum(0)).clamp(min=1e-8 * total) / total
        counts = torch.arange(1, len(used) + 1).to(left)
        scores = total * left.log().sum(1) + (math.log(total) if strict else 2) * counts * (sizes > 0).sum()
        whole = ages[used].diff(append=ages.new_tensor([2**30])) > 0
        allowed = whole & (ages[used] >= min(least, int(ages[used].max()))) if len(used) else whole
        crowded = (counts > total / 4) & (allowed.cumsum(0) > 1)
        count = int(scores.masked_fill(~allowed | crowded, math.inf).argmin()) + 1 if len(used) else 0
        variances = left[count - 1] * total / (total - count).clamp(min=1) if count else y.new_ones(len(y.T))
        spectrum, basis = torch.linalg.eigh(gram[:count, :count])
        spreads = 1 / (spectrum.clamp(min=0)[:, None] + variances)
        mean = basis @ (spreads * (basis.T @ moments[:count]))
        missed = ((y - x[:, :count] @ mean).square() / variances).amax(1)
        weights = weights * (outlier**2 / missed).clamp(max=1)
    scales = sizes / units[used[:count], None]
    means, roots = inputs.new_zeros(len(ages), len(sizes)), inputs.new_zeros(len(sizes), len(ages), len(ages))
    means[used[:count]] = mean * scales
    roots[:, used[:count], :count] = scales.T[..., None] * basis * (spreads * variances).sqrt().T[:, None]
    return Posterior(means, roots, variances.sqrt() * sizes)
