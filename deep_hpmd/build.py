"""From a config and a task to the loop's parts."""

import math
from collections.abc import Callable
from typing import Any

import torch

from deep_hpmd import mirror
from deep_hpmd.compatibility import check_parts, check_sizes
from deep_hpmd.config.resolve import ADAPTIVE_RULES, ONLINE_METHODS
from deep_hpmd.config.schema import Config
from deep_hpmd.critics import features
from deep_hpmd.critics.base import Critic
from deep_hpmd.critics.linear import LinearCritic
from deep_hpmd.critics.neural import NeuralCritic
from deep_hpmd.critics.table import TableCritic
from deep_hpmd.distributions import Categorical, Gaussian
from deep_hpmd.envs.collector import Collector
from deep_hpmd.envs.simulator import GymSimulator
from deep_hpmd.errors import UserError, check_size
from deep_hpmd.experience import Experience
from deep_hpmd.leaves.base import Leaf
from deep_hpmd.leaves.fitted import FittedLeaf
from deep_hpmd.leaves.network import NetworkLeaf
from deep_hpmd.leaves.rollouts import RolloutLeaf
from deep_hpmd.leaves.solve import SolvedLeaf
from deep_hpmd.lookahead.base import Lookahead
from deep_hpmd.lookahead.beam import BeamLookahead
from deep_hpmd.lookahead.exact import ExactLookahead
from deep_hpmd.lookahead.mcts import MctsLookahead
from deep_hpmd.lookahead.monte_carlo import MonteCarloLookahead
from deep_hpmd.lookahead.tree import NETWORK_BATCH, ROLLOUT_BATCH, Tree
from deep_hpmd.loop import Learner
from deep_hpmd.models.encoder import Encoder
from deep_hpmd.models.fitting import ModelFitter
from deep_hpmd.models.learned import LearnedModel
from deep_hpmd.models.prediction import ObservedPrediction, Prediction
from deep_hpmd.policies.base import Policy
from deep_hpmd.policies.distilled import DistilledPolicy
from deep_hpmd.policies.on_demand import OnDemandPolicy
from deep_hpmd.policies.table import TablePolicy
from deep_hpmd.replay import Replay
from deep_hpmd.samplers.base import Sampler, Source, States
from deep_hpmd.samplers.design import DesignSampler
from deep_hpmd.samplers.everything import AllSampler
from deep_hpmd.samplers.replay import ReplaySampler
from deep_hpmd.samplers.sources import from_pool, from_replay, observed
from deep_hpmd.scaling import Inputs
from deep_hpmd.spec import Spec
from deep_hpmd.stepsize import Adaptive, Scheduled
from deep_hpmd.task import Description, Task
from deep_hpmd.update import Update


def build_learner(config: Config, task: Task, device: torch.device) -> Learner:
    codec, generator = task.description.codec, torch.Generator(device).manual_seed(config.seed)
    spec, mdp = codec.spec, task.mdp and task.mdp.to(device)
    check_parts(config, spec, mdp)
    model: Any
    if config.model.name == "learned":
        model = _learned_model(config, spec, generator)
        state_size, outcomes = model.encoder.width, model.count
    else:
        model = mdp or GymSimulator(task.make_env, codec, device)
        state_size = 1 if mdp else 32 + spec.width  # a snapshot is a Python object
        outcomes = 1 if model.deterministic else config.lookahead.samples
    check_sizes(config, task, state_size, outcomes)

    def everything() -> States:
        assert mdp is not None
        return observed(mdp, torch.arange(mdp.n_states, device=device))

    critic = build_critic(config, task.description, generator)
    listed = everything() if config.policy.name == "table" and config.critic.name != "table" else None
    policy = build_policy(config, spec, critic, generator, listed)
    gather = None
    if config.method in ONLINE_METHODS:
        gather, source = _experience(config, task, model, policy, device)
    elif config.sampler.name == "all":
        source = from_pool(everything())
    else:
        source = from_pool(observed(model, model.pool(config.sampler.pool, generator)))
    sampler = _sampler(config, spec, source, everything, critic, policy)
    leaf = _leaf(config, spec, model, source, critic, policy, generator)
    refit = None
    if gather and isinstance(model, LearnedModel) and isinstance(leaf, NetworkLeaf):
        fit = config.model
        refit = ModelFitter(
            model, leaf.prediction, gather.replay, fit.unroll, fit.updates, fit.batch, fit.rate
        )
    lookahead = _lookahead(config, spec, model, leaf, policy, state_size, outcomes)
    return Learner(model, sampler, leaf, lookahead, critic, policy, generator, gather, refit)


def build_critic(config: Config, task: Description, generator: torch.Generator) -> Critic:
    spec, critic = task.codec.spec, config.critic
    if critic.name == "table":
        return TableCritic()
    if critic.name == "linear":
        return LinearCritic(spec, _features(config, task, generator.device), critic.ridge)
    _check_network(spec, "critic", critic.width, critic.batch)
    return NeuralCritic(spec, critic.width, critic.updates, critic.batch, critic.rate, generator)


def build_policy(
    config: Config, spec: Spec, critic: Critic, generator: torch.Generator, states: States | None = None
) -> Policy:
    family = Gaussian(spec.actions, config.policy.min_std) if spec.continuous else Categorical(spec.actions)
    mirror_map = mirror.KL if config.mirror.name == "kl" else mirror.EUCLIDEAN
    update = Update(family, mirror_map, _rule(config), config.policy.beta)
    if config.policy.name == "table":
        return TablePolicy(update, critic, states)
    if config.policy.name == "on_demand":
        return OnDemandPolicy(update, critic, config.policy.window)
    fit = config.critic
    _check_network(spec, "critic", fit.width, fit.batch)
    return DistilledPolicy(update, critic, spec, fit.width, fit.updates, fit.batch, fit.rate, generator)


