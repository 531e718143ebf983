"""A table with costs as primal-dual h-PMD plans in it, and the stage that sets their price."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from deep_hpmd.hpmd.leaves import RolloutLeaf, SolvedLeaf
from deep_hpmd.hpmd.multiplier import Multiplier
from deep_hpmd.hpmd.state import restore, snapshot
from deep_hpmd.mdp.tabular import TabularMDP

ROUNDING = 1e-12  # differences below this share of two numbers are left over from averaging them


class PricedMDP(TabularMDP):
    """Pays r / reward_unit - lambda c / cost_unit, so that no step size depends on the user's units."""

    def __init__(self, mdp: TabularMDP) -> None:
        assert mdp.costs is not None
        vars(self).update(vars(mdp))
        self.rewards = mdp._r.reshape(mdp.costs.shape)
        legal = np.ones(mdp.costs.shape, bool) if mdp._legal is None else mdp._legal.numpy(force=True)
        self.reward_unit, self.cost_unit = unit(self.rewards[legal]), unit(mdp.costs[legal])
        self.price(0.0)

    def price(self, multiplier: float) -> None:
        assert self.costs is not None
        self._pay(self.rewards / self.reward_unit - multiplier * self.costs / self.cost_unit)


def unit(values: np.ndarray) -> float:
    """The median distance from the median, among the values that differ from it.

    Neither an offset, nor a few huge penalties, nor a table that is 0 nearly everywhere misleads it.
    """
    middle = np.quantile(values, 0.5, method="lower")
    distances = np.abs(values - middle)
    distances = distances[distances > ROUNDING * abs(middle)]
    return float(np.quantile(distances, 0.5, method="lower") if len(distances) else abs(middle) or 1.0)


def solved_cost(leaf: SolvedLeaf, generator: torch.Generator) -> float:
    """The discounted cost of pi_k from `initial`, where the leaf's model pays the costs."""
    return float(leaf.model.initial @ leaf.solve())


def sampled_cost(leaf: RolloutLeaf, model: PricedMDP, starts: int, generator: torch.Generator) -> float:
    """The same by rollouts, which count among the calls of `model`."""
    cumulative, calls = model.initial.cumsum(0), leaf.model.calls
    # One draw from each of `starts` equal shares of `initial` varies less than independent draws do.
    points = torch.rand(starts, generator=generator, dtype=cumulative.dtype, device=cumulative.device)
    points = (points + torch.arange(starts, device=points.device)) * (cumulative[-1] / starts)
    states = torch.searchsorted(cumulative[:-1], points, right=True)
    cost = float(leaf.mean_returns(states, None, generator).mean())
    model.calls += leaf.model.calls - calls
    return cost


@dataclass
class DualStep:
    """After each iteration: measure the new policy's cost, step lambda, and price the next lookahead."""

    model: PricedMDP
    measure: Callable[[torch.Generator], float]
    multiplier: Multiplier

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        model, cost = self.model, self.measure(generator)
        model.price(self.multiplier.step(cost))
        in_rewards = self.multiplier.value * model.reward_unit / model.cost_unit
        return {"lambda": in_rewards, "multiplier/cost": cost, "multiplier/gain": self.multiplier.gain}

    def state_dict(self) -> Any:
        return snapshot(self.multiplier)

    def load_state_dict(self, state: Any) -> None:
        restore(self.multiplier, state, self.model.initial.device)
        self.model.price(self.multiplier.value)
