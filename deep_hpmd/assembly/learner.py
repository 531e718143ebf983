"""The whole loop: the parts that estimate Q_h, around a model and a policy."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch

from deep_hpmd.assembly.auto import can_remember, is_large, tried_actions
from deep_hpmd.assembly.compatibility import check_network, check_parts, check_sizes
from deep_hpmd.assembly.lookahead import build_acting, build_lookahead
from deep_hpmd.assembly.model import Planned, build_model, build_replay
from deep_hpmd.assembly.policy import build_critic, build_policy
from deep_hpmd.assembly.task import Description, Task
from deep_hpmd.config.resolve import ONLINE_METHODS, resolve
from deep_hpmd.config.schema import AUTO, Config
from deep_hpmd.core.discount import discount
from deep_hpmd.core.streams import Streams, derived_seed
from deep_hpmd.critics.neural import NeuralCritic
from deep_hpmd.data.replay import Replay
from deep_hpmd.envs.goals import Goals
from deep_hpmd.envs.simulator import GymSimulator
from deep_hpmd.leaves.base import Leaf
from deep_hpmd.leaves.fitted import FittedLeaf
from deep_hpmd.leaves.network import NetworkLeaf
from deep_hpmd.leaves.rollouts import RolloutLeaf
from deep_hpmd.leaves.solve import SolvedLeaf
from deep_hpmd.loop import Explorer, Learner
from deep_hpmd.models.learned.fitting import ModelFitter
from deep_hpmd.models.learned.history import HistoryChoice
from deep_hpmd.models.learned.outlook import Appraisal, nothing_to_gain
from deep_hpmd.models.learned.prediction import ObservedPrediction, Prediction
from deep_hpmd.models.learned.support import FREE, HELD, needed_pull
from deep_hpmd.models.learned.unknown import WithUnknown
from deep_hpmd.models.refit import Refit, SelfFitting
from deep_hpmd.nn.scaling import Inputs
from deep_hpmd.policies.anchored import Anchored, Needed
from deep_hpmd.policies.base import Policy
from deep_hpmd.policies.behaviour import Behaviour
from deep_hpmd.policies.cloning import Clone
from deep_hpmd.policies.distilled import DistilledPolicy
from deep_hpmd.samplers.base import Sampler, Source, States
from deep_hpmd.samplers.design import DesignSampler
from deep_hpmd.samplers.everything import AllSampler
from deep_hpmd.samplers.imagined import imagined
from deep_hpmd.samplers.replay import ReplaySampler
from deep_hpmd.samplers.sources import from_pool, observed


class Parts(NamedTuple):
    learner: Learner
    behaviour: Behaviour
    simulator: GymSimulator | None  # a model that needs the real environment's state before each step
    planned: Planned
    goals: Goals | None


def build_parts(config: Config, task: Task, device: torch.device) -> Parts:
    spec, streams = task.description.codec.spec, Streams(config.seed, device)
    check_parts(config, spec, task.mdp)
    if task.description.finds_gamma:  # the model scales it down, whatever the run has recorded since
        config = replace(config, gamma=discount(None))
    planned = build_model(config, task, streams["model"])
    check_sizes(config, task, planned.state_size, planned.outcomes)
    model, listed, replay = planned.model, None, None
    if task.mdp and (config.sampler.name == "all" or config.policy.name == "table"):
        listed = observed(task.mdp.to(device), torch.arange(task.mdp.n_states, device=device))
    if config.method in ONLINE_METHODS:
        replay, source = build_replay(config, planned, device, task.description)
    elif listed and config.sampler.name == "all":
        source = from_pool(listed)
    else:
        source = from_pool(observed(model, model.pool(config.sampler.pool, streams["sampler"])))
    assembly = _Assembly(config, task.description, planned, source, listed, replay, streams)
    learner = assembly.learner()
    if replay and planned.world:
        assembly.add_world(learner, replay)
    elif replay and isinstance(model, SelfFitting):
        learner.refit = Refit(model, replay)
    if replay and planned.emphasis and can_remember(config) and config.history in (1, AUTO):
        world, planned.emphasis.steps = planned.world, 1
        choice = task.description.codec.window, replay, planned.emphasis, config.seed
        learner.recall = HistoryChoice(*choice, lambda: world.unexplained if world else None)
    if replay and isinstance(learner.policy, Anchored):
        learner.policy.needed = assembly.pull(replay)
    simulator = model if isinstance(model, GymSimulator) else None
    return Parts(learner, assembly.behaviour(learner), simulator, planned, task.description.goals)


@dataclass
class _Assembly:
    config: Config
    task: Description
    planned: Planned
    source: Source
    listed: States | None  # all the states of a finite MDP, if a part needs them
    replay: Replay | None
    streams: Streams

    def learner(self) -> Learner:
        config, task, streams = self.config, self.task, self.streams
        critic = build_critic(config, task, streams["critic"])
        world, neural = self.planned.world, critic if isinstance(critic, NeuralCritic) else None
        if neural and world and task.spec.keypoints and not world.encoder.own_vision:
            neural.borrow = world.convolutions
        rows = None if config.critic.name == "table" else self.listed
        policy = build_policy(config, task, critic, streams, rows)
        networks = [critic, policy.steps, policy.clone] if isinstance(policy, Anchored) else [critic, policy]
        for part in networks:
            if isinstance(part, NeuralCritic | DistilledPolicy | Clone):
                self._emphasised(part.inputs)
        leaf = self._leaf(critic, policy)
        sampler = self._sampler(critic, policy, leaf)
        lookahead = build_lookahead(config, task, self.planned, leaf, policy, streams["lookahead"])
        parts = self.planned.model, sampler, leaf, lookahead, critic, policy
        return Learner(*parts, config.h, streams, self.replay)

    def add_world(self, learner: Learner, replay: Replay) -> None:
        """Fit the world model, weigh what it does not know, and explore that."""
        config, fit, world = self.config, self.config.model, self.planned.world
        assert world is not None

        def states(count: int, generator: torch.Generator) -> torch.Tensor:
            return self.source(count, generator).states

        learner.refit = ModelFitter(world, replay, fit.unroll, fit.updates, fit.batch)
        appraised = replay, states, learner.leaf, self.task.finds_gamma
        learner.appraise = Appraisal(
            self.planned.model, *appraised, self.task.given_steps, is_large(self.task.codec.spec)
        )
        if not fit.curiosity:
            return
        # The explorer is always the default learner: a user's own parts are the returned policy's.
        plain, curious = resolve({"env.id": None}), WithUnknown(world, config.gamma, 1.0, curious=True)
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
            Description(self.task.codec),
            self.planned._replace(model=curious),
            self.source,
            None,
            replay,
            Streams(derived_seed(config.seed, "explorer"), self.streams.device),
        ).learner()
        explorer.appraise = Appraisal(curious, *appraised, curiosity=fit.curiosity)
        learner.explorer = Explorer(explorer, replay, partial(nothing_to_gain, world, replay, states))

    def pull(self, replay: Replay) -> Needed:
        if world := self.planned.world:
            held_until = self.task.given_steps * is_large(self.task.codec.spec)
            return partial(
                needed_pull, world, replay, lambda count, g: self.source(count, g).states, held_until
            )
        # A model that cannot tell what it knows is trusted once real steps can correct it.
        return lambda *_: FREE if replay.added > self.task.given_steps else HELD

    def behaviour(self, learner: Learner) -> Behaviour:
        search = build_acting(self.config, self.planned, learner)
        # Its own streams, because another thread may act while the learner draws.
        streams = Streams(self.config.seed, self.streams.device)
        return Behaviour(learner.policy, self.config.replay.explore, search, streams)

    def _emphasised(self, inputs: Inputs) -> Inputs:
        inputs.emphasis = self.planned.emphasis or inputs.emphasis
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
        family, planned = policy.update.family, self.planned
        if planned.world and planned.decode and config.critic.name == "neural":
            source = imagined(
                source, planned.model, lambda x, g: family.sample(leaf.prior(x), g), planned.decode
            )
        tried = sampler.actions if spec.continuous and not spec.choices else tried_actions(config, spec)
        return ReplaySampler(source, spec, family, policy, sampler.states, tried)

    def _leaf(self, critic: Any, policy: Policy) -> Leaf:
        leaf, gamma, spec, planned = self.config.leaf, self.config.gamma, self.task.spec, self.planned
        model, family, generator = planned.model, policy.update.family, self.streams["leaf"]
        horizon = leaf.horizon or math.ceil(math.log(1e-3) / math.log(gamma))
        if leaf.name == "solve":
            return SolvedLeaf(model, policy, gamma)
        if leaf.name == "rollouts":
            return RolloutLeaf(model, policy, gamma, leaf.rollouts, horizon)
        if leaf.name == "fitted":
            return FittedLeaf(model, policy, gamma, leaf.rollouts, horizon, critic)
        check_network(spec, "leaf", leaf.width, leaf.states)
        fit = leaf.width, leaf.rate, leaf.updates, generator
        if planned.world:
            prediction = Prediction(family, planned.state_size, *fit)
        else:
            inputs = self._emphasised(Inputs(spec, generator.device, 0.05))
            prediction = ObservedPrediction(family, inputs, model.observe, *fit)
        trace = max(1 - 1.2 / horizon, 0) if leaf.trace is None else leaf.trace
        sizes = horizon, leaf.states, leaf.updates, leaf.states
        return NetworkLeaf(model, prediction, policy, self.source, planned.decode, gamma, trace, *sizes)