def _rule(config: Config) -> Adaptive | Scheduled:
    rule = config.stepsize
    if rule.name in ADAPTIVE_RULES:
        return Adaptive(
            2 * math.log(config.gamma) * (config.h if rule.name == "adaptive" else 1), rule.per_state
        )
    if rule.name == "greedy":
        return Scheduled(math.inf)
    return Scheduled(rule.eta, rule.growth if rule.name == "geometric" else 1.0, rule.normalize)


def _features(config: Config, task: Description, device: torch.device) -> features.Features:
    name, spec = config.features.name, task.codec.spec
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


def _learned_model(config: Config, spec: Spec, generator: torch.Generator) -> LearnedModel:
    model = config.model
    _check_network(spec, "model", model.width, model.batch * model.unroll)
    latents = model.latents or (64 if spec.image else min(max(2 * spec.width, 16), 64))
    inputs = sum(n or 1 for n in spec.categories)
    check_size(
        "The model's outcomes",
        model.outcomes * (inputs + latents) * model.width,
        "Lower model.outcomes or model.latents.",
    )
    encoder = Encoder(spec, 0 if model.encoder == "identity" else latents, model.width, generator.device)
    return LearnedModel(encoder, model.width, model.outcomes, model.curiosity, model.caution, generator)


def _check_network(spec: Spec, part: str, width: int, batch: int) -> None:
    inputs = spec.pixels + sum(n or 1 for n in spec.categories)
    remedy = f"Lower {part}.width or {part}.batch. For very many numbered states, use method=linear."
    check_size(f"The {part}'s layers on {inputs:,} inputs", (inputs + width) * (width + batch), remedy)


def _experience(
    config: Config, task: Task, model: Any, policy: Policy, device: torch.device
) -> tuple[Experience, Source]:
    codec, settings, learned = task.description.codec, config.replay, isinstance(model, LearnedModel)
    replay = Replay(codec.spec, min(settings.capacity, config.steps or 1), device)
    collector = Collector(task.env, codec, replay, config.seed, None if learned else model)

    def to_states(at: States) -> torch.Tensor:
        return model.encode(at.observations, at.legal) if learned else collector.states(at.states)

    experience = Experience(
        replay, collector, policy, config.steps or 0, settings.warmup, settings.gather, settings.explore
    )
    return experience, from_replay(replay, codec.spec.dtype, to_states)


def _sampler(
    config: Config, spec: Spec, source: Source, everything: Callable[[], States], critic: Any, policy: Policy
) -> Sampler:
    sampler = config.sampler
    if sampler.name == "all":
        return AllSampler(everything(), spec.actions)
    if sampler.name == "replay":
        return ReplaySampler(source, spec, policy, sampler.states, sampler.actions)
    fixed = config.method not in ONLINE_METHODS and config.critic.name == "linear"
    return DesignSampler(source, critic.features, spec.actions, sampler.pool, sampler.tolerance, fixed)


def _leaf(
    config: Config,
    spec: Spec,
    model: Any,
    source: Source,
    critic: Any,
    policy: Policy,
    generator: torch.Generator,
) -> Leaf:
    leaf, gamma, family = config.leaf, config.gamma, policy.update.family
    horizon = leaf.horizon or math.ceil(math.log(1e-3) / math.log(gamma))
    if leaf.name == "solve":
        return SolvedLeaf(model, policy, gamma)
    if leaf.name == "rollouts":
        return RolloutLeaf(model, policy, gamma, leaf.rollouts, horizon)
    if leaf.name == "fitted":
        return FittedLeaf(model, policy, gamma, leaf.rollouts, horizon, critic)
    _check_network(spec, "leaf", leaf.width, leaf.states)
    if isinstance(model, LearnedModel):
        prediction = Prediction(family, model.encoder.width, leaf.width, leaf.rate, generator)
    else:
        inputs = Inputs(spec, generator.device, forget=0.05)
        prediction = ObservedPrediction(family, inputs, model.observe, leaf.width, leaf.rate, generator)
    return NetworkLeaf(
        model, prediction, policy, source, gamma, leaf.trace, horizon, leaf.states, leaf.updates
    )


def _lookahead(
    config: Config, spec: Spec, model: Any, leaf: Leaf, policy: Policy, state_size: int, outcomes: int
) -> Lookahead:
    search, gamma, h = config.lookahead, config.gamma, config.h
    if search.name == "exact":
        return ExactLookahead(model, leaf, gamma, h)
    if search.name == "monte_carlo":
        return MonteCarloLookahead(model, leaf, gamma, h, spec.actions, search.samples)
    branches = search.actions if spec.continuous else spec.actions
    batch = NETWORK_BATCH if config.leaf.name == "network" else ROLLOUT_BATCH
    if search.name == "mcts":
        batch = min(4 * batch, 2**25 // (search.simulations * state_size))
    tree = Tree(
        model, leaf, policy.update.family, gamma, h, outcomes, branches, batch, search.precision == "bfloat16"
    )
    return (
        BeamLookahead(tree, search.width)
        if search.name == "beam"
        else MctsLookahead(tree, search.simulations)
    )
