"""What the unknown is worth to each policy, and the chance that a step of uncertainty u leads there.

The explorer
    The chance is u^2. The worth is 30 standard deviations of the reward more at every step, times
    `model.curiosity`.
The returned policy
    The chance is f (u^4 + r u), times `model.caution`. The worth is the 3% quantile of the values. After n
    steps of the run's own, and with the model's error e, f = min(5 sqrt(e), 1) / (1 + (n / 1000)^2).
    Usually r is 0.
With given steps
    Those cannot correct the model where the policy goes. So f leaves out e, and r grows with e.
Where every step pays the same until an episode ends
    All safe states look alike, and a policy drifts until it falls. So the unknown counts as an end, f is 1
    and r is 0.1. Without that, some seeds of CartPole fall again after they have learned it, and
    InvertedPendulum takes longer.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.data.settings import DiscountSettings
from deep_hpmd.deep.uncertainty.penalised import PenalisedModel
from deep_hpmd.deep.uncertainty.settings import PessimismSettings

Draw = Callable[[int, torch.Generator], Tensor]  # about that many latent states from replay


@dataclass
class UnknownValueEstimator:
    """Sets the worth of a model's unknown from the returned policy's `value` at replayed states."""

    model: PenalisedModel
    replay: Replay
    states: Draw
    value: Callable[[Tensor, torch.Generator], Tensor]
    settings: PessimismSettings
    discount: DiscountSettings | None  # if gamma is to follow the lengths of real episodes
    given: int = 0  # steps of replay that the run did not take, and so could not try its policy on
    bonus: float = 0.0  # an explorer's reward at each step of the unknown, in spreads of the rewards seen

    saved = ("model",)

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        gamma = self.discount.for_limit(self.replay.time_limit) if self.discount else self.model.gamma
        self.model.gamma_ratio = gamma / self.model.gamma
        values = self.value(self.states(self.settings.states, generator), generator)
        if self.model.curious:
            self._seek(values)
        else:
            self._avoid(values)
        return {"policy/gamma": gamma} if self.discount else {}

    def _seek(self, values: Tensor) -> None:
        model, rewards = self.model, self.replay.steps.reward[: self.replay.size]
        spread = float(rewards.std(correction=0)) or 0.1 * abs(float(rewards[0])) or 1.0
        model.unknown_value = float(values.mean()) + self.bonus * spread / (1 - model.discount)

    def _avoid(self, values: Tensor) -> None:
        model, world = self.model, self.model.world
        if self.settings.survival_risk and only_survival_pays(self.replay):
            model.unknown_value, model.linear_risk, model.penalty_decay = (
                0.0,
                self.settings.survival_risk,
                1.0,
            )
            return
        model.unknown_value = float(values.quantile(self.settings.quantile))
        own = self.replay.real - self.given
        model.penalty_decay = 1 / (1 + (own / self.settings.halved_at) ** 2)
        if world.trust.steps and not self.given:  # it has predicted where the policy went, or it has not
            model.penalty_decay *= min(world.trust.miss / self.settings.full_at, 1)
        # Many logged steps make every uncertainty small, while a search in many dimensions still finds the
        # model's errors. So a step is judged against a usual one.
        distrust = min(self.settings.distrust * world.trust.error, self.settings.most_distrust) * bool(
            self.given
        )
        model.linear_risk = model.penalty_decay * distrust / (world.usual_uncertainty or 1)


def only_survival_pays(replay: Replay) -> bool:
    """Whether episodes end, and every step before that has paid the same positive reward."""
    paid = replay.steps.reward[: replay.size][~replay.steps.terminated[: replay.size]]
    return replay.has_ends and bool(len(paid)) and bool(0 < paid.min() == paid.max())
