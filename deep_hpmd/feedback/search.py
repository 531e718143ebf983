"""The leaf, the lookahead and the critic of linear feedback.

Their matrices hold only as many lags as the model and the policy read, which is often far fewer than all.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.feedback.loops import Layout
from deep_hpmd.feedback.policy import LinearPolicy
from deep_hpmd.feedback.quadratic import evaluate, greedy, look_ahead
from deep_hpmd.feedback.trial import Trial
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Estimate, Theta


class QuadraticLeaf:
    """The cost is the squared errors, scaled to the reward at their usual size, and a price on squared moves.

    Cheaper moves always look better in one model. So the price is that whose law does best in the `trial`.
    """

    saved = ("price", "shown", "matrices")

    def __init__(self, trial: Trial, policy: LinearPolicy, gamma: float, h: int) -> None:
        self.trial, self.model, self.policy, self.gamma, self.h = trial, trial.model, policy, gamma, h
        self.price = 1.0  # at which the behaviour's own moves would cost as much as its errors
        self.shown = False  # whether the law at that price beats the behaviour
        self.matrices: list[Tensor] = []  # the transition, the cost and the value

    def prior(self, states: Tensor) -> Tensor:
        return self.policy(states, None)

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        return _form(self.matrices[-1], self.model.layout.read(states)[0])

    def q(self) -> Tensor:
        transition, cost, value = self.matrices
        return look_ahead(transition, cost, value, self.gamma, self.h)

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        model, settings, gains = self.model, self.model.settings, self.policy.gains
        layout = model.layout.reaching(gains, model.mean)
        transition = layout.transition(model.mean[: layout.actions + layout.width])
        steps = torch.arange(settings.prices).to(transition) - settings.prices // 2
        prices = (self.price * settings.spacing**steps).clamp(1e-6, 1e6)
        costs = self._costs(transition, prices)
        values = evaluate(transition, costs, gains[: layout.width], self.gamma)
        laws = greedy(look_ahead(transition, costs, values, self.gamma, self.h), layout.actions, len(gains))
        bounds, excess = self.trial(laws, self.policy.initial, generator)
        best = int((bounds.log() + 10 * excess).argmin())
        self.price, self.matrices = float(prices[best]), [transition, costs[best], values[best]]
        self.shown = model.excited and bool(bounds[best] < 1 - settings.least_gain and excess[best] <= 0)
        return {"feedback/price": self.price, "feedback/error_bound": float(bounds[best])}

    def _costs(self, transition: Tensor, prices: Tensor) -> Tensor:
        """[L, A + d, A + d]."""
        layout, errors, moves = self.model.layout, self.policy.initial["errors"], self.policy.initial["moves"]
        following, weights = (
            transition[:, : layout.count],
            layout.loops.weights * errors ** (layout.loops.power - 2),
        )
        moving = torch.zeros_like(transition[:, 0])
        moving[: layout.actions] = layout.loops.costs(errors) / moves.square() / layout.actions
        return (following * weights) @ following.T + prices[:, None, None] * moving.diag()


@dataclass
class QuadraticLookahead:
    leaf: QuadraticLeaf

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        return Estimate(_form(self.leaf.q(), self.leaf.model.layout.pairs(states, actions)), None)


@dataclass
class QuadraticCritic:
    """Its features, the products of a pair's entries, span Q_h. So the regression's answer is known."""

    layout: Layout
    leaf: QuadraticLeaf | None = None  # only training needs it

    saved = ()

    def fit(self, pairs: Pairs, targets: Tensor, generator: torch.Generator) -> Theta:
        assert self.leaf is not None
        return {"q": (q := self.leaf.q()), "shown": q.new_tensor(self.leaf.shown)}

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        rows = pairs.at.observations.repeat_interleave(pairs.actions.shape[1], 0)
        q = _form(theta["q"], self.layout.pairs(rows, pairs.actions.flatten(0, 1)))
        return q.view(pairs.weights.shape)


def _form(matrix: Tensor, x: Tensor) -> Tensor:
    return -((x[:, : len(matrix)] @ matrix) * x[:, : len(matrix)]).sum(-1)
