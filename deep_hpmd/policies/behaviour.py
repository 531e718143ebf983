"""The behaviour that gathers real steps: pi_k with exploration. It is not the policy that a run returns."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.core.streams import derived_seed
from deep_hpmd.policies.base import Policy

# From observations [B, D], masks [B, A] or None, and pi_k there [B, width], to actions.
Search = Callable[[Tensor, Tensor | None, Tensor, torch.Generator], Tensor]


class Behaviour:
    """It acts on the policy as `follow` last saw it, so another thread may improve that policy meanwhile."""

    def __init__(
        self, policy: Policy, explore: float, search: Search | None, seed: int, generator: torch.Generator
    ) -> None:
        self.explore, self.search, self.seed, self.generator = explore, search, seed, generator
        self.follow(policy)

    def follow(self, policy: Policy) -> None:
        self.policy = copy.copy(policy)

    @torch.inference_mode()
    def __call__(self, observations: Tensor, legal: Tensor | None, step: int, draw: int = 0) -> Tensor:
        """Actions [B] or [B, n] for observations [B, D], one for each copy of the environment.

        All chance follows from the seed, the `step` that the copies are at, and which `draw` for it this is.
        """
        policy, generator = self.policy, self.generator
        generator.manual_seed(derived_seed(self.seed, step, draw, "behaviour"))
        family, initial, count = policy.update.family, policy.update.initial, len(observations)
        exploring, explorers = None, 0
        if self.explore:
            exploring = torch.rand(count, generator=generator, device=observations.device) < self.explore
            explorers = int(exploring.sum())
        if explorers == count:
            return family.sample(initial(observations, legal), generator)
        pi = policy(observations, legal)
        if self.search and policy.iteration:  # before that, the model has seen nothing
            actions = self.search(observations, legal, pi, generator)
        else:
            actions = family.sample(pi, generator)
        if explorers:
            actions[exploring] = family.sample(initial(observations, legal), generator)[exploring]
        return actions

    @torch.inference_mode()
    def greedy(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        """The most likely actions of pi_k, with no exploration."""
        policy = self.policy
        return policy.update.family.mode(policy(observations, legal))
