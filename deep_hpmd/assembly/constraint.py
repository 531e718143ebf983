"""`cost_limit` on a finite MDP that is its own model.

The lookahead runs on r - lambda c. After each iteration, with e the new policy's cost less the limit, `base =
max(0, base + 0.4 gain e)` and `lambda = max(0, base + gain e)`. The gain halves when e changes its sign, and
otherwise grows by the factor 1 + 1 / (1 + the changes so far).

Rewards and costs are each divided by their median distance from their median, over the entries that differ
from it. `stepsize.eta`, the critic and the rows' `critic/` keys are in these units. The defaults change too:

- `exact` runs 300 iterations of `mirror=euclidean` with a constant step of 5, and solves for the cost.
  Against jumps of the policy, e counts for at most 3 times the last e.
- `monte_carlo` and `linear` run 100 of `mirror=kl` with a step of 0.5. The cost comes from 16 times
  `leaf.rollouts` rollouts with gamma^H <= 0.001, which count in `simulator_steps`. Against noise, the gain
  stays at or above its first value. They read the table's costs only for their unit, refusals and
  diagnostics.

These are refused: a table with no costs, a limit that no policy keeps, a simulator with no table, a model of
your own, and the step sizes `adaptive`, `shared` and `greedy`, which end in a greedy policy.
"""

import math
from functools import partial

from deep_hpmd.assembly.model import ModelBundle
from deep_hpmd.config.schema import Config
from deep_hpmd.config.usage import Usage
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.hpmd.leaves import RolloutLeaf, SolvedLeaf
from deep_hpmd.hpmd.multiplier import Multiplier
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.hpmd.settings import MultiplierSettings
from deep_hpmd.mdp.optimum import least_cost
from deep_hpmd.mdp.priced import DualStep, PricedMDP, sampled_cost, solved_cost
from deep_hpmd.mdp.tabular import TabularMDP


def with_costs(mdp: FiniteMDP) -> TabularMDP:
    """The same table, or a refusal if it has no costs."""
    if not isinstance(mdp, TabularMDP) or mdp.costs is None:
        raise UserError(
            "cost_limit needs costs, and this table has none. "
            "Give TabularMDP(P, R, costs=C), or an array `costs` in the .npz file."
        )
    return mdp


def check_feasible(config: Config, mdp: FiniteMDP) -> None:
    """Refuse a table that has no costs, or no policy within `cost_limit`."""
    table = with_costs(mdp)
    least = least_cost(table, config.first_gamma)
    if _multiplier(config, PricedMDP(table)).excess_of(least) > 0:
        raise UserError(
            f"No policy keeps cost_limit={config.cost_limit}: the least discounted cost from `initial` "
            f"is {least:.12g}, at gamma={config.first_gamma}. Give a cost_limit of at least that."
        )


def priced(take: Usage, bundle: ModelBundle) -> ModelBundle:
    """The bundle whose model pays r - lambda c."""
    check_feasible(take.config, bundle.model)
    return bundle._replace(model=PricedMDP(bundle.model))


def add_multiplier(take: Usage, bundle: ModelBundle, learner: Learner) -> None:
    """The cost is measured as the leaves' values are: by a solve only if they are, else by rollouts."""
    model, gamma, settings = bundle.model, take.config.first_gamma, take.part(MultiplierSettings)
    costs = model.paying(model.costs)
    if take.config.leaf.name == "solve":
        measure = partial(solved_cost, SolvedLeaf(costs, learner.policy, gamma))
    else:  # a short `leaf.horizon` would leave out part of the cost
        horizon = math.ceil(math.log(settings.tail) / math.log(gamma))
        leaf = RolloutLeaf(costs, learner.policy, gamma, 1, horizon)
        measure = partial(sampled_cost, leaf, model, settings.starts * take("leaf.rollouts"))
    learner.after["multiplier"] = DualStep(model, measure, _multiplier(take.config, model))


def _multiplier(config: Config, model: PricedMDP) -> Multiplier:
    assert config.cost_limit is not None
    return Multiplier(config.cost_limit, model.cost_unit / (1 - config.first_gamma), config.multiplier)
