"""`h=auto`: look ahead as far as the learned model can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.search.settings import DepthSettings
from deep_hpmd.hpmd.factored import Family
from deep_hpmd.hpmd.protocols import Estimate, Leaf, Lookahead


@dataclass
class AutoDepth:
    search: Callable[[int], Lookahead]  # for each depth
    world: WorldModel
    leaf: Leaf
    family: Family
    settings: DepthSettings

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        stride = len(states) // self.settings.probes + 1
        h = max(self._trusted(states[::stride], actions[::stride], generator), self.settings.shallowest)
        return self.search(h)(states, actions, generator)._replace(depth=h)

    def _trusted(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> int:
        total, error = 0.0, self.settings.erring * self.world.error * self.world.spec.continuous
        for depth in range(self.settings.deepest):
            forecast = self.world.forecast(states, actions)
            total += float(self.world.uncertainty(forecast).mean()) + error
            if total > self.settings.trusted:
                return depth
            states = self.world.following(states, forecast, 1, generator)[0][:, 0]
            actions = self.family.sample(self.leaf.prior(states), generator)
        return self.settings.deepest
