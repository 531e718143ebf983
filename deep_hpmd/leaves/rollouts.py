"""`leaf=rollouts`: V^pi_k as the mean of M_0 rollouts of H steps (Appendix B.1)."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from deep_hpmd.core.distributions import pick
from deep_hpmd.core.keys import distinct
from deep_hpmd.leaves.base import SimulatorLeaf
from deep_hpmd.models.tabular.chain import Chain, numpy_generator
from deep_hpmd.models.tabular.mdp import TabularMDP

_BATCH = 2**18  # rollouts run side by side


@dataclass
class RolloutLeaf(SimulatorLeaf):
    rollouts: int
    horizon: int
    chains: dict[int, Chain] = field(default_factory=dict, init=False)  # pi_k's, by k, once it is needed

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

    def _chain(self, states: Tensor) -> Chain | None:
        """pi_k folded into the model's table, once rollouts may take more steps than it has entries."""
        model, k = self.model, self.policy.iteration
        tabular = k not in self.chains and states.is_cpu
        if tabular and isinstance(model, TabularMDP) and len(states) * self.horizon >= model.n_outcomes:
            self.chains = {k: model.under(self.prior(torch.arange(model.n_states)).exp())}
        return self.chains.get(k)

    def _act(self, states: Tensor, generator: torch.Generator) -> Tensor:
        states, shared = distinct(states)
        if shared is None:
            return self.policy.update.family.sample(self.prior(states), generator)
        return pick(self.prior(states).exp().cumsum(-1).float().index_select(0, shared), generator)
