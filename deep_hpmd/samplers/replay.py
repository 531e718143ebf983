"""`sampler=replay`: states that the agent has visited."""

import torch

from deep_hpmd.distributions import Family
from deep_hpmd.keys import key
from deep_hpmd.policies.base import Policy
from deep_hpmd.samplers.base import Pairs, Source, States, every_action
from deep_hpmd.spec import Spec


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
    """Each state with `count` actions from pi_k, around which the quadratic critic should be right."""
    family: Family = policy.update.family
    pi = policy(at.observations, None).repeat_interleave(count, 0)
    actions = family.sample(pi, generator).unflatten(0, (-1, count))
    # Where pi_k sits at a bound all its actions are clipped to one, and show no slope.
    wide = max(1, count // 4)
    actions[:, :wide] = 2 * torch.rand(actions[:, :wide].shape, generator=generator, device=pi.device) - 1
    return Pairs(at, actions, pi.new_ones(actions.shape[:2]))
