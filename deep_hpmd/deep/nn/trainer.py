"""The optimiser of every network: Adam, in the eigenbasis of each layer's gradients."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from deep_hpmd.deep.nn.networks import Weights
from deep_hpmd.deep.nn.settings import OptimiserSettings
from deep_hpmd.errors import UserError

_ADAM: dict[str, Any] = dict(
    fused=True, amsgrad=False, beta1=0.9, beta2=0.99, weight_decay=0.0, eps=1e-9, maximize=False
)


class Trainer:
    """One-sided SOAP (Vyas et al., 2024), which fits a small network in about half of Adam's updates.

    `weights` are trained. `average` is their mean over about `memory` updates: free of the minibatches'
    noise, so that the rate can be high. It is the one to predict with.
    """

    saved = ("blocks", "averages", "means", "squares", "covariances", "bases", "count")

    def __init__(self, name: str, weights: Weights, settings: OptimiserSettings, memory: float) -> None:
        self.name, self.settings, self.memory, self.count = name, settings, max(memory, 1), 0
        # A linear layer's bias is one more row of its matrix, so that both are rotated together.
        layers = {key: key.removesuffix("weight") + "bias" for key, x in weights.items() if x.dim() == 2}
        layers = {key: bias for key, bias in layers.items() if bias in weights and bias != key}
        self._keys = [[key, layers[key]] if key in layers else [key] for key in weights]
        self._keys = [keys for keys in self._keys if keys[0] not in layers.values()]
        self.blocks = self._joined(weights)
        self.averages = [block.clone() for block in self.blocks]
        self.means, self.squares = ([torch.zeros_like(block) for block in self.blocks] for _ in range(2))
        rotated = [
            i
            for i, keys in enumerate(self._keys)
            if keys[1:] and len(self.blocks[i]) <= settings.widest_rotated
        ]
        self.bases = {
            i: torch.eye(len(self.blocks[i]), device=self.blocks[i].device, dtype=torch.float32)
            for i in rotated
        }
        self.covariances = {i: torch.zeros_like(basis) for i, basis in self.bases.items()}
        self._bind()

    def step(self, loss: Tensor, pace: float = 1.0) -> None:
        """One update. `pace` is a factor on the rate."""
        if not math.isfinite(loss.item()):
            raise UserError(
                f"The {self.name}'s loss is {loss.item()}. Lower {self.name}.rate, or look for extreme "
                "values in the environment's observations and rewards."
            )
        found = torch.autograd.grad(loss, list(self.weights.values()), materialize_grads=True)
        with torch.no_grad():
            slopes, rate = (
                self._joined(dict(zip(self.weights, found, strict=True))),
                self.settings.rate * pace,
            )
            self._follow(slopes)
            slopes = [self.bases[i].T @ x if i in self.bases else x for i, x in enumerate(slopes)]
            moves = [torch.zeros_like(slope) for slope in slopes]
            counts = list(slopes[0].new_full((len(slopes),), self.count).unbind())
            adam(moves, slopes, self.means, self.squares, [], counts, lr=rate, **_ADAM)
            for i, (block, move) in enumerate(zip(self.blocks, moves, strict=True)):
                if i in self.bases:
                    block.addmm_(self.bases[i], move, beta=1 - rate * self.settings.weight_decay)
                else:
                    block.mul_(1 - rate * self.settings.weight_decay).add_(move)
            self.count += 1
            torch._foreach_lerp_(self.averages, self.blocks, max(10 / (self.count + 9), 1 / self.memory))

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

    def _follow(self, slopes: list[Tensor]) -> None:
        """Keep each basis on the eigenvectors of its gradients' covariance, and Adam's moments in it."""
        for i, covariance in self.covariances.items():
            if self.count < 20 or self.count % 3 == 0:
                covariance.addmm_(slopes[i], slopes[i].T, beta=0.97)
            if self.count % self.settings.basis_updates == 0 or self.count in (3, 9):
                # In float64 and with a floor, or the solver fails on the many zeros of unused units.
                scaled = covariance.double() / (covariance.trace() + 1e-30)
                scaled.diagonal().add_(1e-6)
                basis = torch.linalg.eigh(scaled)[1].float().contiguous()
                turn, self.bases[i] = basis.T @ self.bases[i], basis
                self.means[i], self.squares[i] = turn @ self.means[i], turn.square() @ self.squares[i]

    def _joined(self, weights: Weights) -> list[Tensor]:
        """Contiguous, because fused Adam on CUDA refuses a gradient whose strides are not its moments'."""
        return [torch.cat([weights[key] for key in keys]).contiguous() for keys in self._keys]

    def _bind(self) -> None:
        def views(blocks: list[Tensor]) -> Weights:
            parts = (
                (keys, block.split([len(block) - 1, 1]) if keys[1:] else [block])
                for keys, block in zip(self._keys, blocks, strict=True)
            )
            return {key: x.detach() for keys, xs in parts for key, x in zip(keys, xs, strict=True)}

        self.weights = {key: x.requires_grad_() for key, x in views(self.blocks).items()}
        self.average = views(self.averages)
