"""The critic and the policy: all that a stored run needs to act."""

import math
from typing import Any

import torch

from deep_hpmd.assembly.adapters import OwnContinuousCritic, OwnCritic, own_mirror
from deep_hpmd.assembly.compatibility import check_network, normalises
from deep_hpmd.assembly.own import make
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.usage import Usage
from deep_hpmd.data.spec import Spec
from deep_hpmd.deep.policy.cloning import Clone
from deep_hpmd.deep.policy.critic import NeuralCritic
from deep_hpmd.deep.policy.distilled import DistilledPolicy
from deep_hpmd.deep.policy.regularised import PriorRegularisedPolicy
from deep_hpmd.deep.policy.settings import CloneSettings, NetworkSettings, NeuralCriticSettings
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
from deep_hpmd.hpmd.settings import ADAPTIVE_RULES
from deep_hpmd.hpmd.stepsize import Adaptive, OwnRule, Rule, Scheduled
from deep_hpmd.hpmd.streams import Streams
from deep_hpmd.hpmd.update import Update


def own_part(take: Usage, task: TaskInfo, part: str, generator: torch.Generator, **more: Any) -> Any:
    spec, config = task.spec, take.config
    offered = {"inputs": spec.width, "actions": spec.actions, "gamma": config.first_gamma, "h": config.h}
    return make(task.own[part], part, take(f"{part}.kwargs"), generator=generator, **offered, **more)


def build_critic(take: Usage, task: TaskInfo, generator: torch.Generator) -> Critic:
    spec, critic = task.spec, take.config.critic
    if "critic" in task.own:
        adapter = OwnContinuousCritic if spec.continuous else OwnCritic
        return adapter(own_part(take, task, "critic", generator), spec.actions)
    if critic.name == "table":
        return TableCritic()
    if critic.name == "linear":
        return LinearCritic(spec, _features(take, task, generator.device), take("critic.ridge"))
    check_network(spec, "critic", critic.width, critic.batch)
    settings = take.part(NeuralCriticSettings, None if spec.numbers else "curvature")
    return NeuralCritic(spec, normalises(take.config) and take("stepsize.per_state"), settings, generator)


def build_policy(
    take: Usage, task: TaskInfo, critic: Critic, streams: Streams, states: States | None = None
) -> Policy:
    steps = _mirror_steps(take, task, critic, streams, states)
    if not take.config.imitates:
        return steps
    clone = Clone(task.spec, take("critic.width"), take.part(CloneSettings), streams.device)
    return PriorRegularisedPolicy(steps, clone)


def _mirror_steps(
    take: Usage, task: TaskInfo, critic: Critic, streams: Streams, states: States | None
) -> Policy:
    spec, config = task.spec, take.config
    family = _family(spec, take("policy.min_std") if spec.numbers else 1.0)
    if "mirror" in task.own:
        mirror_map = own_mirror(own_part(take, task, "mirror", streams["mirror"]))
    else:
        mirror_map = mirror.KL if config.mirror.name == "kl" else mirror.EUCLIDEAN
    update = Update(family, mirror_map, _rule(take, task, streams["stepsize"]), take("policy.beta"))
    if config.policy.name == "table":
        return TablePolicy(update, critic, states)
    if config.policy.name == "on_demand":
        return OnDemandPolicy(update, critic, take("policy.window"))
    check_network(spec, "critic", config.critic.width, config.critic.batch)
    return DistilledPolicy(update, critic, spec, take.part(NetworkSettings), streams["policy"])


def _family(spec: Spec, min_std: float) -> Family:
    if spec.choices:
        return Factored(spec.choices, spec.numbers, min_std)
    return Gaussian(spec.actions, min_std) if spec.continuous else Categorical(spec.actions)


def _rule(take: Usage, task: TaskInfo, generator: torch.Generator) -> Rule:
    config, name = take.config, take.config.stepsize.name
    if name in ADAPTIVE_RULES:
        depth = config.h if name == "adaptive" else 1
        return Adaptive(2 * math.log(config.first_gamma) * depth, take("stepsize.per_state"))
    if name == "greedy":
        return Scheduled(math.inf)
    if name in ("constant", "geometric"):
        growth, normalize = (
            take("stepsize.growth") if name == "geometric" else 1.0,
            take("stepsize.normalize"),
        )
        return Scheduled(take("stepsize.eta"), growth, normalize, take("stepsize.warmup") if normalize else 1)
    # A stored policy has its step sizes, and so needs no rule.
    return OwnRule(own_part(take, task, "stepsize", generator) if "stepsize" in task.own else None)


def _features(take: Usage, task: TaskInfo, device: torch.device) -> features.Features:
    name, spec = take("features.name"), task.spec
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
    return features.basis(kind, take("features.order"), spec, arrays.get("coordinates"), device)
