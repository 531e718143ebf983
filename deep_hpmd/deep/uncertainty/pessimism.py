"""What the unknown is worth to each policy."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.data.discount import discount
from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.uncertainty.penalised import PenalisedModel

PESSIMISM_QUANTILE = (
    0.03  # the quantile of values that caution expects. The least would feed on itself, without bound.
)
SURVIVAL_RISK = 0.1  # times the uncertainty: the chance of an end, where only survival pays
# Real steps. Caution has to fade, or a lander would hover for ever, and never meet the ground.
HALVED_AT = 1000
# On the logs of a large task, the chance of the unknown at a usual step: by the model's error, and at most.
DISTRUST, MOST_DISTRUST = 3.5, 0.08
BONUS_SCALE = (
    30  # the reward that curiosity expects at each step of the unknown, in spreads of the rewards seen
)
_STATES = 128  # that are probed

Draw = Callable[[int, torch.Generator], Tensor]  # about that many latent states from replay


@dataclass
class UnknownValueEstimator:
    """Sets the worth of a model's unknown from the returned policy's `value` at replayed states."""

    model: PenalisedModel
    replay: Replay
    states: Draw
    value: Callable[[Tensor, torch.Generator], Tensor]
    finds_gamma: bool
    given: int = 0  # steps of replay that the run did not take, and so could not try its policy on
    large: bool = False
    curiosity: float = 0.0

    saved = ("model",)

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        gamma = discount(self.replay.time_limit) if self.finds_gamma else self.model.gamma
        self.model.gamma_ratio = gamma / self.model.gamma
        values = self.value(self.states(2 * _STATES, generator), generator)
        if self.model.curious:
            self._seek(values)
        else:
            self._avoid(values)
        return {"policy/gamma": gamma} if self.finds_gamma else {}

    def _seek(self, values: Tensor) -> None:
        model, rewards = self.model, self.replay.rewards[: self.replay.size]
        spread = float(rewards.std(correction=0)) or 0.1 * abs(float(rewards[0])) or 1.0
        model.worth = float(values.mean()) + self.curiosity * BONUS_SCALE * spread / (1 - model.discount)

    def _avoid(self, values: Tensor) -> None:
        model, world = self.model, self.model.world
        if only_survival_pays(self.replay):
            # All safe states are worth the same, and a policy would drift among them until it fell.
            model.worth, model.linear_risk, model.fading = 0.0, SURVIVAL_RISK, 1.0
            return
        model.worth = float(values.quantile(PESSIMISM_QUANTILE))
        model.fading = 1 / (1 + ((self.replay.added - self.given) / HALVED_AT) ** 2)
        # Many logged steps make every uncertainty small, while a search in many dimensions still finds the
        # model's errors. So a step is judged against a usual one.
        distrust = min(DISTRUST * world.error, MOST_DISTRUST) if self.given and self.large else 0.0
        model.linear_risk = model.fading * distrust / (world.usual_uncertainty or 1)


def only_survival_pays(replay: Replay) -> bool:
    """Whether episodes end, and every step before that has paid the same positive reward."""
    paid = replay.rewards[: replay.size][~replay.terminated[: replay.size]]
    return replay.has_ends and bool(len(paid)) and bool(0 < paid.min() == paid.max())
