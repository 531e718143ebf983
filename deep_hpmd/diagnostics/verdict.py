"""What a run on a finite MDP ends with: how its bounds fared, the largest cause of error, and the remedy.

The first line says one of these about the paper's bound:

- "was broken": some gap exceeded its bound by more than rounding, which means a bug.
- "rounding decides": the rewards share so large an offset that no bound can be checked. Subtract it.
- "does not apply": there is an entropy term, a window, a distilled policy, a fitted pi_0, a neural critic
  that sizes each state's step, a ridge, or a table that is updated only at visited states.
- "is vacuous": the last bound is above the range of values, (max r - min r) / (1 - gamma).
- "held": none of those.

Rounding is taken as `1e-11 max |V| / (1 - gamma)`. It decides if it is above 1e-3 of the spread of the
optimal Q over 1 - gamma, or above both 1e-6 of that and a last bound. `cause` is then `rounding`. It is null
for an optimal policy or a broken bound, and `iterations` if delta / (1 - gamma) is below half the gap.
"""

from functools import reduce
from typing import Any, NamedTuple

from deep_hpmd.assembly.own import is_own
from deep_hpmd.config.schema import Config

NAMES = {
    "features": "the critic's features",
    "sampling": "sampling",
    "model": "the model",
    "search": "the search",
    "leaf": "the values at the search's leaves",
    "coverage": "states that got no target",
    "step": "the step size",
}
# Shares of the stakes. Rounding below the first never matters, and above the second it always does.
NEGLIGIBLE, DECISIVE = 1e-6, 1e-3
CLOSE = 0.005  # the share of the optimum, or of a cost limit, by which a run may miss it without a note


class Findings(NamedTuple):
    gap: float
    bound: float
    tight: float
    first_broken: int  # or -1
    recent: dict[str, float]  # each cause's part of delta in the last iterations
    range: float  # of any policy's values
    stakes: float  # the spread of Q* over 1 - gamma, which no offset of the rewards changes
    rounding: float


def conclude(config: Config, found: Findings, exempt: str | None) -> dict[str, Any]:
    """The summary's entries: one sentence on the bound, and in a note what keeps the gap open."""
    cause, diagnosis = _diagnosis(config, found)
    bound, notes = min(found.bound, found.tight), [diagnosis]
    if found.first_broken >= 0:
        cause, notes, verdict = None, [], f"The bound was broken at iteration {found.first_broken}."
    elif found.rounding > min(max(bound, NEGLIGIBLE * found.stakes), DECISIVE * found.stakes):
        cause, notes = "rounding", ["Subtract the rewards' common offset from them."]
        verdict = (
            f"Rounding decides: values are so large that rounding may move the gap by {found.rounding:.3g}, "
            "so no bound can be checked."
        )
    elif exempt:
        verdict = f"The bound does not apply: {exempt}."
    elif found.bound > found.range:
        verdict = (
            f"The bound is vacuous: it ends at {found.bound:.3g}, and values span only {found.range:.3g}."
        )
    else:
        verdict = "The bound held at every iteration."
    return {"tight_bound": found.tight, "cause": cause, "verdict": verdict, "notes": notes}


class Measured(NamedTuple):
    """A discounted sum from `initial`, beside what it should be."""

    actual: float
    wanted: float
    rounding: float

    @property
    def slack(self) -> float:
        return CLOSE * abs(self.wanted) + self.rounding


def conclude_limited(config: Config, value: Measured, cost: Measured, greedy_cost: float) -> dict[str, Any]:
    """The same under `cost_limit`, where there are only measurements to give."""
    verdict = (
        f"No bound is proved under cost_limit. The policy earns {value.actual:.6g} at a cost of "
        f"{cost.actual:.6g}, and the optimum within the limit of {cost.wanted:.6g} earns {value.wanted:.6g}."
    )
    notes, over = [], cost.actual > cost.wanted + cost.slack
    if over or value.actual < value.wanted - value.slack:
        fault = "exceeds the limit" if over else "falls short of the optimum"
        remedy = f"Raise {config.budget_key}"
        if config.model.name == "simulator" and config.lookahead.name != "exact":
            remedy += ", lookahead.samples and leaf.rollouts"
        remedy += ", or add features" * (config.critic.name == "linear")
        notes.append(f"The policy {fault} by more than {CLOSE:.1%}. {remedy}.")
    if greedy_cost > max(cost.actual, cost.wanted) + cost.slack:
        notes.append(
            f"The policy is random, and its likeliest actions alone cost {greedy_cost:.6g}. "
            "Act with deterministic=False."
        )
    return {"tight_bound": None, "cause": None, "verdict": verdict, "notes": notes}


