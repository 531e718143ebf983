"""pi_k for a run that starts from logs, a controller or a run: the mirror steps, times a fitted pi_0."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deep_hpmd.core.distributions import Categorical, Gaussian
from deep_hpmd.critics.base import Theta
from deep_hpmd.nn.networks import Weights
from deep_hpmd.policies.base import Policy, Record
from deep_hpmd.policies.cloning import Clone
from deep_hpmd.samplers.base import Pairs

FADE, WEAKEST = 0.8, 1e-3
# A sure Gaussian outweighs the mirror steps as it is. The logits of a clone are only about as large as theirs.
STRONGEST = {Gaussian: 1.0, Categorical: 10.0}

# Whether the model knows what actions [B] or [B, n] do at its states [B, ...].
Known = Callable[[Tensor, Tensor, torch.Generator], bool]


@dataclass
class Anchored:
    """pi_k is proportional to pi_0^pull times `steps`, the policy that began uniform.

    The pull is the multiplier of a constraint: it fades while the model knows what the policy's actions do,
    and comes back when it does not. Each record holds it, and `initial` is stored once.
    """

    steps: Policy
    clone: Clone
    initial: Weights | None = None  # until it is fitted, pi_0 is uniform
    known: Known | None = None  # only training needs it
    pull: float = 1.0

    saved = ("steps",)

    def __post_init__(self) -> None:
        self.update, self.memory, self.iteration = self.steps.update, self.steps.memory, self.steps.iteration

    def __copy__(self) -> "Anchored":
        return replace(self, steps=copy.copy(self.steps))

    def __call__(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        pi = self.steps(observations, legal)
        if self.initial is None:
            return pi
        return self.update.family.times(pi, self.pull * self.clone.scores(self.initial, observations))

    def improve(self, theta: Theta, pairs: Pairs, generator: torch.Generator) -> Record:
        assert self.known is not None
        record, (states, observations, legal) = self.steps.improve(theta, pairs, generator), pairs.at
        family = self.update.family
        known = self.known(states, family.mode(self(observations, legal)), generator)
        self.pull = (
            max(self.pull * FADE, WEAKEST) if known else min(self.pull / FADE, STRONGEST[type(family)])
        )
        self.iteration = self.steps.iteration
        return record | {"pull": theta["log_eta"].new_tensor(self.pull)}

    def recover(self, iteration: int, records: Sequence[Record]) -> None:
        self.steps.recover(iteration, [{k: x for k, x in r.items() if k != "pull"} for r in records])
        self.iteration, self.pull = iteration, float(records[-1]["pull"]) if records else 1.0
