"""pi_k for a run that starts from logs, a controller or a run: the mirror steps, times a fitted pi_0."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deep_hpmd.deep.nn.networks import Weights
from deep_hpmd.deep.policy.cloning import Clone
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Policy, Record, Theta

# The prior's weight where the policy takes actions [B] or [B, n] at the model's states [B, ...].
Needed = Callable[[Tensor, Tensor, torch.Generator], float]


@dataclass
class PriorRegularisedPolicy:
    """pi_k is proportional to pi_0^w times `steps`, the policy that began uniform.

    w is the multiplier of a constraint: it fades while the model knows what the policy's actions do,
    and comes back when it does not. Each record holds it as `pull`, and `initial` is stored once.
    """

    steps: Policy
    clone: Clone
    initial: Weights | None = None  # until it is fitted, pi_0 is uniform
    needed: Needed | None = None  # only training needs it
    prior_weight: float = 1.0

    saved = ("steps",)

    def __post_init__(self) -> None:
        self.update, self.memory, self.iteration = self.steps.update, self.steps.memory, self.steps.iteration

    def __copy__(self) -> "PriorRegularisedPolicy":
        return replace(self, steps=copy.copy(self.steps))

    def __call__(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        pi = self.steps(observations, legal)
        if self.initial is None:
            return pi
        return self.update.family.times(pi, self.prior_weight * self.clone.scores(self.initial, observations))

    def improve(self, theta: Theta, pairs: Pairs, generator: torch.Generator) -> Record:
        assert self.needed is not None
        record, (states, observations, legal) = self.steps.improve(theta, pairs, generator), pairs.at
        needed = self.needed(states, self.update.family.mode(self(observations, legal)), generator)
        fade = self.clone.settings.fade
        self.prior_weight = min(max(needed, self.prior_weight * fade), self.prior_weight / fade)
        self.iteration = self.steps.iteration
        return record | {"pull": theta["log_eta"].new_tensor(self.prior_weight)}

    def recover(self, iteration: int, records: Sequence[Record]) -> None:
        self.steps.recover(iteration, [{k: x for k, x in r.items() if k != "pull"} for r in records])
        self.iteration, self.prior_weight = iteration, float(records[-1]["pull"]) if records else 1.0
