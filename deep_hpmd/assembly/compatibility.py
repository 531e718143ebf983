"""Which parts work together on which tasks. Whatever cannot is refused here, before any training.

A table is the transition table of a finite MDP. Parts that are not listed combine freely.

- `model=learned` needs `deep` or `mcts`, and `leaf=network`. `model=simulator` needs a state that can be
  restored.
- `sampler=all`, `lookahead=exact` and `leaf=solve` need a table, and `model=simulator`.
- `sampler=design` needs `critic=linear` or `neural`, or your own with `features`. `sampler=replay` needs
  `deep` or `mcts`.
- `lookahead=monte_carlo` needs a tree that fits in memory.
- `leaf=rollouts` and `fitted` need `model=simulator` or your own model. `fitted` also needs `critic=linear`.
- `critic=table` needs observations of whole numbers. `policy=table` needs that critic, or a table.
- `policy=on_demand` takes no `policy.window` under `stepsize=adaptive` or `shared`, which turn the default
  window off.
- Continuous actions need `sampler=replay`, `lookahead=beam` or `mcts`, `critic=neural`, `mirror=kl`, and
  `stepsize=constant` or `geometric`. All but the sampler and the mirror map may be your own instead.
"""

import math
from collections.abc import Iterator

from deep_hpmd.assembly.auto import can_remember, factors_actions, plays_on_a_board, tried_actions
from deep_hpmd.assembly.memory import check_fits
from deep_hpmd.assembly.own import is_own
from deep_hpmd.assembly.task import Task
from deep_hpmd.config.schema import Config
from deep_hpmd.data.spec import Spec
from deep_hpmd.errors import MAX_JOINT_ACTIONS, MAX_TABLE_ENTRIES, UserError
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.hpmd.settings import ADAPTIVE_RULES

Faults = Iterator[tuple[str, str]]  # causes and remedies


def check_parts(config: Config, spec: Spec, mdp: FiniteMDP | None) -> None:
    for check in (_limiting, _reading, _planning, _acting, _fitting, _continuous):
        for cause, remedy in check(config, spec, mdp):
            raise UserError(f"{cause}. Use {remedy}.")
    _check_fitting(config)


def _limiting(config: Config, spec: Spec, mdp: FiniteMDP | None) -> Faults:
    learned = config.model.name == "learned"
    priced = [key for key in ("limits", "rate_limit", "move_penalty") if getattr(config, key)]
    priced += ["cost_limit"] * (config.cost_limit is not None and learned)
    if priced and (not learned or plays_on_a_board(config, spec)):
        yield f"`{priced[0]}` needs the learned model", "method=deep, and on a board model.encoder=conv"
    if config.limits and spec.wide:
        yield "`limits` need predicted quantities, and a wide vector has none", "fewer observations"
    if config.cost_limit is None:
        return
    if is_own(config, "model"):
        yield "cost_limit needs a model that predicts costs, and your own gives none", "model=learned"
    if config.model.name == "simulator" and mdp is None:
        yield (
            "cost_limit in a simulator needs a transition table, and this task has none",
            "method=deep with model=learned, or a TabularMDP with costs",
        )
    if config.stepsize.name in (*ADAPTIVE_RULES, "greedy"):
        yield (
            f"stepsize={config.stepsize.name} ends in a greedy policy, and cost_limit may need a random one",
            "stepsize=constant",
        )


def _reading(config: Config, spec: Spec, mdp: FiniteMDP | None) -> Faults:
    if config.history != 1 and not can_remember(config):
        yield "`history` needs a learned model and a neural critic", "method=deep with those, or history=1"
    exact = 2**24 if spec.image else 2**53  # whole numbers that a row's floats tell apart
    if config.critic.name == "neural" and max(spec.categories, default=0) > exact:
        yield f"A category has over {exact:,} values", "a MultiDiscrete space of its digits"
    if spec.choices and not factors_actions(config):
        yield (
            f"Only the default parts take mixed actions, or over {MAX_JOINT_ACTIONS:,} combinations",
            "method=deep with its usual model, search, critic and step",
        )


