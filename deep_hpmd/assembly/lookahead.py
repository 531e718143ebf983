"""The estimator of Q_h."""

import torch

from deep_hpmd.assembly.adapters import OwnLookahead
from deep_hpmd.assembly.auto import tried_actions
from deep_hpmd.assembly.model import ModelBundle
from deep_hpmd.assembly.policy import own_part
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.usage import Usage
from deep_hpmd.declare import AUTO
from deep_hpmd.deep.search.depth import AutoDepth
from deep_hpmd.deep.search.gradient import GradientLookahead
from deep_hpmd.deep.search.settings import DepthSettings, GradientSettings
from deep_hpmd.deep.value.leaf import NetworkLeaf
from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.lookahead.beam import BeamLookahead
from deep_hpmd.hpmd.lookahead.exact import ExactLookahead
from deep_hpmd.hpmd.lookahead.mcts import MctsLookahead
from deep_hpmd.hpmd.lookahead.monte_carlo import MonteCarloLookahead
from deep_hpmd.hpmd.lookahead.tree import CACHED_NUMBERS, NETWORK_BATCH, ROLLOUT_BATCH, Tree
from deep_hpmd.hpmd.protocols import Leaf, Lookahead, Policy


def build_lookahead(
    take: Usage, task: TaskInfo, bundle: ModelBundle, leaf: Leaf, policy: Policy, generator: torch.Generator
) -> Lookahead:
    config, spec, model, family = take.config, task.codec.spec, bundle.model, policy.update.family
    search, gamma = config.lookahead, config.first_gamma
    if "lookahead" in task.own:
        return OwnLookahead(own_part(take, task, "lookahead", generator, model=model, value=leaf))

    def to_depth(h: int) -> Lookahead:
        def below(key: str) -> int:
            """A size of the search below its first step, which h = 1 has none of."""
            return take(f"lookahead.{key}") if h > 1 else 1

        if search.name == "exact":
            return ExactLookahead(model, leaf, gamma, h)
        if search.name == "monte_carlo":
            return MonteCarloLookahead(model, leaf, gamma, h, spec.actions, take("lookahead.samples"))
        if search.name == "beam" and not isinstance(family, Categorical):
            return GradientLookahead(
                model, leaf, family, gamma, h, below("actions"), take.part(GradientSettings)
            )
        if bundle.world or config.model.name != "learned":
            take("model.outcomes" if bundle.world else "lookahead.samples")  # as `bundle.outcomes`
        branches = below("actions") if spec.continuous else tried_actions(config, spec)
        cached = min(NETWORK_BATCH, max(CACHED_NUMBERS // bundle.state_size, 1))
        batch = cached if config.leaf.name == "network" else ROLLOUT_BATCH
        if search.name == "mcts":
            batch = min(4 * batch, 2**25 // (search.simulations * bundle.state_size))
        halved = take("lookahead.precision") != "float32"
        tree = Tree(model, leaf, family, gamma, h, bundle.outcomes, branches, batch, halved)
        if search.name == "beam":
            return BeamLookahead(tree, below("width"))
        return MctsLookahead(tree, below("simulations"), search.puct)

    if config.h != AUTO:
        return to_depth(config.h)
    assert bundle.world is not None
    depth = take.part(DepthSettings)
    searches = {h: to_depth(h) for h in range(depth.shallowest, depth.deepest + 1)}
    real = leaf.real if isinstance(leaf, NetworkLeaf) else None
    if real and depth.share is not None and depth.share < 1:
        real.least_effort = 1.0
    return AutoDepth(searches, bundle.world.trust, real, depth)
