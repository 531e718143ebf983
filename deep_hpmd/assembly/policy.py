"""The critic and the policy: all that a stored run needs to act."""

import math
from typing import Any

import torch

from deep_hpmd.assembly.adapters import OwnContinuousCritic, OwnCritic, own_mirror
from deep_hpmd.assembly.compatibility import check_network, sizes_each_state
from deep_hpmd.assembly.own import make
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.resolve import ADAPTIVE_RULES
from deep_hpmd.config.schema import Config, imitates
from deep_hpmd.data.spec import Spec
from deep_hpmd.deep.policy.cloning import Clone
from deep_hpmd.deep.policy.critic import NeuralCritic
from deep_hpmd.deep.policy.distilled import DistilledPolicy
from deep_hpmd.deep.policy.regularised import PriorRegularisedPolicy
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd import mirror
from deep_hpmd.hpmd.critics import features
from deep_hpmd.hpmd.critics.linear import LinearCritic
from deep_hpmd.hpmd.critics.table import TableCritic
from deep_hpmd.hpmd.distributions import Categorical, Gaussian
from deep_hpmd.hpmd.factored import Factored, Family
from deep_hpmd.hpmd.pairs import States
from deep_hpmd.hpmd.policies.on_demand import OnDemandPolicy
from deep_hpmd.hpmd.policies.table import TablePolicy
from deep_hpmd.hpmd.protocols import Critic, Policy
from deep_hpmd.hpmd.stepsize import Adaptive, OwnRule, Rule, Scheduled
from deep_hpmd.hpmd.streams import Streams
from deep_hpmd.hpmd.update import Update


def own_part(config: Config, task: TaskInfo, part: str, generator: torch.Generator, **more: Any) -> Any:
    spec = task.spec
    offered = {"inputs": spec.width, "actions": spec.actions, "gamma": config.gamma, "h": config.h}
    return make(task.own[part], part, getattr(config, part).kwargs, generator=generator, **offered, **more)


def build_critic(config: Config, task: TaskInfo, generator: torch.Generator) -> Critic:
    spec, critic = task.spec, config.critic
    if "critic" in task.own:
        adapter = OwnContinuousCritic if spec.continuous else OwnCritic
        return adapter(own_part(config, task, "critic", generator), spec.actions)
    if critic.name == "table":
        return TableCritic()
    if critic.name == "linear":
        return LinearCritic(spec, _features(config, task, generator.device), critic.ridge)
    check_network(spec, "critic", critic.width, critic.batch)
    fit = (critic.width, critic.updates, critic.batch, critic.rate)
    return NeuralCritic(spec, sizes_each_state(config), critic.curvature, *fit, generator)


def build_policy(
    config: Config,
    task: TaskInfo,
    critic: Critic,
    streams: Streams,
    states: States | None = None,
) -> Policy:
    steps = _mirror_steps(config, task, critic, streams, states)
    if not imitates(config):
        return steps
    return PriorRegularisedPolicy(steps, Clone(task.spec, config.critic.width, streams.device))


def _mirror_steps(
    config: Config, task: TaskInfo, critic: Critic, streams: Streams, states: States | None
) -> Policy:
    spec, fit = task.spec, config.critic
    family = _family(spec, config.policy.min_std)
    if "mirror" in task.own:
        mirror_map = own_mirror(own_part(config, task, "mirror", streams["mirror"]))
    else:
        mirror_map = mirror.KL if config.mirror.name == "kl" else mirror.EUCLIDEAN
    update = Update(family, mirror_map, _rule(config, task, streams["stepsize"]), config.policy.beta)
    if config.policy.name == "table":
        return TablePolicy(update, critic, states)
    if config.policy.name == "on_demand":
        return OnDemandPolicy(update, critic, config.policy.window)
    check_network(spec, "critic", fit.width, fit.batch)
    return DistilledPolicy(
        update, critic, spec, fit.width, fit.updates, fit.batch, fit.rate, streams["policy"]
    )


def _family(spec: Spec, min_std: float) -> Family:
    if spec.choices:
        return Factored(spec.choices, spec.numbers, min_std)
    return Gaussian(spec.actions, min_std) if spec.continuous else Categorical(spec.actions)


def _rule(config: Config, task: TaskInfo, generator: torch.Generator) -> Rule:
    rule = config.stepsize
    if rule.name in ADAPTIVE_RULES:
        depth = config.h if rule.name == "adaptive" else 1
        return Adaptive(2 * math.log(config.gamma) * depth, rule.per_state)
    if rule.name == "greedy":
        return Scheduled(math.inf)
    if rule.name in ("constant", "geometric"):
        growth = rule.growth if rule.name == "geometric" else 1.0
        return Scheduled(rule.eta, growth, rule.normalize, rule.warmup)
    # A stored policy has its step sizes, and so needs no rule.
    return OwnRule(own_part(config, task, "stepsize", generator) if "stepsize" in task.own else None)


def _features(config: Config, task: TaskInfo, device: torch.device) -> features.Features:
    name, spec = config.features.name, task.spec
    arrays = {key: value.to(device) for key, value in task.arrays.items()}
    if task.function:
        return task.function
    if "features" in arrays:
        return features.from_table(arrays["features"], spec)
    if name in ("env", "array"):
        raise UserError(f"features={name}, but there are none. Choose others, or pass an array from Python.")
    if name == "one_hot" or (name == "auto" and all(spec.categories) and not spec.image):
        return features.one_hot(spec)
    kind = "polynomial" if name == "auto" else name
    return features.basis(kind, config.features.order, spec, arrays.get("coordinates"), device)
