"""The learned model as a policy plans in it: an uncertain step may lead into the unknown, and stay there.

For the policy that a run returns, the unknown is worth as little as a poor state (as in MOReL). For the
policy that explores, it is worth more than any (as in R-max).
"""

import torch
from torch import Tensor

from deep_hpmd.deep.limits.prices import Prices
from deep_hpmd.deep.model.world import Forecast, WorldModel
from deep_hpmd.hpmd.protocols import Model, Outcomes, Transition


class PenalisedModel(Model):
    """`unknown_value` is the value of the unknown. Whoever has the values of other states sets it.

    Its chance is `penalty_decay` u^power + `linear_risk` u, for the uncertainty u. Only the second term is
    felt inside the data. `gamma_ratio` corrects gamma in a run that learns later how long its episodes are.
    """

    saved = ("unknown_value", "gamma_ratio", "penalty_decay", "linear_risk")
    calls = 0

    def __init__(self, world: WorldModel, gamma: float, weight: float, power: int, curious: bool) -> None:
        self.world, self.gamma, self.weight, self.power, self.curious = world, gamma, weight, power, curious
        self.differentiable = world.differentiable
        self.unknown_value, self.gamma_ratio, self.penalty_decay, self.linear_risk = 0.0, 1.0, 1.0, 0.0
        self.prices: Prices | None = None

    @property
    def deterministic(self) -> bool:  # type: ignore[override]
        return self.world.deterministic

    @property
    def discount(self) -> float:
        return self.gamma * self.gamma_ratio

    def legal(self, states: Tensor) -> Tensor | None:
        return self.world.legal(states)

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        """For rollouts, which always draw: values then fall where success needs a more exact model."""
        forecast = self.world.forecast(states, actions)
        following = self.world.following(states, forecast, 1, generator)[0]
        return Transition(following[:, 0], *self._paid(states, forecast, following))

    def outcomes(self, states: Tensor, actions: Tensor, samples: int, generator: torch.Generator) -> Outcomes:
        """For searches, which follow the likeliest state while that explains the data."""
        forecast = self.world.forecast(states, actions)
        drawing = (1, None) if self.deterministic else (samples, generator)
        following, chances = self.world.following(states, forecast, *drawing)
        rewards, going_on = self._paid(states, forecast, following)
        return Outcomes(following, rewards, going_on[:, None] * chances)

    def _paid(self, states: Tensor, forecast: Forecast, following: Tensor) -> tuple[Tensor, Tensor]:
        """The reward, which includes the unknown's worth, and the chance of going on in what is known."""
        with torch.autocast(forecast.hidden.device.type, enabled=False):  # these need all their digits
            rewards, going_on = self.world.reward_head.mean(forecast.reward)
            if self.prices:
                rewards = rewards - self.prices.imagined(states, forecast, following)
            if not self.weight:
                return rewards, going_on * self.gamma_ratio
            uncertainty = self.world.uncertainty(forecast)
            unknown = (self.penalty_decay * uncertainty**self.power).add(uncertainty, alpha=self.linear_risk)
            unknown = (self.weight * unknown).clamp(max=1)
        # Curiosity doubts a predicted end too. Caution must not hope to escape one.
        entered = unknown if self.curious else unknown * going_on
        rewards = rewards.add(entered, alpha=self.discount * self.unknown_value)
        return rewards, going_on * (1 - unknown) * self.gamma_ratio
