"""Under `cost_limit`: each pi_k's true value and cost from `initial`, beside the linear program's.

`scipy.optimize.linprog` solves that program, over occupancies, before the run starts. It takes 0.6 seconds at
300 dense states and 3 at 2,000 sparse ones, and grows quickly. `evaluation.theory=false` leaves it out.

- `gap`: the distance between pi_k's value and the optimum, on either side.
- `excess_cost`: by how much its true cost is above the limit, or 0.
- `theory/value`, `theory/cost`, `theory/optimum`: the figures behind those two. The summary has them as
  `value`, `cost` and `optimum`.
- `lambda`: the price in the next lookahead, in reward for each unit of cost.
- `multiplier/cost`, `multiplier/gain`: the cost as the learner measured it, and the gain of the dual step.
"""

from typing import Any

import torch

from deep_hpmd.assembly.constraint import with_costs
from deep_hpmd.assembly.learner import Parts
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.diagnostics.monitor import Monitor, Row
from deep_hpmd.diagnostics.verdict import Measured, conclude_limited
from deep_hpmd.hpmd.iteration import Iteration
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.mdp.optimum import limited_optimum
from deep_hpmd.mdp.priced import PricedMDP


class LimitedMonitor(Monitor):
    """It follows no bound, as both are proved only for a reward that stays the same."""

    saved = ()

    def __init__(self, config: Config, task: TaskInfo, parts: Parts, mdp: FiniteMDP) -> None:
        super().__init__(config, task, parts, mdp)
        table = with_costs(mdp)
        assert config.cost_limit is not None and table.costs is not None
        self.limit, self.costs = config.cost_limit, table.paying(table.costs)
        self.cost_rounding = config.multiplier.rounding * PricedMDP(table).cost_unit / (1 - self.gamma)
        self.optimum = limited_optimum(table, self.gamma, self.limit)

    def look(self) -> float:
        """The gap is a distance, so that a policy cannot lower it by breaking the limit for more reward."""
        super().look()
        self.value = float(self.mdp.initial @ self.values)
        self.cost = float(self.mdp.initial @ self.costs.evaluate(self.log_pi.exp(), self.gamma))
        self.gap, self.excess = abs(self.optimum - self.value), max(self.cost - self.limit, 0.0)
        return self.gap

    @torch.no_grad()
    def __call__(self, iteration: Iteration | None) -> Row:
        row: Row = {"gap": self.look(), "bound": None, "excess_cost": self.excess}
        return row | {"theory/value": self.value, "theory/cost": self.cost, "theory/optimum": self.optimum}

    def summary(self) -> dict[str, Any]:
        found = {"value": self.value, "optimum": self.optimum, "cost": self.cost, "excess_cost": self.excess}
        greedy = torch.zeros_like(self.log_pi).scatter_(1, self.log_pi.argmax(-1, keepdim=True), 1)
        greedy_cost = float(self.mdp.initial @ self.costs.evaluate(greedy, self.gamma))
        value, cost = (
            Measured(self.value, self.optimum, self.rounding),
            Measured(self.cost, self.limit, self.cost_rounding),
        )
        return found | conclude_limited(self.config, value, cost, greedy_cost)
