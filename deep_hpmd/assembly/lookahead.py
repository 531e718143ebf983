"""The estimator of Q_h."""

from dataclasses import replace
from functools import partial

import torch

from deep_hpmd.assembly.adapters import OwnLookahead
from deep_hpmd.assembly.auto import tried_actions
from deep_hpmd.assembly.model import ModelBundle
from deep_hpmd.assembly.policy import own_part
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import AUTO, Config
from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.search.acting import BestCandidate
from deep_hpmd.deep.search.depth import SHALLOWEST, AutoDepth
from deep_hpmd.deep.search.gradient import GradientLookahead
from deep_hpmd.deep.uncertainty.exploration import exploration_bonus
from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.hpmd.lookahead.beam import BeamLookahead
from deep_hpmd.hpmd.lookahead.exact import ExactLookahead
from deep_hpmd.hpmd.lookahead.mcts import MctsLookahead
from deep_hpmd.hpmd.lookahead.monte_carlo import MonteCarloLookahead
from deep_hpmd.hpmd.lookahead.tree import CACHED_NUMBERS, NETWORK_BATCH, ROLLOUT_BATCH, Tree
from deep_hpmd.hpmd.protocols import Leaf, Lookahead, Policy


def build_lookahead(
    config: Config,
    task: TaskInfo,
    bundle: ModelBundle,
    leaf: Leaf,
    policy: Policy,
    generator: torch.Generator,
) -> Lookahead:
    search, gamma, spec, model = config.lookahead, config.gamma, task.codec.spec, bundle.model
    family = policy.update.family
    if "lookahead" in task.own:
        return OwnLookahead(own_part(config, task, "lookahead", generator, model=model, value=leaf))

    def to_depth(h: int) -> Lookahead:
        if search.name == "exact":
            return ExactLookahead(model, leaf, gamma, h)
        if search.name == "monte_carlo":
            return MonteCarloLookahead(model, leaf, gamma, h, spec.actions, search.samples)
        if search.name == "beam" and not isinstance(family, Categorical):
            return GradientLookahead(model, leaf, family, gamma, h, search.actions)
        branches = search.actions if spec.continuous else tried_actions(config, spec)
        cached = min(NETWORK_BATCH, max(CACHED_NUMBERS // bundle.state_size, 1))
        batch = cached if config.leaf.name == "network" else ROLLOUT_BATCH
        if search.name == "mcts":
            batch = min(4 * batch, 2**25 // (search.simulations * bundle.state_size))
        tree = Tree(
            model, leaf, family, gamma, h, bundle.outcomes, branches, batch, search.precision != "float32"
        )
        if search.name == "beam":
            return BeamLookahead(tree, search.width)
        return MctsLookahead(tree, search.simulations)

    if config.h == AUTO:
        assert bundle.world is not None
        return AutoDepth(to_depth, bundle.world, leaf, family)
    return to_depth(config.h)


def build_acting(
    config: Config, bundle: ModelBundle, learner: Learner, replay: Replay | None
) -> BestCandidate | None:
    """The search before a real step. It runs at every one, so it is the quickest of its kind."""
    if not bundle.encode or config.replay.candidates == 1:
        return None
    lookahead, family = learner.lookahead, learner.policy.update.family
    if isinstance(lookahead, AutoDepth):
        lookahead = lookahead.search(SHALLOWEST)
    if isinstance(lookahead, GradientLookahead):
        lookahead = replace(lookahead, plans=1, slopes=False)
    search = BestCandidate(bundle.encode, lookahead, family, config.replay.candidates)
    if bundle.world and replay and config.model.curiosity:
        search.uncertainty = partial(exploration_bonus, bundle.world, replay)
    return search
