"""`critic=linear`: Q_h(s, a) = psi(s, a) . theta, by weighted least squares (Section 6)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.critics.features import Features, Space, frame_of
from deep_hpmd.hpmd.critics.theta import span
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Theta


class LinearCritic:
    """Theta holds `weights`, [d] for features [B, A, d] and [d, A] for features [B, d] of the state alone.

    The first states seen fix `frame`, the box that features are laid over, so that all thetas can be added.
    """

    saved = ("frame",)

    def __init__(self, spec: Space, psi: Features, ridge: float = 0.0) -> None:
        self.spec, self.psi, self.ridge = spec, psi, ridge
        self.frame: Tensor | None = None
        self.solved: tuple[Pairs, Tensor, Tensor] | None = None

    def features(self, observations: Tensor) -> Tensor:
        if self.frame is None:
            self.frame = frame_of(self.spec, observations)
        return self.psi(observations, self.frame)

    def fit(self, pairs: Pairs, targets: Tensor, generator: torch.Generator) -> Theta:
        if self.solved is None or self.solved[0] is not pairs:  # a fixed design is factorised once
            features = self.features(pairs.at.observations)
            self.solved = (pairs, features, least_squares(features, pairs.weights, self.ridge))
        _, features, solver = self.solved
        weights = solve(solver, features, targets)
        assert self.frame is not None
        return {"weights": weights, "frame": self.frame, "span": span(features @ weights)}

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        return self._fitting(pairs.at.observations, theta) @ theta["weights"]

    def scores(self, thetas: Sequence[Theta], mix: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        weights = torch.stack([theta["weights"] for theta in thetas])
        if mix is not None:
            weights = torch.tensordot(mix, weights, 1)[None]
        product = "bad,md->mba" if weights.dim() == 2 else "bd,mda->mba"
        return lambda observations: torch.einsum(product, self._fitting(observations, thetas[0]), weights)

    def _fitting(self, observations: Tensor, theta: Theta) -> Tensor:
        """The features that `theta` weighs."""
        features, weights = self.psi(observations, theta["frame"]), theta["weights"]
        if features.shape[-1] != len(weights) or features.dim() + weights.dim() != 4:
            raise UserError(
                f"The run has {len(weights)} features of another form. Pass those that it trained with."
            )
        return features


def least_squares(features: Tensor, rho: Tensor, ridge: float = 0.0) -> Tensor:
    """G^+ Psi^T rho, the map from targets to weights, for features [B, A, d] or [B, d] and rho [B, A].

    `ridge` times G's mean eigenvalue is added to its diagonal, which tames Q where the pairs are few.
    """
    if features.dim() == 3:
        features, rho = features.flatten(0, 1), rho.reshape(-1, 1)
    elif (rho == rho[:, :1]).all():
        rho = rho[:, :1]
    roots = rho.T.sqrt()[:, :, None]
    if ridge:
        weighted = (roots.square() * features).mT
        gram = weighted @ features
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += (ridge * diagonal.mean(-1, keepdim=True)).clamp(min=1e-300)
        return torch.linalg.solve(gram, weighted)
    # Equal column norms keep a small feature from being cut off as rounding.
    norms = features.norm(dim=0).clamp(min=1e-150)
    return torch.linalg.pinv(roots * features / norms, rtol=1e-10) * roots.mT / norms[:, None]


def solve(solver: Tensor, features: Tensor, targets: Tensor) -> Tensor:
    """The weights for targets [B, A], given `least_squares`."""
    if features.dim() == 3:
        return solver[0] @ targets.flatten()
    return solver[0] @ targets if len(solver) == 1 else torch.einsum("adb,ba->da", solver, targets)
