"""Estimators of V^pi_k at the leaves of a lookahead in a simulator."""

from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.hpmd.critics.linear import LinearCritic
from deep_hpmd.hpmd.distributions import pick
from deep_hpmd.hpmd.keys import distinct
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import FiniteMDP, Policy, Simulator
from deep_hpmd.hpmd.streams import numpy_generator

_BATCH = 2**18  # rollouts run side by side


@dataclass
class SimulatorLeaf:
    """A simulator's states have observations, so pi_k itself can be asked."""

    model: Simulator
    policy: Policy
    gamma: float

    saved = ()

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        return {}

    def prior(self, states: Tensor) -> Tensor:
        return self.policy(self.model.observe(states), self.model.legal(states))


@dataclass
class SolvedLeaf(SimulatorLeaf):
    """`leaf=solve`: on a finite MDP, by a linear solve."""

    model: FiniteMDP

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        self.values = self.solve()
        return {}

    def solve(self) -> Tensor:
        """V^pi_k [S]."""
        states = torch.arange(self.model.n_states, device=self.model.initial.device)
        return self.model.evaluate(self.prior(states).exp(), self.gamma)

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        return self.values[states]


class PolicyChain(Protocol):
    def returns(
        self, states: np.ndarray, gamma: float, horizon: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, int]:
        """The discounted return [B] of one rollout from each of states [B], and the steps that they took."""


@runtime_checkable
class Foldable(Protocol):
    """A table of `n_outcomes` entries, into which a policy [S, A] can be folded for quicker rollouts."""

    n_states: int
    n_outcomes: int

    def under(self, policy: Tensor) -> PolicyChain: ...


@dataclass
class RolloutLeaf(SimulatorLeaf):
    """`leaf=rollouts`: the mean of M_0 rollouts of H steps (Appendix B.1)."""

    rollouts: int
    horizon: int
    chains: dict[int, PolicyChain] = field(
        default_factory=dict, init=False
    )  # pi_k's, by k, once it is needed

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        states, shared = distinct(states)
        values = self.mean_returns(states, None, generator)
        return values if shared is None else values[shared]

    def mean_returns(self, states: Tensor, actions: Tensor | None, generator: torch.Generator) -> Tensor:
        """[B], from states [B, ...]. With first actions [B], these are estimates of Q^pi."""
        totals = torch.zeros(len(states), dtype=torch.float64, device=states.device)
        count = len(states) * self.rollouts
        for start in range(0, count, _BATCH):
            owners = torch.arange(start, min(start + _BATCH, count), device=states.device) // self.rollouts
            first = None if actions is None else actions[owners]
            returns = self._returns(states.index_select(0, owners), first, generator)
            totals.index_add_(0, owners, returns)
        return totals / self.rollouts

    def _returns(self, states: Tensor, actions: Tensor | None, generator: torch.Generator) -> Tensor:
        if actions is None and (chain := self._chain(states)):
            paid, steps = chain.returns(states.numpy(), self.gamma, self.horizon, numpy_generator(generator))
            self.model.calls += steps
            return torch.from_numpy(paid)
        finished = torch.zeros(len(states), dtype=torch.float64, device=states.device)
        running, returns = torch.arange(len(states), device=states.device), finished.clone()
        for t in range(self.horizon):
            chosen = self._act(states, generator) if t or actions is None else actions
            states, rewards, discounts = self.model.step(states, chosen, generator)
            returns.add_(rewards, alpha=self.gamma**t)
            if not discounts.all():
                finished.index_copy_(0, running, returns)
                alive = discounts.nonzero()[:, 0]
                states, running, returns = (x.index_select(0, alive) for x in (states, running, returns))
                if not len(alive):
                    break
        return finished.index_copy_(0, running, returns)

    def _chain(self, states: Tensor) -> PolicyChain | None:
        """pi_k folded into the model's table, once rollouts may take more steps than it has entries."""
        model, k = self.model, self.policy.iteration
        tabular = k not in self.chains and states.is_cpu
        if tabular and isinstance(model, Foldable) and len(states) * self.horizon >= model.n_outcomes:
            self.chains = {k: model.under(self.prior(torch.arange(model.n_states)).exp())}
        return self.chains.get(k)

    def _act(self, states: Tensor, generator: torch.Generator) -> Tensor:
        states, shared = distinct(states)
        if shared is None:
            return self.policy.update.family.sample(self.prior(states), generator)
        return pick(self.prior(states).exp().cumsum(-1).float().index_select(0, shared), generator)


@dataclass
class FittedLeaf(RolloutLeaf):
    """`leaf=fitted`: the variant of Appendix C.2, which fits Q^pi_k on the design."""

    critic: LinearCritic

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        targets = pairs.table(self.mean_returns(*pairs.listed(), generator))
        theta = self.critic.fit(pairs, targets, generator)
        self.q = self.critic.scores([theta])
        return {"leaf/value_error": float(pairs.rms(self.critic.predict(theta, pairs) - targets))}

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """V(s) = sum over a of pi_k(a|s) psi(s, a) . theta."""
        return (self.prior(states).exp() * self.q(self.model.observe(states))[0]).sum(-1)
