"""`critic=linear`: Q_h(s, a) = psi(s, a) . theta, by weighted least squares (Section 6)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from deep_hpmd.critics.base import Theta, span
from deep_hpmd.critics.features import Features, frame_of
from deep_hpmd.samplers.base import Pairs
from deep_hpmd.spec import Spec


class LinearCritic:
    """Theta holds `weights`, [d] for features [B, A, d] and [d, A] for features [B, d] of the state alone.

    The first states seen fix `frame`, the box that features are laid over, so that all thetas can be added.
    """

    saved = ("frame",)

    def __init__(self, spec: Spec, psi: Features) -> None:
        self.spec, self.psi = spec, psi
        self.frame: Tensor | None = None
        self.solved: tuple[Pairs, Tensor, Tensor] | None = None

    def features(self, observations: Tensor) -> Tensor:
        if self.frame is None:
            self.frame = frame_of(self.spec, observations)
        return self.psi(observations, self.frame)

    def fit(self, pairs: Pairs, targets: Tensor, generator: torch.Generator) -> Theta:
        if self.solved is None or self.solved[0] is not pairs:  # a fixed design is factorised once
            features = self.features(pairs.at.observations)
            self.solved = (pairs, features, least_squares(features, pairs.weights))
        _, features, solver = self.solved
        weights = solve(solver, features, targets)
        assert self.frame is not None
        return {"weights": weights, "frame": self.frame, "span": span(features @ weights)}

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        return self.psi(pairs.at.observations, theta["frame"]) @ theta["weights"]

    def scores(self, thetas: Sequence[Theta], mix: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        weights, frame = torch.stack([theta["weights"] for theta in thetas]), thetas[0]["frame"]
        if mix is not None:
            weights = torch.tensordot(mix, weights, 1)[None]
        product = "bad,md->mba" if weights.dim() == 2 else "bd,mda->mba"
        return lambda observations: torch.einsum(product, self.psi(observations, frame), weights)


def least_squares(features: Tensor, rho: Tensor) -> Tensor:
    """G^+ Psi^T rho, the map from targets to weights, for features [B, A, d] or [B, d] and rho [B, A]."""
    if features.dim() == 3:
        features, rho = features.flatten(0, 1), rho.reshape(-1, 1)
    elif (rho == rho[:, :1]).all():
        rho = rho[:, :1]
    roots = rho.T.sqrt()[:, :, None]
    # Equal column norms keep a small feature from being cut off as rounding.
    norms = features.norm(dim=0).clamp(min=1e-150)
    return torch.linalg.pinv(roots * features / norms, rtol=1e-10) * roots.mT / norms[:, None]


def solve(solver: Tensor, features: Tensor, targets: Tensor) -> Tensor:
    """The weights for targets [B, A], given `least_squares`."""
    if features.dim() == 3:
        return solver[0] @ targets.flatten()
    return solver[0] @ targets if len(solver) == 1 else torch.einsum("adb,ba->da", solver, targets)
