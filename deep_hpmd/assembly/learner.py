"""The whole loop: the parts that estimate Q_h, around a model and a policy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from deep_hpmd.assembly.adapters import OwnLookahead
from deep_hpmd.assembly.compatibility import check_network, check_parts, check_sizes
from deep_hpmd.assembly.model import Planned, build_model, build_replay
from deep_hpmd.assembly.policy import build_critic, build_policy, own_part
from deep_hpmd.assembly.task import Description, Task
from deep_hpmd.config.resolve import ONLINE_METHODS
from deep_hpmd.config.schema import Config
from deep_hpmd.core.spec import Spec
from deep_hpmd.core.streams import Streams
from deep_hpmd.data.replay import Replay
from deep_hpmd.envs.simulator import GymSimulator
from deep_hpmd.leaves.base import Leaf
from deep_hpmd.leaves.fitted import FittedLeaf
from deep_hpmd.leaves.network import NetworkLeaf
from deep_hpmd.leaves.rollouts import RolloutLeaf
from deep_hpmd.leaves.solve import SolvedLeaf
from deep_hpmd.lookahead.acting import BestCandidate
from deep_hpmd.lookahead.base import Lookahead
from deep_hpmd.lookahead.beam import BeamLookahead
from deep_hpmd.lookahead.exact import ExactLookahead
from deep_hpmd.lookahead.mcts import MctsLookahead
from deep_hpmd.lookahead.monte_carlo import MonteCarloLookahead
from deep_hpmd.lookahead.tree import NETWORK_BATCH, ROLLOUT_BATCH, Tree
from deep_hpmd.loop import Learner, Metrics
from deep_hpmd.models.learned.dynamics import LearnedModel
from deep_hpmd.models.learned.fitting import ModelFitter
from deep_hpmd.models.learned.prediction import ObservedPrediction, Prediction
from deep_hpmd.models.refit import Refit, SelfFitting
from deep_hpmd.nn.scaling import Inputs
from deep_hpmd.policies.base import Policy
from deep_hpmd.policies.behaviour import Behaviour
from deep_hpmd.samplers.base import Sampler, Source, States
from deep_hpmd.samplers.design import DesignSampler
from deep_hpmd.samplers.everything import AllSampler
from deep_hpmd.samplers.replay import ReplaySampler
from deep_hpmd.samplers.sources import from_pool, observed


class Parts(NamedTuple):
    learner: Learner
    behaviour: Behaviour
    simulator: GymSimulator | None  # a model that needs the real environment's state before each step


def build_parts(config: Config, task: Task, device: torch.device) -> Parts:
    spec, streams = task.description.codec.spec, Streams(config.seed, device)
    check_parts(config, spec, task.mdp)
    planned = build_model(config, task, streams["model"])
    check_sizes(config, task, planned.state_size, planned.outcomes)
    model, listed, replay = planned.model, None, None
    if task.mdp and (config.sampler.name == "all" or config.policy.name == "table"):
        listed = observed(task.mdp.to(device), torch.arange(task.mdp.n_states, device=device))
    critic = build_critic(config, task.description, streams["critic"])
    rows = None if config.critic.name == "table" else listed
    policy = build_policy(config, task.description, critic, streams, rows)
    if config.method in ONLINE_METHODS:
        replay, source = build_replay(config, spec, planned, device)
    elif listed and config.sampler.name == "all":
        source = from_pool(listed)
    else:
        source = from_pool(observed(model, model.pool(config.sampler.pool, streams["sampler"])))
    sampler = _sampler(config, spec, source, listed, critic, policy)
    leaf = _leaf(config, spec, model, source, critic, policy, streams["leaf"])
    lookahead = _lookahead(config, task.description, planned, leaf, policy, streams["lookahead"])
    refit = _refit(config, model, leaf, replay, streams["model"]) if replay else None
    learner = Learner(model, sampler, leaf, lookahead, critic, policy, streams, replay, refit)
    behaviour = _behaviour(config, planned, learner)
    return Parts(learner, behaviour, model if isinstance(model, GymSimulator) else None)


def _behaviour(config: Config, planned: Planned, learner: Learner) -> Behaviour:
    acting, policy, search = config.replay, learner.policy, None
    if planned.encode and acting.candidates > 1:
        search = BestCandidate(planned.encode, learner.lookahead, policy.update.family, acting.candidates)
    # Its own streams, because another thread may act while the learner draws.
    generator = Streams(config.seed, learner.streams.device)["behaviour"]
    return Behaviour(policy, acting.explore, search, config.seed, generator)


def _refit(
    config: Config, model: Any, leaf: Any, replay: Replay, generator: torch.Generator
) -> Callable[[torch.Generator], Metrics] | None:
    fit = config.model
    if isinstance(model, LearnedModel):
        return ModelFitter(
            model, leaf.prediction, replay, fit.unroll, fit.updates, fit.batch, fit.rate, generator
        )
    return Refit(model, replay) if isinstance(model, SelfFitting) else None


def _sampler(
    config: Config, spec: Spec, source: Source, listed: States | None, critic: Any, policy: Policy
) -> Sampler:
    sampler = config.sampler
    if listed and sampler.name == "all":
        return AllSampler(listed, spec.actions)
    if sampler.name == "replay":
        return ReplaySampler(source, spec, policy.update.family, policy, sampler.states, sampler.actions)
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
    check_network(spec, "leaf", leaf.width, leaf.states)
    if isinstance(model, LearnedModel):
        prediction = Prediction(family, model.encoder.width, leaf.width, leaf.rate, generator)
    else:
        inputs = Inputs(spec, generator.device, forget=0.05)
        prediction = ObservedPrediction(family, inputs, model.observe, leaf.width, leaf.rate, generator)
    return NetworkLeaf(
        model, prediction, policy, source, gamma, leaf.trace, horizon, leaf.states, leaf.updates
    )


def _lookahead(
    config: Config,
    task: Description,
    planned: Planned,
    leaf: Leaf,
    policy: Policy,
    generator: torch.Generator,
) -> Lookahead:
    search, gamma, h, spec, model = config.lookahead, config.gamma, config.h, task.codec.spec, planned.model
    if "lookahead" in task.own:
        return OwnLookahead(own_part(config, task, "lookahead", generator, model=model, value=leaf))
    if search.name == "exact":
        return ExactLookahead(model, leaf, gamma, h)
    if search.name == "monte_carlo":
        return MonteCarloLookahead(model, leaf, gamma, h, spec.actions, search.samples)
    branches = search.actions if spec.continuous else spec.actions
    batch = NETWORK_BATCH if config.leaf.name == "network" else ROLLOUT_BATCH
    if search.name == "mcts":
        batch = min(4 * batch, 2**25 // (search.simulations * planned.state_size))
    bfloat16 = search.precision == "bfloat16"
    tree = Tree(model, leaf, policy.update.family, gamma, h, planned.outcomes, branches, batch, bfloat16)
    if search.name == "beam":
        return BeamLookahead(tree, search.width)
    return MctsLookahead(tree, search.simulations)
