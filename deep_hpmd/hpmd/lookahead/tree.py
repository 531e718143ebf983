"""Growing search trees by a batch of nodes: the step that beam search and MCTS share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.hpmd.distributions import Gaussian, pick_several
from deep_hpmd.hpmd.factored import Family
from deep_hpmd.hpmd.protocols import Estimate, Leaf, Model
from deep_hpmd.hpmd.streams import random_normal

# Children made at once. Networks are quickest on batches that stay in the cache, and rollouts on the largest.
NETWORK_BATCH, ROLLOUT_BATCH = 6144, 2**16
CACHED_NUMBERS = 2**20  # in their states


class Children(NamedTuple):
    """K actions at each of N nodes, with C outcomes each."""

    states: Tensor  # [N, K, C, ...]
    rewards: Tensor  # [N, K]; minus infinity for an illegal action
    discounts: Tensor  # [N, K, C], gamma times the chance
    values: Tensor  # [N, K, C], the leaf value V^pi

    def q(self) -> Tensor:
        """[N, K]. Chance is averaged here, before any maximum is taken."""
        return self.rewards + (self.discounts * self.values).sum(-1)


@dataclass
class Tree:
    model: Model
    leaf: Leaf
    family: Family
    gamma: float
    h: int
    samples: int  # outcomes drawn from a simulator
    branches: int  # actions tried at a node: if there are more, they are drawn from the prior
    batch: int  # children made at once
    bfloat16: bool = False  # for the networks' products; states, rewards and values stay in float32

    def search(
        self,
        search: Callable[[Children, Tensor, torch.Generator], Tensor],
        nodes: int,
        states: Tensor,
        actions: Tensor,
        generator: torch.Generator,
    ) -> Estimate:
        """Run search(first children, noise, generator) -> Q_h on as many roots as `batch` allows at a time.

        The search expands up to `nodes` nodes of a tree at once. All trees share the noise [h, K, n] of their
        continuous actions, so that it cancels in the differences between a state's targets.
        """
        shape = (self.h, self.branches // 2, self.family.numbers if isinstance(self.family, Gaussian) else 0)
        noise = random_normal(generator, *shape)
        noise = torch.cat([noise.new_zeros(self.h, 1, shape[2]), noise, -noise], 1)[:, : self.branches]
        children = nodes * self.branches * (1 if self.model.deterministic else self.samples)
        size = max(1, self.batch * (2 if self.bfloat16 else 1) // children)
        deep, shallow = [], []
        with torch.autocast(states.device.type, torch.bfloat16, enabled=self.bfloat16):
            for roots, chosen in zip(states.split(size), actions.split(size), strict=True):
                first = self._step(roots, chosen[:, None], None, generator)
                shallow.append(first.q()[:, 0])
                deep.append(search(first, noise, generator) if self.h > 1 else shallow[-1])
        return Estimate(torch.cat(deep), torch.cat(shallow))

    def expand(
        self, states: Tensor, alive: Tensor, noise: Tensor, depth: Tensor | int, generator: torch.Generator
    ) -> Children:
        """The children of states [N, ...], where alive [N]. They are at one depth, or at depths [N]."""
        everywhere = bool(alive.all())
        if isinstance(self.family, Gaussian):
            actions, legal = self.family.around(self.leaf.prior(states), noise[depth]), None
        elif self.branches < self.family.actions:
            actions = pick_several(self.leaf.prior(states), self.branches, generator)
            legal = None if (legal := self.model.legal(states)) is None else legal.gather(1, actions)
        else:
            actions = torch.arange(self.branches, device=alive.device).expand(len(states), -1)
            legal = self.model.legal(states)
        if legal is None:
            needed = None if everywhere else alive[:, None].expand(-1, self.branches)
            return self._step(states, actions, needed, generator)
        children = self._step(states, actions, legal & alive[:, None], generator)
        return children._replace(rewards=children.rewards.masked_fill(~legal & alive[:, None], -math.inf))

    def _step(
        self, states: Tensor, actions: Tensor, needed: Tensor | None, generator: torch.Generator
    ) -> Children:
        """Step and evaluate the pairs that are needed [N, K]; the others hold zeros."""
        shape = actions.shape[:2]
        if needed is None:
            states, actions = (
                states[:, None].expand(*shape, *states.shape[1:]).flatten(0, 1),
                actions.flatten(0, 1),
            )
        else:
            states, actions = states[needed.nonzero()[:, 0]], actions[needed]
        following, rewards, chances = self.model.outcomes(states, actions, self.samples, generator)
        if chances.all():
            values = self.leaf(following.flatten(0, 1), generator).view(chances.shape).to(chances)
        else:
            alive, values = chances > 0, torch.zeros_like(chances)
            if alive.any():
                values[alive] = self.leaf(following[alive], generator).to(chances)
        parts = (following, rewards, self.gamma * chances, values)
        if needed is None:
            return Children(*(part.unflatten(0, shape) for part in parts))
        return Children(*(x.new_zeros(*shape, *x.shape[1:]).index_put_((needed,), x) for x in parts))
