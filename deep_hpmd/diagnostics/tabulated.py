"""The learned model of a finite MDP, written out as a table so that it can be solved exactly."""

import torch
from torch import Tensor

from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.hpmd.protocols import Model


class Tabulated:
    """The expectations of a `FiniteMDP`, from all its observations [S, 1] and their true masks [S, A].

    `model` is `world` as the policy plans in it, whose rewards and discounts include its caution.
    """

    def __init__(self, world: WorldModel, model: Model, observations: Tensor, legal: Tensor | None) -> None:
        self.n_states, self.n_actions, self._legal = len(observations), world.spec.actions, legal
        states = world.encode(observations, legal).repeat_interleave(self.n_actions, 0)
        actions = torch.arange(self.n_actions, device=states.device).repeat(self.n_states)
        # Only the next state is drawn, and its whole distribution is taken instead.
        _, rewards, going_on = model.step(states, actions, torch.Generator(states.device))
        chances = going_on[:, None] * world.forecast(states, actions).categories.softmax(-1)
        self._r = rewards.double().view(self.n_states, -1)
        self._P = chances.double().view(*self._r.shape, -1)

    def legal(self, states: Tensor) -> Tensor | None:
        return None if self._legal is None else self._legal[states]

    def backup(self, values: Tensor, gamma: float) -> Tensor:
        """r + gamma P V [S, A] from V [S]."""
        return self._r + gamma * (self._P @ values)

    def evaluate(self, policy: Tensor, gamma: float) -> Tensor:
        """V^pi [S] from probabilities [S, A]."""
        system = -gamma * (policy[:, None] @ self._P)[:, 0]
        system.diagonal().add_(1)
        return torch.linalg.solve(system, (policy * self._r).sum(-1))
