"""`sampler=replay`: states that the agent has visited."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from deep_hpmd.data.spec import Spec
from deep_hpmd.hpmd.distributions import Gaussian, pick_several
from deep_hpmd.hpmd.factored import Factored, Family
from deep_hpmd.hpmd.keys import key
from deep_hpmd.hpmd.pairs import Pairs, Source, States, every_action
from deep_hpmd.hpmd.streams import random_normal


@dataclass
class ReplaySampler:
    source: Source
    spec: Spec
    family: Family
    policy: Callable[[Tensor, Tensor | None], Tensor]  # the parameters of pi_k at observations
    states: int
    actions: int  # tried at each state
    metrics: dict[str, float] = field(default_factory=dict)

    def __call__(self, generator: torch.Generator) -> Pairs:
        at, counts = self.source(self.states, generator), None
        if self.spec.countable and not self.spec.continuous:
            at, counts = _distinct(at)
        pi = self.policy(at.observations, at.legal)
        if isinstance(self.family, Gaussian):
            return with_continuous_actions(at, self.family, pi, self.actions, generator)
        if isinstance(self.family, Factored):
            actions = self.family.neighbours(pi, self.actions, generator)
            return Pairs(at, actions, actions.new_ones(actions.shape[:2], dtype=torch.float64), pi=pi)
        pairs = every_action(at, self.spec.actions, counts)._replace(pi=pi)
        if self.actions >= self.spec.actions:
            return pairs
        # Half by the policy, whose favourites must be ranked well, and half alike, to find better ones.
        chances = pi.exp() + 1 / self.spec.actions
        tried = pick_several((chances * (pairs.weights > 0)).log(), self.actions, generator)
        kept = torch.zeros_like(pairs.weights).scatter_(1, tried, 1)
        return pairs._replace(weights=pairs.weights * kept)


def _distinct(at: States) -> tuple[States, Tensor]:
    """A state that was drawn many times is searched once, and weighs as many. Gives their counts [B, 1]."""
    rows = at.observations if at.legal is None else torch.cat([at.observations, at.legal], -1)
    _, groups, counts = torch.unique(key(rows), return_inverse=True, return_counts=True)
    return at.rows(groups.argsort(stable=True)[counts.cumsum(0) - counts]), counts[:, None]


def with_continuous_actions(
    at: States, family: Gaussian, pi: Tensor, count: int, generator: torch.Generator
) -> Pairs:
    """Each state with `count` actions from pi_k, around which the quadratic critic should be right.

    They come in opposite pairs, so that no curvature is mistaken for a slope.
    """
    noise = random_normal(generator, len(pi), (count + 1) // 2, family.numbers)
    actions = family.around(pi, torch.cat([noise, -noise], 1)[:, :count])
    return Pairs(at, actions, pi.new_ones(actions.shape[:2]), pi=pi)
