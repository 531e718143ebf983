"""Where Q_h is estimated: at every pair, or on a Kiefer-Wolfowitz design of the features (Section 6)."""

from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.design import leverages, optimal_design, rank
from deep_hpmd.hpmd.pairs import Pairs, Source, States, every_action
from deep_hpmd.hpmd.protocols import Simulator


def observed(model: Simulator, states: Tensor) -> States:
    return States(states, model.observe(states), model.legal(states))


def from_pool(pool: States) -> Source:
    """The whole pool if it is asked for, else a draw from it."""

    def draw(size: int, generator: torch.Generator) -> States:
        if size >= len(pool.states):
            return pool
        return pool.rows(
            torch.randint(len(pool.states), (size,), generator=generator, device=generator.device)
        )

    return draw


class AllSampler:
    def __init__(self, states: States, actions: int) -> None:
        self.pairs = every_action(states, actions)
        self.metrics: dict[str, float] = {}

    def __call__(self, generator: torch.Generator) -> Pairs:
        return self.pairs


class DesignSampler:
    """`features` maps observations to [B, A, d], or to [B, d] if each action has weights of its own.

    A `fixed` design, whose pool and features never change, is computed once.
    """

    def __init__(
        self,
        source: Source,
        features: Callable[[Tensor], Tensor],
        actions: int,
        pool: int,
        tolerance: float,
        fixed: bool,
    ) -> None:
        self.source, self.features, self.actions = source, features, actions
        self.pool, self.tolerance, self.fixed = pool, tolerance, fixed
        self.pairs: Pairs | None = None
        self.metrics: dict[str, float] = {}

    def __call__(self, generator: torch.Generator) -> Pairs:
        if self.pairs is None or not self.fixed:
            at = self.source(self.pool, generator)
            weights = self._weights(self.features(at.observations).double(), at.legal)
            support = weights.sum(-1).nonzero()[:, 0]
            self.pairs = every_action(at.rows(support), self.actions, weights[support])
        return self.pairs

    def _weights(self, features: Tensor, legal: Tensor | None) -> Tensor:
        """rho [B, A]. Blocks of features that share no weights get a design each, in proportion to rank."""
        weights = features.new_zeros(len(features), self.actions)
        dimension, worst = 0, 0.0
        for block, place in blocks(features, legal, self.actions):
            d = rank(block) if len(block) else 0
            if d == 0:
                continue
            design = optimal_design(block, self.tolerance)
            worst = max(worst, float(leverages(block, *design).max()) / d)
            support, rho = (torch.as_tensor(x, device=block.device) for x in design)
            weights.view(-1)[place[support]] = d * rho[:, None]
            dimension += d * place.shape[1]
        if dimension == 0:
            raise UserError("Every feature is 0 at every state of the design's pool. Choose other features.")
        self.metrics = {"design/certificate": worst, "design/dimension": dimension}
        return weights / dimension


def blocks(features: Tensor, legal: Tensor | None, actions: int) -> list[tuple[Tensor, Tensor]]:
    """The independent regressions: features [n, d], and the numbers [n, m] of the pairs they serve."""
    places = torch.arange(len(features) * actions, device=features.device).view(-1, actions)
    if features.dim() == 3:
        rows = places.flatten() if legal is None else places[legal]
        return [(features.flatten(0, 1)[rows], rows[:, None])]
    if legal is None:
        return [(features, places)]
    return [(features[legal[:, a]], places[legal[:, a], a, None]) for a in range(actions)]