def _planning(config: Config, spec: Spec, mdp: FiniteMDP | None) -> Faults:
    learned, leaf, lookahead = config.model.name == "learned", config.leaf.name, config.lookahead.name
    simulated, encoder = config.model.name == "simulator", config.model.encoder
    if not config.online and (not simulated or config.sampler.name == "replay"):
        yield f"method={config.method} gathers no experience for a model or a replay", "method=deep"
    for part, name in (("sampler", "all"), ("lookahead", "exact"), ("leaf", "solve")):
        if getattr(config, part).name == name and mdp is None:
            yield f"{part}={name} needs a transition table, and this task has none", "method=linear or deep"
        if getattr(config, part).name == name and not simulated:
            yield f"{part}={name} needs the true transition table", "model=simulator"
    if learned and leaf != "network":
        yield f"leaf={leaf} asks pi_k at observations, and latent states have none", "leaf=network"
    if config.lookahead.precision != "float32" and (leaf != "network" or lookahead not in ("beam", "mcts")):
        yield "lookahead.precision is for leaf=network in a beam or mcts search", "float32"
    if learned and encoder == "conv" and not spec.image:
        yield "The conv encoder needs images", "model.encoder=auto"
    if not learned and is_own(config, "encoder"):
        yield "Only a learned model has an encoder", "model=learned"
    if learned and encoder == "identity" and spec.image and not spec.board:
        yield (
            "The identity encoder takes an image only of zeros and ones, as integers, alone and unmasked",
            "model.encoder=auto",
        )


def _acting(config: Config, spec: Spec, mdp: FiniteMDP | None) -> Faults:
    copies = config.env.copies
    if config.effort != 1 and not config.online:
        yield f"method={config.method} takes no real steps for effort to be spent on", "iterations="
    if copies > 1 and not config.online:
        yield f"method={config.method} takes no real steps for env.copies to share", "env.copies=1"
    if copies > 1 and config.model.name == "simulator" and mdp is None:
        yield "env.copies needs states that observations tell", "model=learned"
    if config.is_given_steps and config.model.name == "simulator" and mdp is None:
        yield "A simulator cannot be put into the states of given steps", "model=learned"


def _fitting(config: Config, spec: Spec, mdp: FiniteMDP | None) -> Faults:
    critic, policy = config.critic.name, config.policy.name
    if critic != "linear" and config.leaf.name == "fitted":
        yield "leaf=fitted fits Q^pi with the critic's features", "critic=linear"
    if critic != "linear" and config.features.name in ("array", "function"):
        yield "Only a linear critic reads features", "critic=linear or method=linear"
    if critic == "table" and config.sampler.name == "design":
        yield "A design needs features, and a table has none", "critic=linear or neural"
    if critic == "table" and not spec.countable:
        yield "critic=table needs observations of whole numbers", "method=deep model=simulator lookahead=mcts"
    if policy == "table" and critic != "table" and mdp is None:
        yield f"policy=table with critic={critic} must list all states of a finite MDP", "policy=on_demand"
    needed = config.policy.window if policy == "on_demand" else 1
    if policy == "on_demand" and needed and config.stepsize.name in ADAPTIVE_RULES:
        yield "An adaptive step can be the only one that counts, and a window drops it", "policy.window=null"
    if config.checkpoint.keep and (needed is None or needed > config.checkpoint.keep):
        yield f"The policy needs {needed or 'all'} critics", "a policy.window of at most checkpoint.keep"


def _continuous(config: Config, spec: Spec, mdp: FiniteMDP | None) -> Faults:
    if not spec.continuous:
        return
    if config.critic.name != "neural" and not is_own(config, "critic"):
        yield "Continuous actions need a critic that is quadratic in them", "method=deep with critic=neural"
    if config.sampler.name != "replay":
        yield "Continuous actions cannot be listed for a design", "method=deep with sampler=replay"
    if config.lookahead.name == "monte_carlo":
        yield "Algorithm 1 tries every action, and these are continuous", "lookahead=beam or mcts"
    if config.mirror.name != "kl":
        yield "Only the KL step keeps a policy over continuous actions Gaussian", "mirror=kl"
    if config.stepsize.name in (*ADAPTIVE_RULES, "greedy"):
        yield "A greedy policy over continuous actions is infinitely far", "stepsize=constant or geometric"


