"""`h=auto`: look ahead as far as the learned model can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.hpmd.factored import Family
from deep_hpmd.hpmd.protocols import Estimate, Leaf, Lookahead

SHALLOWEST, DEEPEST = 2, 4  # deeper searches cost time in proportion, and were no better
TRUSTED = 0.3  # the uncertainty that the steps of a search may add up to, on average
ERRING = 2  # times the model's error adds to it under continuous actions, whose slopes compound that
_PROBES = 128  # pairs that are rolled out to measure it


@dataclass
class AutoDepth:
    search: Callable[[int], Lookahead]  # for each depth
    world: WorldModel
    leaf: Leaf
    family: Family

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        stride = len(states) // _PROBES + 1
        h = max(self._trusted(states[::stride], actions[::stride], generator), SHALLOWEST)
        return self.search(h)(states, actions, generator)._replace(depth=h)

    def _trusted(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> int:
        total, error = 0.0, ERRING * self.world.error * self.world.spec.continuous
        for depth in range(DEEPEST):
            forecast = self.world.forecast(states, actions)
            total += float(self.world.uncertainty(forecast).mean()) + error
            if total > TRUSTED:
                return depth
            states = self.world.following(states, forecast, 1, generator)[0][:, 0]
            actions = self.family.sample(self.leaf.prior(states), generator)
        return DEEPEST
