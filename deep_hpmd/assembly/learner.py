"""The whole loop: the parts that estimate Q_h, around a model and a policy."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch

from deep_hpmd.assembly.auto import can_remember, is_large, tried_actions
from deep_hpmd.assembly.compatibility import check_network, check_parts, check_sizes
from deep_hpmd.assembly.lookahead import build_acting, build_lookahead
from deep_hpmd.assembly.model import ModelBundle, build_model, build_replay
from deep_hpmd.assembly.policy import build_critic, build_policy
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.resolve import ONLINE_METHODS, resolve
from deep_hpmd.config.schema import AUTO, Config
from deep_hpmd.data.discount import discount
from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.model.fitting import ModelFitter
from deep_hpmd.deep.model.history import HistoryChoice
from deep_hpmd.deep.model.refit import Refit, SelfFitting
from deep_hpmd.deep.nn.scaling import Inputs
from deep_hpmd.deep.policy.behaviour import Behaviour
from deep_hpmd.deep.policy.cloning import Clone
from deep_hpmd.deep.policy.critic import NeuralCritic
from deep_hpmd.deep.policy.distilled import DistilledPolicy
from deep_hpmd.deep.policy.regularised import Needed, PriorRegularisedPolicy
from deep_hpmd.deep.search.sampler import ReplaySampler
from deep_hpmd.deep.search.sources import imagined
from deep_hpmd.deep.uncertainty.exploration import Explorer, rewards_are_flat
from deep_hpmd.deep.uncertainty.penalised import PenalisedModel
from deep_hpmd.deep.uncertainty.pessimism import UnknownValueEstimator
from deep_hpmd.deep.uncertainty.prior_weight import FULL_PRIOR, WEAK_PRIOR, needed_prior_weight
from deep_hpmd.deep.value.leaf import NetworkLeaf
from deep_hpmd.deep.value.prediction import ObservedPrediction, Prediction
from deep_hpmd.envs.goals import Goals
from deep_hpmd.envs.simulators.simulator import GymSimulator
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.hpmd.leaves import FittedLeaf, RolloutLeaf, SolvedLeaf
from deep_hpmd.hpmd.pairs import Source, States
from deep_hpmd.hpmd.protocols import Leaf, Policy, Sampler
from deep_hpmd.hpmd.samplers import AllSampler, DesignSampler, from_pool, observed
from deep_hpmd.hpmd.streams import Streams, derived_seed


class Parts(NamedTuple):
    learner: Learner
    behaviour: Behaviour
    simulator: GymSimulator | None  # a model that needs the real environment's state before each step
    bundle: ModelBundle
    goals: Goals | None
    replay: Replay | None  # online methods only
    explorer: Explorer | None


def build_parts(config: Config, task: Task, device: torch.device) -> Parts:
    spec, streams = task.description.codec.spec, Streams(config.seed, device)
    check_parts(config, spec, task.mdp)
    if task.description.finds_gamma:  # the model scales it down, whatever the run has recorded since
        config = replace(config, gamma=discount(None))
    bundle = build_model(config, task, streams["model"])
    check_sizes(config, task, bundle.state_size, bundle.outcomes)
    model, listed, replay = bundle.model, None, None
    if task.mdp and (config.sampler.name == "all" or config.policy.name == "table"):
        listed = observed(task.mdp.to(device), torch.arange(task.mdp.n_states, device=device))
    if config.method in ONLINE_METHODS:
        replay, source = build_replay(config, bundle, device, task.description)
    elif listed and config.sampler.name == "all":
        source = from_pool(listed)
    else:
        source = from_pool(observed(model, model.pool(config.sampler.pool, streams["sampler"])))
    assembly = _Assembly(config, task.description, bundle, source, listed, replay, streams)
    learner = assembly.learner()
    if replay and bundle.emphasis and can_remember(config) and config.history in (1, AUTO):
        world, bundle.emphasis.steps = bundle.world, 1
        choice = task.description.codec.window, replay, bundle.emphasis, config.seed
        learner.before["history"] = HistoryChoice(*choice, lambda: world.unexplained if world else None)
    explorer = assembly.add_world(learner, replay) if replay and bundle.world else None
    if replay and isinstance(model, SelfFitting):
        learner.before["model"] = Refit(model, replay)
    if replay and isinstance(learner.policy, PriorRegularisedPolicy):
        learner.policy.needed = assembly.prior_weight(replay)
    simulator = model if isinstance(model, GymSimulator) else None
    return Parts(
        learner, assembly.behaviour(learner), simulator, bundle, task.description.goals, replay, explorer
    )


@dataclass
class _Assembly:
    config: Config
    task: TaskInfo
    bundle: ModelBundle
    source: Source
    listed: States | None  # all the states of a finite MDP, if a part needs them
    replay: Replay | None
    streams: Streams

    def learner(self) -> Learner:
        config, task, streams = self.config, self.task, self.streams
        critic = build_critic(config, task, streams["critic"])
        world, neural = self.bundle.world, critic if isinstance(critic, NeuralCritic) else None
        if neural and world and task.spec.keypoints and not world.encoder.own_vision:
            neural.borrow = world.convolutions
        rows = None if config.critic.name == "table" else self.listed
        policy = build_policy(config, task, critic, streams, rows)
        networks = (
            [critic, policy.steps, policy.clone]
            if isinstance(policy, PriorRegularisedPolicy)
            else [critic, policy]
        )
        for part in networks:
            if isinstance(part, NeuralCritic | DistilledPolicy | Clone):
                self._emphasised(part.inputs)
        leaf = self._leaf(critic, policy)
        sampler = self._sampler(critic, policy, leaf)
        lookahead = build_lookahead(config, task, self.bundle, leaf, policy, streams["lookahead"])
        parts = self.bundle.model, sampler, leaf, lookahead, critic, policy
        return Learner(*parts, config.h, streams)

    def add_world(self, learner: Learner, replay: Replay) -> Explorer | None:
        """Fit the world model, weigh what it does not know, and explore that."""
        config, fit, world = self.config, self.config.model, self.bundle.world
        assert world is not None

        def states(count: int, generator: torch.Generator) -> torch.Tensor:
            return self.source(count, generator).states

        learner.before["model"] = ModelFitter(world, replay, fit.unroll, fit.updates, fit.batch)
        appraised = replay, states, learner.leaf, self.task.finds_gamma
        learner.before["appraisal"] = UnknownValueEstimator(
            self.bundle.model, *appraised, self.task.given_steps, is_large(self.task.codec.spec)
        )
        if not fit.curiosity:
            return None
        # The explorer is always the default learner: a user's own parts are the returned policy's.
        plain, curious = resolve({"env.id": None}), PenalisedModel(world, config.gamma, 1.0, curious=True)
        explorer = _Assembly(
            replace(
                config,
                data=plain.data,
                start=None,
                controller=None,
                mirror=plain.mirror,
                stepsize=replace(plain.stepsize, warmup=config.stepsize.warmup),
                policy=replace(plain.policy, min_std=config.policy.min_std),
                lookahead=plain.lookahead,
                critic=replace(config.critic, name="neural"),
                sampler=replace(config.sampler, name="replay"),
            ),
            TaskInfo(self.task.codec),
            self.bundle._replace(model=curious),
            self.source,
            None,
            replay,
            Streams(derived_seed(config.seed, "explorer"), self.streams.device),
        ).learner()
        explorer.before["appraisal"] = UnknownValueEstimator(curious, *appraised, curiosity=fit.curiosity)
        learner.after["explorer"] = stage = Explorer(
            explorer, replay, partial(rewards_are_flat, world, replay, states)
        )
        return stage

    def prior_weight(self, replay: Replay) -> Needed:
        if world := self.bundle.world:
            held_until = self.task.given_steps * is_large(self.task.codec.spec)
            return partial(
                needed_prior_weight, world, replay, lambda count, g: self.source(count, g).states, held_until
            )
        # A model that cannot tell what it knows is trusted once real steps can correct it.
        return lambda *_: WEAK_PRIOR if replay.added > self.task.given_steps else FULL_PRIOR

    def behaviour(self, learner: Learner) -> Behaviour:
        search = build_acting(self.config, self.bundle, learner, self.replay)
        # Its own streams, because another thread may act while the learner draws.
        streams = Streams(self.config.seed, self.streams.device)
        return Behaviour(learner.policy, self.config.replay.explore, search, streams)

    def _emphasised(self, inputs: Inputs) -> Inputs:
        inputs.emphasis = self.bundle.emphasis or inputs.emphasis
        return inputs

    def _sampler(self, critic: Any, policy: Policy, leaf: Leaf) -> Sampler:
        config, sampler, spec, source = self.config, self.config.sampler, self.task.spec, self.source
        if self.listed and sampler.name == "all":
            return AllSampler(self.listed, spec.actions)
        if sampler.name == "design":
            fixed = config.method not in ONLINE_METHODS and config.critic.name == "linear"
            return DesignSampler(
                source, critic.features, spec.actions, sampler.pool, sampler.tolerance, fixed
            )
        family, bundle = policy.update.family, self.bundle
        if bundle.world and bundle.decode and config.critic.name == "neural":
            source = imagined(
                source, bundle.model, lambda x, g: family.sample(leaf.prior(x), g), bundle.decode
            )
        tried = sampler.actions if spec.continuous and not spec.choices else tried_actions(config, spec)
        return ReplaySampler(source, spec, family, policy, sampler.states, tried)

    def _leaf(self, critic: Any, policy: Policy) -> Leaf:
        leaf, gamma, spec, bundle = self.config.leaf, self.config.gamma, self.task.spec, self.bundle
        model, family, generator = bundle.model, policy.update.family, self.streams["leaf"]
        horizon = leaf.horizon or math.ceil(math.log(1e-3) / math.log(gamma))
        if leaf.name == "solve":
            return SolvedLeaf(model, policy, gamma)
        if leaf.name == "rollouts":
            return RolloutLeaf(model, policy, gamma, leaf.rollouts, horizon)
        if leaf.name == "fitted":
            return FittedLeaf(model, policy, gamma, leaf.rollouts, horizon, critic)
        check_network(spec, "leaf", leaf.width, leaf.states)
        fit = leaf.width, leaf.rate, leaf.updates, generator
        if bundle.world:
            prediction = Prediction(family, bundle.state_size, *fit)
        else:
            inputs = self._emphasised(Inputs(spec, generator.device, 0.05))
            prediction = ObservedPrediction(family, inputs, model.observe, *fit)
        trace = max(1 - 1.2 / horizon, 0) if leaf.trace is None else leaf.trace
        sizes = horizon, leaf.states, leaf.updates, leaf.states
        return NetworkLeaf(model, prediction, policy, self.source, bundle.decode, gamma, trace, *sizes)