def check_network(spec: Spec, part: str, width: int, batch: int) -> None:
    """`batch` counts the model's unrolled steps too."""
    rows = {"leaf": "leaf.states", "model": "model.unroll=1 model.batch"}.get(part, f"{part}.batch")
    otherwise = "Wrap the environment to give smaller observations."
    if spec.countable and not spec.image:
        otherwise = "Use method=mcts, or method=linear features=rbf, which have no input for each state."
    sizes = {f"{part}.width": width, rows: batch}
    what = f"The {part}'s layers on {spec.inputs:,} inputs"
    check_fits(what, lambda w, b: (spec.inputs + w) * (w + b), sizes, otherwise, least=8)


def check_sizes(config: Config, task: Task, state: int, outcomes: int) -> None:
    """Refuse a batch or a search that cannot fit in memory.

    One of the model's states has `state` numbers, and a step of it has at most `outcomes` children.
    """
    search, sampler, leaf = config.lookahead, config.sampler, config.leaf
    spec, mdp, features = task.description.codec.spec, task.mdp, task.description.arrays.get("features")
    support = sampler.pool if features is None else min(sampler.pool, math.comb(features.shape[-1] + 1, 2))
    roots = {"all": mdp.n_states if mdp else 0, "design": support, "replay": sampler.states}[sampler.name]
    states = {{"all": "states", "design": "sampler.pool", "replay": "sampler.states"}[sampler.name]: roots}
    tried = branches = {"actions": tried_actions(config, spec)}
    if spec.continuous and not spec.choices:
        tried, branches = {"sampler.actions": sampler.actions}, {"lookahead.actions": search.actions}
    elif search.name == "monte_carlo":
        branches = {"actions": spec.actions}
    world = config.model.name == "learned" and not plays_on_a_board(config, spec)
    drawn = {"model.outcomes" if world else "lookahead.samples": outcomes}
    depth = {"h": config.h or config.depth.deepest}

    def product(*factors: int) -> int:
        return math.prod(factors) * state

    def full_tree(nodes: int, actions: int, outcomes: int, h: int) -> int:
        size = 0
        while h and size <= MAX_TABLE_ENTRIES:
            h, nodes = h - 1, nodes * actions * outcomes
            size += nodes * state
            if mdp and config.model.name == "simulator":  # equal states are shared
                nodes = min(nodes, mdp.n_states)
        return size

    check_fits("The pairs", product, states | tried)
    if leaf.name == "network":
        check_fits("The rollouts", product, {"leaf.states": leaf.states, "leaf.horizon": leaf.horizon or 1})
    if search.name == "beam":
        check_fits("A search tree", product, {"lookahead.width": search.width} | depth | branches | drawn)
    if search.name == "mcts":
        check_fits("A search tree", product, {"lookahead.simulations": search.simulations} | branches | drawn)
    if search.name == "monte_carlo":
        check_fits("The search tree", full_tree, states | branches | drawn | depth, "Use lookahead=beam.")


def _check_fitting(config: Config) -> None:
    """What a learner allocates before `check_sizes` can know a state's size."""
    model = config.model
    if model.name == "learned":
        sizes = {"model.latents": model.latents or 1, "model.width": model.width, "model.batch": model.batch}
        check_fits("The model's features", lambda n, width, batch: n * (width + batch), sizes)
        sizes = {"model.updates": model.updates, "model.batch": model.batch, "model.unroll": model.unroll}
        check_fits("The model's batches", lambda *factors: math.prod(factors), sizes)


def normalises(config: Config) -> bool:
    """Whether the step is divided by the size of the advantages."""
    return config.stepsize.normalize and config.stepsize.name in ("constant", "geometric")


def exemption(config: Config) -> str | None:
    """Why the paper's theorems do not cover a run, if they do not."""
    if config.imitates:
        return "the pull of a fitted pi_0 changes between steps"
    if config.policy.beta < 1:
        return "policy.beta < 1 adds an entropy term to the step"
    if config.policy.name == "distilled":
        return "a distilled policy only approximates the mirror step"
    if config.policy.name == "on_demand" and config.policy.window:
        return "policy.window drops old steps"
    if config.critic.name == "neural" and normalises(config) and config.stepsize.per_state:
        return "stepsize.per_state leaves each state's step size to the critic"
    if config.critic.name == "linear" and config.critic.ridge:
        return "critic.ridge biases the least squares"
    if config.critic.name == "table" and config.sampler.name != "all":
        return "the policy is updated only at visited states"
    return None
