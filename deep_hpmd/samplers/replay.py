"""`sampler=replay`: states that the agent has visited."""

import torch

from deep_hpmd.core.distributions import Gaussian
from deep_hpmd.core.keys import key
from deep_hpmd.core.spec import Spec
from deep_hpmd.policies.base import Policy
from deep_hpmd.samplers.base import Pairs, Source, States, every_action


class ReplaySampler:
    def __init__(self, source: Source, spec: Spec, policy: Policy, states: int, actions: int) -> None:
        self.source, self.spec, self.policy, self.states, self.actions = source, spec, policy, states, actions
        self.metrics: dict[str, float] = {}

    def __call__(self, generator: torch.Generator) -> Pairs:
        at = self.source(self.states, generator)
        if self.spec.continuous:
            return with_continuous_actions(at, self.policy, self.actions, generator)
        if not self.spec.countable:
            return every_action(at, self.spec.actions)
        # A state that was drawn many times is searched once, and weighs as many.
        rows = at.observations if at.legal is None else torch.cat([at.observations, at.legal], -1)
        _, groups, counts = torch.unique(key(rows), return_inverse=True, return_counts=True)
        firsts = groups.argsort(stable=True)[counts.cumsum(0) - counts]
        return every_action(at.rows(firsts), self.spec.actions, counts[:, None])


def with_continuous_actions(at: States, policy: Policy, count: int, generator: torch.Generator) -> Pairs:
    """Each state with `count` actions from pi_k, around which the quadratic critic should be right.

    They come in opposite pairs, so that no curvature is mistaken for a slope.
    """
    family, pi = policy.update.family, policy(at.observations, None)
    assert isinstance(family, Gaussian)
    noise = torch.randn(len(pi), (count + 1) // 2, family.actions, generator=generator, device=pi.device)
    actions = family.around(pi, torch.cat([noise, -noise], 1)[:, :count])
    return Pairs(at, actions, pi.new_ones(actions.shape[:2]))
