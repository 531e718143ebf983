"""The behaviour that gathers real steps: pi_k with exploration. It is not the policy that a run returns."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.deep.policy.settings import BehaviourSettings
from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.protocols import Policy
from deep_hpmd.hpmd.streams import Streams, derived_seed, random_normal


class Behaviour:
    """It acts on the policy as `follow` last saw it, so another thread may improve that policy meanwhile."""

    def __init__(self, policy: Policy, settings: BehaviourSettings, streams: Streams) -> None:
        self.settings, self.seed = settings, streams.seed
        self.generator, self._held = streams["behaviour"], streams["pink"]
        self.follow(policy)

    def follow(self, policy: Policy, exploring: Policy | None = None) -> None:
        """Take up pi_k, and the policy that gathers steps in its place, if there is one."""
        self.policy, self.exploring = copy.copy(policy), copy.copy(exploring)

    @torch.inference_mode()
    def __call__(
        self,
        observations: Tensor,
        legal: Tensor | None,
        repeats: Callable[[], Tensor],
        step: int,
        draw: int = 0,
    ) -> Tensor:
        """Actions [B] or [B, n] for observations [B, D], one for each copy of the environment.

        `repeats` tells how often [B, A] their episodes have taken each discrete action there.
        All chance follows from the seed, the `step` that the copies are at, and which `draw` for it this is.
        """
        curious, generator = self.exploring, self.generator
        policy = curious or self.policy
        generator.manual_seed(derived_seed(self.seed, step, draw, "behaviour"))
        family, count = policy.update.family, len(observations)
        pi = policy(observations, legal)
        if isinstance(family, Categorical):
            pi = family.times(pi, -self.settings.repeat_penalty * repeats()) if curious else pi
            return family.sample(pi, generator)
        octaves = self.settings.exploring_octaves if curious else self.settings.octaves
        return family.sample(pi, generator, self._pink((count, 1, family.numbers), step, octaves))

    def _pink(self, shape: tuple[int, ...], step: int, octaves: int) -> Tensor:
        """Standard normal noise that is correlated from step to step (Voss's method)."""
        generator, held = self.generator, self._held
        noise = random_normal(generator, *shape)
        for octave in range(1, octaves):
            held.manual_seed(derived_seed(self.seed, step >> octave, octave, "pink"))
            noise += random_normal(held, *shape)
        return noise / octaves**0.5

    @torch.inference_mode()
    def greedy(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        """The most likely actions of pi_k, with no exploration."""
        policy = self.policy
        return policy.update.family.mode(policy(observations, legal))
