"""The state-actions that get targets, and the places that their states come from."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class States(NamedTuple):
    states: Tensor  # [B, ...], as the model knows them
    observations: Tensor  # [B, D]
    legal: Tensor | None  # [B, A]

    def rows(self, rows: Tensor | slice) -> "States":
        return States(
            self.states[rows], self.observations[rows], None if self.legal is None else self.legal[rows]
        )


class Pairs(NamedTuple):
    at: States
    actions: Tensor  # [B, A], every action in order, or vectors [B, K, n]
    weights: Tensor  # [B, A] or [B, K], of the regression. A pair of weight 0 gets no target.
    slopes: Tensor | None = None  # [B, K, n], of Q_h in their continuous part, once a lookahead has them
    pi: Tensor | None = None  # the parameters of pi_k at the states, if the sampler has them

    def listed(self) -> tuple[Tensor, Tensor]:
        """The states [N, ...] and actions [N] or [N, n] of the pairs that need a target."""
        rows, columns = self.weights.nonzero(as_tuple=True)
        return self.at.states[rows], self.actions[rows, columns]

    def table(self, values: Tensor) -> Tensor:
        """[B, K] from values [N] for the listed pairs, with 0 for the others."""
        return torch.zeros_like(self.weights).masked_scatter(self.weights > 0, values.double())

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean [B, 1] of values [B, K] at each state."""
        return (self.weights * values).sum(-1, keepdim=True) / self.weights.sum(-1, keepdim=True)

    def spreads(self, targets: Tensor) -> Tensor:
        """[B, K], whose root mean square is the size of the advantages: from slopes if there are any."""
        if self.slopes is None:
            return targets - self.mean(targets)
        sizes = self.slopes.double().square().mean(-1).sqrt()
        chooses = self.slopes.shape != self.actions.shape
        return sizes.hypot(targets - self.mean(targets)) if chooses else sizes

    def with_secants(self, targets: Tensor, numbers: int) -> "Pairs":
        """With slopes in the last `numbers`, from two halves of actions that differ only in those."""
        ahead, behind = self.actions[..., -numbers:].chunk(2, 1)
        moves, rises = ahead - behind, torch.sub(*targets.chunk(2, 1)).float()[..., None]
        slopes = numbers * rises * moves / moves.square().sum(-1, keepdim=True).clamp(min=1e-4)
        return self._replace(slopes=slopes.repeat(1, 2, 1))

    def rms(self, values: Tensor) -> Tensor:
        """The weighted root mean square of values [B, K]."""
        return ((self.weights * values.square()).sum() / self.weights.sum()).sqrt()


Source = Callable[[int, torch.Generator], States]  # draws about that many states


def listed_pairs(at: States, actions: Tensor) -> Pairs:
    """Each state with those of the actions [K] or [K, n] that are legal."""
    return every_action(at, len(actions))._replace(actions=actions.expand(len(at.states), *actions.shape))


def every_action(at: States, actions: int, weights: Tensor | None = None) -> Pairs:
    """Each state with each of its legal actions. `weights` is [B, 1] or [B, A]."""
    device = at.observations.device
    ones = torch.ones(len(at.observations), actions, dtype=torch.float64, device=device)
    weights = ones if weights is None else ones * weights
    numbers = torch.arange(actions, device=device).expand(weights.shape)
    return Pairs(at, numbers, weights if at.legal is None else weights * at.legal)
