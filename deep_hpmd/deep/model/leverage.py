"""The one measure of what the model does not know: leverage, which the paper's design controls."""

import torch
from torch import Tensor


class Leverage:
    """l = f' (F'F + ridge)^-1 f, for the dynamics' last hidden layer f, where F holds that of every step.

    The uncertainty is l / (1 + l): the leverage that a step would have if it joined the data. It is about
    1 / (n + 1) for a state-action that was seen n times.
    """

    saved = ("root",)

    def __init__(self, width: int, ridge: float, device: torch.device) -> None:
        self.ridge = ridge  # in mean squared features
        self.root = torch.eye(width, device=device, dtype=torch.float32)

    def fit(self, features: Tensor, steps: int) -> None:
        """From features [n, width] that stand for so many steps."""
        rows = features.double()
        gram = rows.T @ rows * (steps / len(rows))
        gram.diagonal().add_(self.ridge * rows.square().mean() + 1e-30)
        self.root = torch.linalg.inv(torch.linalg.cholesky(gram)).T.float().contiguous()

    def __call__(self, features: Tensor) -> Tensor:
        """[B]. The gradient passes, because a critic of continuous actions is fitted to slopes alone."""
        leverage = (features.float() @ self.root).float().square().sum(-1)
        return leverage / (1 + leverage)
