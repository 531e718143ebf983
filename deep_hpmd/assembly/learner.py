"""The whole loop: the parts that estimate Q_h, around a model and a policy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch

from deep_hpmd.assembly.auto import tried_actions
from deep_hpmd.assembly.compatibility import check_network, check_parts, check_sizes
from deep_hpmd.assembly.constraint import add_multiplier, priced
from deep_hpmd.assembly.feedback import linear_learner
from deep_hpmd.assembly.limits import add_prices, guards, limits_of
from deep_hpmd.assembly.lookahead import build_lookahead
from deep_hpmd.assembly.model import ModelBundle, build_model, build_replay
from deep_hpmd.assembly.policy import build_critic, build_policy
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.config.usage import Usage
from deep_hpmd.config.values import flatten
from deep_hpmd.data.limits import Limits
from deep_hpmd.data.replay import Replay
from deep_hpmd.declare import AUTO
from deep_hpmd.deep.limits.guard import Guard
from deep_hpmd.deep.limits.prices import Prices
from deep_hpmd.deep.model.fitting import ModelFitter
from deep_hpmd.deep.model.refit import Refit, SelfFitting
from deep_hpmd.deep.model.settings import MemorySettings
from deep_hpmd.deep.nn.scaling import Inputs
from deep_hpmd.deep.policy.behaviour import Behaviour
from deep_hpmd.deep.policy.critic import NeuralCritic
from deep_hpmd.deep.policy.regularised import Needed, PriorRegularisedPolicy
from deep_hpmd.deep.policy.settings import BehaviourSettings
from deep_hpmd.deep.search.sampler import ReplaySampler
from deep_hpmd.deep.search.settings import ReplaySamplerSettings
from deep_hpmd.deep.search.sources import imagined
from deep_hpmd.deep.uncertainty.exploration import Explorer, rewards_are_flat
from deep_hpmd.deep.uncertainty.penalised import PenalisedModel
from deep_hpmd.deep.uncertainty.pessimism import UnknownValueEstimator
from deep_hpmd.deep.uncertainty.prior_weight import needed_prior_weight
from deep_hpmd.deep.uncertainty.settings import ExplorationSettings
from deep_hpmd.deep.value.leaf import NetworkLeaf
from deep_hpmd.deep.value.prediction import ObservedPrediction, Prediction
from deep_hpmd.deep.value.real import RealValue
from deep_hpmd.deep.value.settings import NetworkLeafSettings, RealValueSettings
from deep_hpmd.envs.goals import Goals
from deep_hpmd.envs.simulators.simulator import GymSimulator
from deep_hpmd.feedback.settings import FeedbackSettings
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.hpmd.leaves import FittedLeaf, RolloutLeaf, SolvedLeaf
from deep_hpmd.hpmd.pairs import Source, States
from deep_hpmd.hpmd.protocols import Leaf, Policy, Sampler
from deep_hpmd.hpmd.samplers import AllSampler, DesignSampler, from_pool, observed
from deep_hpmd.hpmd.settings import DesignSettings
from deep_hpmd.hpmd.streams import Streams, derived_seed


class Parts(NamedTuple):
    learner: Learner
    behaviour: Behaviour
    simulator: GymSimulator | None  # a model that needs the real environment's state before each step
    bundle: ModelBundle
    goals: Goals | None
    replay: Replay | None  # online methods only
    explorer: Explorer | None
    memory: MemorySettings | None  # if the window is to grow where the task needs that
    limits: Limits | None
    guard: Callable[[], Guard | None]  # makes one of the model as it then is
    take: Usage  # which knows the settings that they read


def build_parts(config: Config, task: Task, device: torch.device) -> Parts:
    described, streams, take = task.description, Streams(config.seed, device), Usage(config)
    if described.loops:
        learner, bundle, held = linear_learner(take, described, streams)
        behaviour = Behaviour(learner.policy, config.behaviour, Streams(config.seed, device))
        return Parts(learner, behaviour, None, bundle, None, held, None, None, None, lambda: None, take)
    check_parts(config, described.codec.spec, task.mdp)
    bundle = build_model(take, task, streams["model"])
    if constrained := config.cost_limit is not None and config.model.name != "learned":
        bundle = priced(take, bundle)
    check_sizes(config, task, bundle.state_size, bundle.outcomes)
    model, listed, replay = bundle.model, None, None
    if task.mdp and (config.sampler.name == "all" or config.policy.name == "table"):
        listed = observed(task.mdp.to(device), torch.arange(task.mdp.n_states, device=device))
    if config.online:
        replay, source = build_replay(take, bundle, device, described)
    elif listed and config.sampler.name == "all":
        source = from_pool(listed)
    else:
        source = from_pool(observed(model, model.pool(take("sampler.pool"), streams["sampler"])))
    assembly = _Assembly(take, described, bundle, source, listed, replay, streams)
    learner = assembly.learner()
    if constrained:
        add_multiplier(take, bundle, learner)
    explorer, prices = None, None
    if config.imitates:
        take.part(FeedbackSettings)
    if replay and bundle.world:
        learner.before["model"] = ModelFitter(bundle.world, replay, config.surprise)
        prices = add_prices(take, task, learner, replay)
        explorer = assembly.add_unknown(learner, replay, prices)
    if replay and isinstance(model, SelfFitting):
        learner.before["model"] = Refit(model, replay)
    if replay and isinstance(learner.policy, PriorRegularisedPolicy):
        learner.policy.needed = assembly.prior_weight(replay)
    # The behaviour has its own streams, because another thread may act while the learner draws.
    behaviour = Behaviour(learner.policy, take.part(BehaviourSettings), Streams(config.seed, device))
    simulator = model if isinstance(model, GymSimulator) else None
    memory = take.part(MemorySettings) if config.history == AUTO and task.mdp is None else None
    guarded = limits_of(config, described), guards(prices, learner)
    return Parts(
        learner, behaviour, simulator, bundle, described.goals, replay, explorer, memory, *guarded, take
    )


@dataclass
class _Assembly:
    take: Usage
    task: TaskInfo
    bundle: ModelBundle
    source: Source
    listed: States | None  # all the states of a finite MDP, if a part needs them
    replay: Replay | None  # if a value is to be fitted to its real returns
    streams: Streams

    def learner(self) -> Learner:
        take, task, streams = self.take, self.task, self.streams
        critic = build_critic(take, task, streams["critic"])
        world, neural = self.bundle.world, critic if isinstance(critic, NeuralCritic) else None
        if neural and world and task.spec.keypoints and not world.encoder.own_vision:
            neural.borrow = world.convolutions
        rows = None if take.config.critic.name == "table" else self.listed
        policy = build_policy(take, task, critic, streams, rows)
        leaf = self._leaf(critic, policy)
        sampler = self._sampler(critic, policy, leaf)
        lookahead = build_lookahead(take, task, self.bundle, leaf, policy, streams["lookahead"])
        return Learner(self.bundle.model, sampler, leaf, lookahead, critic, policy, take.config.h, streams)

    def add_unknown(self, learner: Learner, replay: Replay, prices: Prices | None) -> Explorer | None:
        """Weigh what the world model does not know, and explore that."""
        config, world = self.take.config, self.bundle.world
        assert world is not None
        discount = config.discount if config.gamma == AUTO else None
        valued = replay, self._states, learner.leaf, config.pessimism, discount
        learner.before["appraisal"] = UnknownValueEstimator(self.bundle.model, *valued, self.task.given_steps)
        if config.steps == 0 or not (curiosity := self.take("model.curiosity")):
            return None
        # The explorer is always the default learner: a user's own parts are the returned policy's.
        own = self.take.part(ExplorationSettings)
        plain = {
            "start": None,
            "controller": None,
            "mirror": "kl",
            "stepsize": {"name": "constant", "eta": own.eta, "normalize": True, "per_state": True},
            "policy": {"name": "on_demand", "beta": own.beta, "window": own.window},
            "lookahead": {"name": "beam", "width": own.width, "actions": own.plans, "precision": "float32"},
            "critic": "neural",
            "sampler": "replay",
        }
        curious = PenalisedModel(world, config.first_gamma, 1.0, own.power, curious=True)
        curious.prices = prices
        explorer = _Assembly(
            self.take.with_values(flatten(plain) | {"data.path": None}),
            TaskInfo(self.task.codec),
            self.bundle._replace(model=curious),
            self.source,
            None,
            None,
            Streams(derived_seed(config.seed, "explorer"), self.streams.device),
        ).learner()
        explorer.before["appraisal"] = UnknownValueEstimator(
            curious, *valued, bonus=curiosity * own.bonus_scale
        )
        learner.after["explorer"] = stage = Explorer(
            explorer,
            replay,
            partial(rewards_are_flat, world, replay, self._states, own, self.task.given_steps),
        )
        return stage

    def prior_weight(self, replay: Replay) -> Needed:
        config, given = self.take.config, self.task.given_steps
        if world := self.bundle.world:
            flat: Any = partial(rewards_are_flat, world, replay, self._states, config.exploration, given)
            if config.limits or config.cost_limit is not None:  # the best reward is not free to take
                flat = None
            controlled = bool(config.controller)
            return partial(needed_prior_weight, world, replay, flat, config.pessimism, given, controlled)
        # A model that cannot tell what it knows is trusted once real steps can correct it.
        return lambda *_: config.pessimism.weak_prior if replay.real > given else 1.0

    def _states(self, count: int, generator: torch.Generator) -> torch.Tensor:
        return self.source(count, generator).states

    def _sampler(self, critic: Any, policy: Policy, leaf: Leaf) -> Sampler:
        take, config, spec, source = self.take, self.take.config, self.task.spec, self.source
        if self.listed and config.sampler.name == "all":
            return AllSampler(self.listed, spec.actions)
        if config.sampler.name == "design":
            design, fixed = take.part(DesignSettings), not config.online and config.critic.name == "linear"
            return DesignSampler(source, critic.features, spec.actions, design.pool, design.tolerance, fixed)
        family, bundle = policy.update.family, self.bundle
        settings = take.part(ReplaySamplerSettings, "actions")
        if bundle.world and bundle.decode and config.critic.name == "neural":
            source = imagined(
                source, bundle.model, lambda x, g: family.sample(leaf.prior(x), g), bundle.decode, settings
            )
        tried = (
            take("sampler.actions") if spec.continuous and not spec.choices else tried_actions(config, spec)
        )
        return ReplaySampler(source, spec, family, policy, settings.states, tried)

    def _leaf(self, critic: Any, policy: Policy) -> Leaf:
        take, spec, bundle = self.take, self.task.spec, self.bundle
        name, gamma = take.config.leaf.name, take.config.first_gamma
        model, family, generator = bundle.model, policy.update.family, self.streams["leaf"]
        if name == "solve":
            return SolvedLeaf(model, policy, gamma)
        horizon = take("leaf.horizon") or math.ceil(math.log(1e-3) / math.log(gamma))
        if name == "rollouts":
            return RolloutLeaf(model, policy, gamma, take("leaf.rollouts"), horizon)
        if name == "fitted":
            return FittedLeaf(model, policy, gamma, take("leaf.rollouts"), horizon, critic)
        settings = take.part(NetworkLeafSettings)
        check_network(spec, "leaf", settings.width, settings.states)
        if bundle.world:
            prediction = Prediction(family, bundle.state_size, settings, generator)
        else:
            inputs = Inputs(spec, generator.device, 0.05)
            prediction = ObservedPrediction(family, inputs, model.observe, settings, generator)
        leaf = NetworkLeaf(model, prediction, policy, self.source, bundle.decode, gamma, horizon, settings)
        if bundle.world and self.replay:
            leaf.real = RealValue(
                bundle.world,
                self.replay,
                family,
                take.part(RealValueSettings),
                settings,
                self.streams["real"],
            )
        return leaf
