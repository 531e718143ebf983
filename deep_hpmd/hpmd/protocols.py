"""What the iteration asks of each of its parts: the model, sampler, leaf, lookahead, critic and policy."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.state import Declared
from deep_hpmd.hpmd.update import Update


class Transition(NamedTuple):
    states: Tensor  # [B, ...]; only the model that made them knows what they mean
    rewards: Tensor  # [B], in the reward's own units
    discounts: Tensor  # [B], the chance that the episode goes on: 0 at termination. Gamma is not in it.


class Outcomes(NamedTuple):
    """What can follow each of B state-actions."""

    states: Tensor  # [B, C, ...]
    rewards: Tensor  # [B], the mean
    chances: Tensor  # [B, C], of each state. What they lack of 1 is the chance of termination.


class Model(Protocol):
    """A model subclasses this, and overrides the methods with a body only where it can do better."""

    calls: int  # samples drawn from a true simulator so far
    deterministic: bool  # whether one sample of a step says all there is to know
    differentiable: bool = False  # whether autograd can follow its outcomes back to the actions

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        """One fresh sample for each of states [B, ...] and actions [B] or [B, n]."""

    def legal(self, states: Tensor) -> Tensor | None:
        """The legal actions [B, A], or None if all always are."""

    def outcomes(self, states: Tensor, actions: Tensor, samples: int, generator: torch.Generator) -> Outcomes:
        """`samples` draws for each pair, or one if that says all. A model may list its own instead."""
        if self.deterministic:
            step = self.step(states, actions, generator)
            return Outcomes(step.states[:, None], step.rewards, step.discounts[:, None])
        step = self.step(
            states.repeat_interleave(samples, 0), actions.repeat_interleave(samples, 0), generator
        )
        following, rewards, discounts = (x.unflatten(0, (len(states), samples)) for x in step)
        return Outcomes(following, rewards.mean(1), discounts / samples)

    def tally(self, states: Tensor, actions: Tensor, samples: int, generator: torch.Generator) -> Outcomes:
        """`outcomes`, for a caller that takes any number of them: equal draws may be counted together."""
        return self.outcomes(states, actions, samples, generator)

    def release(self) -> None:
        """The states that `step` has made will not be used again."""
        return None


class Simulator(Model, Protocol):
    """A true model, whose states have observations. It computes in float64."""

    def observe(self, states: Tensor) -> Tensor:
        """Observation rows [B, D]."""

    def pool(self, size: int, generator: torch.Generator) -> Tensor:
        """At most `size` states to choose a design from. They stay valid for the whole run."""


@runtime_checkable
class FiniteMDP(Simulator, Protocol):
    """A simulator whose states are the numbers below `n_states` (int64 [B]), with known expectations.

    Its pool is every state, in order, whenever `size` allows.
    """

    n_states: int
    n_actions: int
    reward_range: tuple[float, float]  # of the mean rewards, with 0 included where episodes end
    initial: Tensor  # [S], the distribution of the first state

    def backup(self, values: Tensor, gamma: float) -> Tensor:
        """r + gamma P V [S, A] from V [S]: the paper's operator J. Nothing is added after termination."""

    def evaluate(self, policy: Tensor, gamma: float) -> Tensor:
        """V^pi [S] from probabilities [S, A], by a linear solve."""

    def sample(self, state: int, action: int, rng: np.random.Generator) -> tuple[int, float, bool]:
        """One step, as an environment takes it: the next state, the reward, and whether it terminated."""

    def to(self, device: torch.device) -> "FiniteMDP":
        """The same MDP on `device`, with a count of calls of its own that starts at 0."""


class Sampler(Protocol):
    metrics: dict[str, float]

    def __call__(self, generator: torch.Generator) -> Pairs: ...


class Leaf(Declared, Protocol):
    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        """Catch up with pi_k, before the lookahead from `pairs`. Returns metrics."""

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """An estimate of V^pi_k [B] at the model's states [B, ...]."""

    def prior(self, states: Tensor) -> Tensor:
        """The parameters [B, width] of pi_k at those states, or of its imitation."""


class Estimate(NamedTuple):
    deep: Tensor  # [N], of Q_h
    shallow: Tensor | None  # [N], of Q_1 = Q^pi, where the search comes by it at no cost
    slopes: Tensor | None = None  # [N, n], of Q_h in a continuous action, where the model has gradients
    depth: int | None = None  # h, where the lookahead chose it


class Lookahead(Protocol):
    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        """Estimates for N legal pairs: states [N, ...] and actions [N] or [N, n]."""


Theta = dict[str, Tensor]  # all that is needed to evaluate one fit, for ever


class Regressor(Protocol):
    def fit(self, pairs: Pairs, targets: Tensor, generator: torch.Generator) -> Theta:
        """Regress targets [B, K]. Theta includes `span`, the most that scores differ within a state."""

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        """Q_h at the pairs [B, K], in the reward's own units."""


class Critic(Regressor, Protocol):
    def scores(self, thetas: Sequence[Theta], mix: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        """A function from observations [B, D] to float64 scores [M, B, width], as `Update` takes them.

        With mix [M], it gives their weighted sum [1, B, width].
        """


Record = dict[str, Tensor]  # what iteration k leaves on disk: theta_k, `log_eta`, the policy's own entries


class Policy(Declared, Protocol):
    """pi_k follows from the records alone; `saved` is what else `improve` needs.

    `improve` and `recover` change nothing that `__call__` reads in place, so a shallow copy stays pi_k.
    """

    update: Update
    iteration: int
    memory: int | None  # how many of the latest records it needs; None is all

    def __call__(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        """pi_k at observations [B, D], as float64 parameters [B, width] of `update.family`."""

    def improve(self, theta: Theta, pairs: Pairs, generator: torch.Generator) -> Record:
        """Become pi_k+1. Theta includes `log_eta`."""

    def recover(self, iteration: int, records: Sequence[Record]) -> None:
        """Become pi_iteration, given the latest `memory` records before it."""
