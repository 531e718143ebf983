"""The leaf, the lookahead and the critic of linear feedback, and the price that they put on moves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.feedback.loops import Layout
from deep_hpmd.feedback.model import ChangeModel
from deep_hpmd.feedback.playback import observed, play, stretches
from deep_hpmd.feedback.policy import LinearPolicy
from deep_hpmd.feedback.quadratic import evaluate, greedy, look_ahead
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Estimate, Theta


@dataclass
class QuadraticLeaf:
    """The cost is the squared errors, scaled to the reward at their usual size, and a price on squared moves.

    Cheaper moves always look better in the model. So the price is the one whose law does best in all the
    models that the data allows, within the given behaviour's travel, and is not much worse than that
    behaviour if the plant's gain or dead time changes, nor at low or high actions.
    """

    model: ChangeModel
    policy: LinearPolicy
    replay: Replay
    gamma: float
    h: int
    move_penalty: Tensor | None  # [A], for a half-range. It takes the place of the bound on travel.
    price: float = 1.0  # relative to the behaviour's own errors over its moves
    shown: bool = False  # whether the law at that price beats the behaviour
    cost: Tensor | None = None
    value: Tensor | None = None

    saved = ("price", "shown", "cost", "value")

    def prior(self, states: Tensor) -> Tensor:
        return self.policy(states, None)

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        return _form(self.value, self.model.layout.read(states)[0])

    def q(self) -> Tensor:
        assert self.cost is not None and self.value is not None
        return look_ahead(
            self.model.layout.transition(self.model.mean), self.cost, self.value, self.gamma, self.h
        )

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        layout, settings = self.model.layout, self.model.settings
        transition = layout.transition(self.model.mean)
        steps = torch.arange(settings.prices).to(transition) - settings.prices // 2
        prices = self.price * settings.spacing**steps
        costs = self._costs(transition, prices)
        values = evaluate(transition, costs, self.policy.gains, self.gamma)
        laws = greedy(look_ahead(transition, costs, values, self.gamma, self.h), layout.actions)
        bounds, excess = self._tried(laws, generator)
        best = int((bounds.log() + 10 * excess).argmin())
        self.price, self.cost, self.value = (
            min(max(float(prices[best]), 1e-6), 1e6),
            costs[best],
            values[best],
        )
        self.shown = bool(bounds[best] < 1 - settings.least_gain and excess[best] <= 0)
        return {"feedback/price": self.price, "feedback/error_bound": float(bounds[best])}

    def _costs(self, transition: Tensor, prices: Tensor) -> Tensor:
        """[L, A + d, A + d]."""
        layout, initial = self.model.layout, self.policy.initial
        following = transition[:, : layout.count]
        weights = layout.loops.weights * initial["errors"] ** (layout.loops.power - 2)
        moves = torch.zeros_like(transition[:, 0])
        moves[: layout.actions] = (
            weights @ initial["errors"].square() / initial["moves"].square() / layout.actions
        )
        return (following * weights) @ following.T + prices[:, None, None] * moves.diag()

    def _tried(self, laws: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """For each law [L]: a bound on its cost over the behaviour's, and how far it breaks a condition."""
        model, layout, settings = self.model, self.model.layout, self.model.settings
        newest = self.replay.newest(settings.most_steps)
        rows, inside = stretches(self.replay, newest, settings.stretch, settings.stretches, generator)
        real, drawn = observed(layout, self.replay, rows), model.posterior.draws(settings.draws, generator)
        changed = _changed(layout, model.mean, settings.gain_margin)
        explaining = torch.cat([model.mean.expand(len(changed), -1, -1), model.local, drawn])
        changed = torch.cat([changed, model.local])
        upsets = real.changes - real.pairs @ explaining[:, None]
        laws = torch.cat([self.policy.initial["law"][None], laws])
        costs, travel = (
            x.sum(2) for x in play(layout, laws, torch.cat([changed, drawn]), upsets, real, inside)
        )
        costs = costs if self.move_penalty is None else costs + travel @ self.move_penalty
        ratios = ((costs[:, 1:] + 1e-300) / (costs[:, :1] + 1e-300)).clamp(1e-6, 1e6)
        possible = ratios[len(changed) :]
        excess = (ratios[1 : len(changed)].amax(0) / settings.harm).log().relu()
        if self.move_penalty is None:
            excess += (
                (travel[0, 1:].sum(-1) / (self.policy.initial["travel"] * travel[0, 0].sum() + 1e-300))
                .log()
                .relu()
            )
        return possible.mean(0) + 2 * possible.std(0), excess


def _changed(layout: Layout, weights: Tensor, margin: float) -> Tensor:
    """The model [A + d, Q] as it is, with more gain, with less, and with one more step of dead time."""
    moves = layout.entries(True, False, False)
    changed = weights.repeat(4, 1, 1)
    changed[1, moves], changed[2, moves] = weights[moves] * margin, weights[moves] / margin
    changed[3, moves] = torch.cat([0 * weights[: layout.actions], weights[moves][: -layout.actions]])
    changed[3, -layout.actions :] += weights[-layout.actions :]
    return changed


@dataclass
class QuadraticLookahead:
    leaf: QuadraticLeaf

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        return Estimate(
            _form(self.leaf.q(), self.leaf.model.layout.pairs(states, actions)), None, depth=self.leaf.h
        )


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
        return _form(theta["q"], self.layout.pairs(rows, pairs.actions.flatten(0, 1))).view(
            pairs.weights.shape
        )


def _form(matrix: Tensor | None, x: Tensor) -> Tensor:
    assert matrix is not None
    return -((x @ matrix) * x).sum(-1)
