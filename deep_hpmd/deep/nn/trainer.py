"""The optimiser of every network: Adam, in the eigenbasis of each layer's gradients.

Layers with over 300 inputs get plain Adam. Every network predicts with a running mean of its weights.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from deep_hpmd.deep.nn.networks import Weights
from deep_hpmd.deep.nn.settings import OptimiserSettings
from deep_hpmd.errors import UserError

_BETAS = 0.9, 0.99


class Trainer:
    """One-sided SOAP (Vyas et al., 2024), which fits a small network in about half of Adam's updates.

    `weights` are trained. `average` is their mean over about `memory` updates: free of the minibatches'
    noise, so that the rate can be high. It is the one to predict with.

    Each list of blocks is a view of one vector, because small tensors take their time by the operation.
    """

    saved = ("blocks", "averages", "means", "squares", "covariances", "bases", "count")

    def __init__(self, name: str, weights: Weights, settings: OptimiserSettings, memory: float) -> None:
        self.name, self.settings, self.memory, self.count = name, settings, max(memory, 1), 0
        # A linear layer's bias is one more row of its matrix, so that both are rotated together.
        layers = {key: key.removesuffix("weight") + "bias" for key, x in weights.items() if x.dim() == 2}
        layers = {key: bias for key, bias in layers.items() if bias in weights and bias != key}
        groups = [[key, layers[key]] if key in layers else [key] for key in weights]
        groups = [keys for keys in groups if keys[0] not in layers.values()]
        blocks = [torch.cat([weights[key].detach() for key in keys]) for keys in groups]

        def laid_out() -> tuple[Tensor, list[Tensor]]:
            vector = blocks[0].new_zeros(sum(sizes := [x.numel() for x in blocks]))
            return vector, [x.view_as(block) for x, block in zip(vector.split(sizes), blocks, strict=True)]

        def named(parts: list[Tensor]) -> Weights:
            split = (x.split([len(x) - 1, 1]) if k[1:] else [x] for k, x in zip(groups, parts, strict=True))
            return {key: x.detach() for key, x in zip(chain(*groups), chain(*split), strict=True)}

        (self._weights, self.blocks), (self._average, self.averages) = laid_out(), laid_out()
        (self._mean, self.means), (self._square, self.squares) = laid_out(), laid_out()
        self._move, self._moves = laid_out()  # in the bases: the gradients, and then Adam's steps
        torch._foreach_copy_(self.blocks + self.averages, blocks + blocks)
        self.bases = {
            i: torch.eye(len(x), device=x.device, dtype=torch.float32)
            for i, x in enumerate(blocks)
            if groups[i][1:] and len(x) <= settings.widest_rotated
        }
        self.covariances = {i: torch.zeros_like(basis) for i, basis in self.bases.items()}
        self._slopes = [x.clone() if i in self.bases else x for i, x in enumerate(self._moves)]
        self._slope_parts = list(named(self._slopes).values())
        self.weights = {key: x.requires_grad_() for key, x in named(self.blocks).items()}
        self.average = named(self.averages)

    @contextmanager
    def fitting(self) -> Iterator[None]:
        """Around some steps. They are checked once, because a check makes the host wait for the device."""
        with torch.enable_grad():
            yield
        self._check()

    def step(self, loss: Tensor, pace: float = 1.0) -> None:
        """One update. `pace` is a factor on the rate."""
        found = torch.autograd.grad(loss, list(self.weights.values()), materialize_grads=True)
        torch._foreach_copy_(self._slope_parts, found)
        self._follow()
        for i, basis in self.bases.items():
            torch.mm(basis.T, self._slopes[i], out=self._moves[i])
        self.count += 1
        first, second = (1 - beta**self.count for beta in _BETAS)
        self._mean.lerp_(self._move, 1 - _BETAS[0])
        self._square.lerp_(self._move.square_(), 1 - _BETAS[1])
        torch.sqrt(self._square, out=self._move).add_(1e-9 * second**0.5)
        torch.div(self._mean, self._move, out=self._move)
        rate = self.settings.rate * pace
        kept, size = 1 - rate * self.settings.weight_decay, -rate * second**0.5 / first
        for i, (block, move) in enumerate(zip(self.blocks, self._moves, strict=True)):
            if i in self.bases:
                block.addmm_(self.bases[i], move, beta=kept, alpha=size)
            else:
                block.mul_(kept).add_(move, alpha=size)
        self._average.lerp_(self._weights, max(10 / (self.count + 9), 1 / self.memory))

    def frozen(self) -> Weights:
        return {key: x.clone() for key, x in self.average.items()}

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.count = state["count"]
        for name in state.keys() - {"count"}:
            own = getattr(self, name)
            for i in own if isinstance(own, dict) else range(len(own)):
                own[i].copy_(state[name][i])

    def _follow(self) -> None:
        """Keep each basis on the eigenvectors of its gradients' covariance, and Adam's moments in it."""
        if self.count < 20 or self.count % 3 == 0:
            for i, covariance in self.covariances.items():
                covariance.addmm_(self._slopes[i], self._slopes[i].T, beta=0.97)
        if self.count % self.settings.basis_updates == 0 or self.count in (3, 9):
            self._check()
            for i, covariance in self.covariances.items():
                # In float64 and with a floor, or the solver fails on the many zeros of unused units.
                scaled = covariance.double() / (covariance.trace() + 1e-30)
                scaled.diagonal().add_(1e-6)
                basis = torch.linalg.eigh(scaled)[1].float().contiguous()
                turn, self.bases[i] = basis.T @ self.bases[i], basis
                self.means[i].copy_(turn @ self.means[i])
                self.squares[i].copy_(turn.square() @ self.squares[i])

    def _check(self) -> None:
        if not torch.stack([x.sum() for x in (self._square, *self.covariances.values())]).isfinite().all():
            raise UserError(
                f"The {self.name}'s gradients are not finite. Lower {self.name}.rate, or look for extreme "
                "values in the environment's observations and rewards."
            )
