"""The learned model, paying the rewards of a known function."""

from collections.abc import Callable

import torch
from torch import Tensor

from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.uncertainty.penalised import PenalisedModel
from deep_hpmd.hpmd.protocols import Outcomes, Transition


class WithReward(PenalisedModel):
    """`reward` takes observations [B, D], actions and next observations, and has no gradient.

    So it corrects the value of the reward head, which is fitted to the same function and supplies the slope.
    """

    def __init__(
        self,
        world: WorldModel,
        gamma: float,
        caution: float,
        power: int,
        reward: Callable[[Tensor, Tensor, Tensor], Tensor],
    ) -> None:
        super().__init__(world, gamma, caution, power, curious=False)
        self.reward = reward

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        step = super().step(states, actions, generator)
        correction = self._corrections(states, actions, step.states[:, None])[:, 0]
        return step._replace(rewards=step.rewards + correction)

    def outcomes(self, states: Tensor, actions: Tensor, samples: int, generator: torch.Generator) -> Outcomes:
        found = super().outcomes(states, actions, samples, generator)
        shares = found.chances.detach() + 1e-30
        correction = (shares * self._corrections(states, actions, found.states)).sum(-1) / shares.sum(-1)
        return found._replace(rewards=found.rewards + correction)

    @torch.no_grad()
    def _corrections(self, states: Tensor, actions: Tensor, following: Tensor) -> Tensor:
        """[B, C], for the next states [B, C, L]."""
        world, count = self.world, following.shape[1]
        before, taken = (x.repeat_interleave(count, 0) for x in (world.decode(states), actions))
        known = self.reward(before, taken, world.decode(following.flatten(0, 1))).view(-1, count)
        return known.float() - world.reward_head.mean(world.forecast(states, actions).reward)[0][:, None]