def _diagnosis(config: Config, found: Findings) -> tuple[str | None, str]:
    """What keeps the gap open, if anything, and the same in words."""
    opening, delta = f"The tight bound ends at {found.tight:.3g}", sum(found.recent.values())
    if found.gap <= found.rounding:
        return None, f"{opening}, and the policy is optimal."
    opening += f", {found.tight / found.gap:,.1f} times the gap of {found.gap:.3g}."
    if found.tight > 10 * found.gap and config.gamma**config.h > 0.5:
        opening += " A larger h would tighten it."
    if delta / (1 - config.gamma) < found.gap / 2:
        return "iterations", f"{opening}\nErrors explain little of that gap. Run longer, or raise h."
    first, second = sorted(found.recent, key=found.recent.__getitem__, reverse=True)[:2]
    shares = [f"{NAMES[name]} ({found.recent[name] / delta:.0%})" for name in (first, second)]
    ranking = ", then ".join(shares if found.recent[second] > 0.05 * delta else shares[:1])
    return first, f"{opening}\nThe largest cause of error is {ranking}. {_remedy(config, first)}."


def _remedy(config: Config, cause: str) -> str:
    def more(*keys: str) -> str:
        return "Raise " + " and ".join(f"{x} (now {reduce(getattr, x.split('.'), config)})" for x in keys)

    search, leaf, learned = config.lookahead.name, config.leaf.name, config.model.name == "learned"
    part = {"features": "critic", "model": "model", "search": "lookahead", "step": "stepsize"}.get(cause)
    if part and is_own(config, part):
        return f"Look at your own {part}"
    if cause == "features":
        if config.critic.name == "neural":
            return more("critic.updates", "critic.width")
        ridge = f", or lower critic.ridge (now {config.critic.ridge})" * bool(config.critic.ridge)
        if config.features.name in ("polynomial", "fourier", "rbf", "tiles"):
            return more("features.order") + ridge
        return f"Add features for the states that theory/worst_state names, or try features=one_hot{ridge}"
    if cause == "sampling":
        tree = ["model.outcomes" if learned else "lookahead.samples"] * (search != "exact")
        felt = not tree or config.gamma**config.h > 0.1  # the leaves' noise is discounted by gamma^h
        return more(*tree, *["leaf.rollouts"] * (felt and leaf in ("rollouts", "fitted")))
    if cause == "model":
        return more("steps" if config.steps else "iterations", "model.updates")
    if cause == "search":
        return more("lookahead.width" if search == "beam" else "lookahead.simulations")
    if cause == "leaf":
        if leaf == "fitted":
            return "Use leaf=rollouts, or raise leaf.rollouts"
        return more("leaf.updates", "leaf.states") if leaf == "network" else more("leaf.horizon")
    if cause == "coverage":
        if config.sampler.name == "design":
            return more("sampler.pool")
        return (
            more("sampler.states", "steps" if config.steps else "iterations")
            + ". The gap also counts states that cannot be reached"
        )
    if config.policy.name == "distilled":
        return "Use policy=on_demand, which takes the step exactly"
    if config.stepsize.name == "shared":
        return "Run longer, or use stepsize=adaptive, whose step grows with h"
    if config.stepsize.name == "adaptive":
        return "Run longer or raise h, which both lengthen the step, or use stepsize=greedy"
    pull = ". A fitted pi_0 also holds the policy back" * config.imitates
    forgets = ["policy.beta"] if config.policy.beta < 1 else ["policy.window"] * bool(config.policy.window)
    return more("stepsize.eta", *forgets) + pull
