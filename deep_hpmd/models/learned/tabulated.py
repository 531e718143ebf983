"""The learned model of a finite MDP, written out as a table so that it can be solved exactly."""

import torch
from torch import Tensor

from deep_hpmd.models.learned.unknown import WithUnknown
from deep_hpmd.models.learned.world import WorldModel
from deep_hpmd.samplers.base import States


class Tabulated:
    """The expectations of a `FiniteMDP`. `at` holds all its states, in order, and their true masks."""

    def __init__(self, world: WorldModel, model: WithUnknown, at: States) -> None:
        self.n_states, self.n_actions, self._legal = len(at.states), world.spec.actions, at.legal
        states = world.encode(at.observations, at.legal).repeat_interleave(self.n_actions, 0)
        actions = torch.arange(self.n_actions, device=states.device).repeat(self.n_states)
        forecast = world.forecast(states, actions)
        rewards, going_on = model._paid(forecast)
        self._r = rewards.double().view(self.n_states, -1)
        self._P = (going_on[:, None] * forecast.categories.softmax(-1)).double().view(*self._r.shape, -1)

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
