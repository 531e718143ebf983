"""`h=auto`: look ahead as far as the learned model can be trusted, and weigh what is found by that trust."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.deep.model.trust import Trust
from deep_hpmd.deep.search.settings import DepthSettings
from deep_hpmd.deep.value.real import RealValue
from deep_hpmd.hpmd.protocols import Estimate, Lookahead


@dataclass
class AutoDepth:
    """The target is w Q_h + (1 - w) Q, where w follows the trust in h steps, and Q is from real ones."""

    searches: dict[int, Lookahead]  # for each depth
    trust: Trust
    real: RealValue | None
    settings: DepthSettings

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        trusted = (h for h in self.searches if self.trust(h) >= self.settings.trusted)
        h = max(trusted, default=self.settings.shallowest)
        found = self.searches[h](states, actions, generator)._replace(depth=h)
        # Q is fitted only while it has a weight in the value, and counts here no more than there.
        share = 1 - self.settings.real_share * (1 - max(self.trust(h), self.trust.reliance))
        share = share if self.settings.share is None else self.settings.share
        if self.real is None or share == 1:
            return found
        with torch.set_grad_enabled(found.slopes is not None):
            actions = actions.clone().requires_grad_(found.slopes is not None)
            q = self.real.q(states, actions)
            if found.slopes is not None:
                slopes = torch.autograd.grad(q.sum(), actions)[0][:, -found.slopes.shape[1] :]
                found = found._replace(slopes=slopes.lerp(found.slopes, share))
        return found._replace(deep=q.detach().to(found.deep).lerp(found.deep, share))
