"""`leaf=fitted`: the variant of Appendix C.2, which fits Q^pi_k on the design and uses it at the leaves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.critics.linear import LinearCritic
from deep_hpmd.leaves.rollouts import RolloutLeaf
from deep_hpmd.samplers.base import Pairs


@dataclass
class FittedLeaf(RolloutLeaf):
    critic: LinearCritic

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        targets = pairs.table(self.mean_returns(*pairs.listed(), generator))
        theta = self.critic.fit(pairs, targets, generator)
        self.q = self.critic.scores([theta])
        return {"leaf/value_error": float(pairs.rms(self.critic.predict(theta, pairs) - targets))}

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """V(s) = sum over a of pi_k(a|s) psi(s, a) . theta."""
        return (self.prior(states).exp() * self.q(self.model.observe(states))[0]).sum(-1)
