"""`critic=neural`: a value and an advantage, normalised apart: Q is large and its differences small."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.spec import Spec
from deep_hpmd.deep.nn.networks import ObservationNetwork, Weights, draw
from deep_hpmd.deep.nn.scaling import Inputs, reciprocal
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.deep.policy.settings import NeuralCriticSettings
from deep_hpmd.hpmd.critics.theta import stacked
from deep_hpmd.hpmd.factored import Factored
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Theta


class NeuralCritic:
    """Q = shift + scale * value(s) + spread * advantage(s, a), where theta's `units` are those three.

    Outputs are clipped to theta's `limit`, the largest on the pairs, so that `span` holds at every
    observation and extrapolation stays tame.

    For continuous actions the advantage is b(s) a - p(s) a^2 / 2, with p above `curvature`. A few nearby
    actions say little about p, and near 0 the best action, b / p, would leap from bound to bound.
    Where the lookahead gives slopes, b - p a is fitted to those: n numbers for each pair in place of one.

    A factored action's advantage is the sum of one for each choice, and of such a quadratic that depends on
    them and has its top at 0. So a mirror step keeps the policy a product.

    With `per_state`, the advantage is size(s) * direction(s, a), and the policy steps along the direction.
    That is a step size for each state, and small advantages are then fitted as well as large ones.
    """

    saved = ("inputs", "trainer")

    def __init__(
        self, spec: Spec, per_state: bool, settings: NeuralCriticSettings, generator: torch.Generator
    ) -> None:
        self.spec, self.per_state, self.settings, width = spec, per_state, settings, settings.width
        self.inputs = Inputs(spec, generator.device, forget=0.05)
        self.options, self.numbers = spec.options, spec.numbers
        self.factored = Factored(spec.choices, self.numbers, 1.0) if spec.choices else None
        curvatures = self.numbers * (self.options or 1)
        self.sizes = [1 + per_state, self.options + curvatures] + [curvatures] * spec.continuous
        self.network = ObservationNetwork("critic", self.inputs, [width, width, sum(self.sizes)], last=0.1)
        # Gives a model's convolutions and their scaling. They are then read through, and theta holds a copy.
        self.borrow: Callable[[], tuple[Weights, Tensor]] | None = None
        self.trainer = Trainer("critic", self.network.initial(generator), settings, settings.updates / 3)

    def features(self, observations: Tensor) -> Tensor:
        """The last hidden layer and a constant [B, width + 1], in which Q is linear."""
        prepared, layers, _ = self._prepared(observations)
        hidden = layers(self.trainer.average, *prepared)
        return torch.cat([hidden, hidden.new_ones(len(hidden), 1)], -1)

    def start_from(self, theta: Theta) -> None:
        """Go on from a stored fit, with a new optimiser."""
        weights = {name: theta[name] for name in self.trainer.weights}
        self.trainer = Trainer("critic", weights, self.settings, self.trainer.memory)

    def fit(self, pairs: Pairs, targets: Tensor, generator: torch.Generator) -> Theta:
        units, goals = self._goals(pairs, targets)
        prepared, layers, fixed = self._prepared(pairs.at.observations)

        def forward(weights: Weights, *inputs: Tensor) -> Tensor:
            return self.network.mlp.head(weights, layers(weights, *inputs))

        with self.trainer.fitting():
            for rows in draw(pairs.weights.sum(-1), self.settings.updates, self.settings.batch, generator):
                outputs = forward(self.trainer.weights, *(x.index_select(0, rows) for x in prepared))
                self.trainer.step(self._loss(outputs, *(x.index_select(0, rows) for x in goals)))
        value, heads = self._heads(forward(self.trainer.average, *prepared))
        limit = heads.abs().max()
        span = units[2] * limit * (2.5 * self.spec.actions if self.spec.continuous else 2)
        theta = self.trainer.frozen() | fixed | {"units": units, "limit": limit, "span": span}
        return theta | ({"log_size_limit": value[:, 1].max()} if self.per_state else {})

    def _goals(self, pairs: Pairs, targets: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The `units` of targets [B, K], and in those units the arguments of `_loss` for each state."""
        values, spreads = pairs.mean(targets), pairs.spreads(targets)
        shift = (pairs.weights * targets).sum() / pairs.weights.sum()
        units = torch.stack([shift, pairs.rms(targets - shift), pairs.rms(spreads)])
        wanted = ((values - shift) * reciprocal(units[1])).float()
        gains = reciprocal(units[2]).expand_as(values)
        shares = (pairs.weights / pairs.weights.sum(-1, keepdim=True)).float()
        ratios = (units[2] * reciprocal(units[1])).float().expand_as(wanted)
        if self.per_state:
            spreads = (spreads * reciprocal(units[2])).float()
            sizes = (shares * spreads.square()).sum(-1, keepdim=True).sqrt() + self.settings.least_size
            sizes = sizes * (float(pairs.rms(spreads / sizes)) or 1)
            gains, wanted = gains / sizes, torch.cat([wanted, sizes.log()], -1)
            ratios = functional.pad(ratios * sizes, (0, 1))
        slopes = [] if pairs.slopes is None else [(pairs.slopes * gains[..., None]).float()]
        return units, [shares, pairs.actions, wanted, ratios, ((targets - values) * gains).float(), *slopes]

    def _loss(self, outputs: Tensor, *goals: Tensor) -> Tensor:
        """The advantage's level is free, so it is taken out, and the value makes up for it."""
        shares, actions, values, ratios, advantages, *slopes = goals
        value, heads = self._heads(outputs)
        found, errors = self._at(heads, actions), []
        level = (shares * found).sum(-1, keepdim=True)
        if self.options or not slopes:
            errors.append(functional.mse_loss(found - level, advantages, reduction="none"))
        if slopes:
            b, p, x = self._quadratic(heads, actions)
            errors.append(functional.mse_loss(b - p * x, slopes[0], reduction="none").mean(-1))
        value_loss = functional.mse_loss(value.addcmul(level, ratios), values)
        return value_loss.mul(0.25).add((shares * sum(errors[1:], errors[0])).sum(), alpha=1 / len(shares))

    def _prepared(self, observations: Tensor) -> tuple[tuple[Tensor, ...], Callable[..., Tensor], Weights]:
        """Inputs, the hidden layers that are fitted on them, and the entries of theta that made them."""
        scaling = self.inputs.update(observations)
        if self.borrow is None:
            return self.network.prepare(observations, scaling), self.network.hidden, {"scaling": scaling}
        convolutions, theirs = self.borrow()
        scaling[:, -self.inputs.channels :] = theirs[:, -self.inputs.channels :]
        borrowed = {self.network.name + key: x.clone() for key, x in convolutions.items()}
        seen = self.network.seen(borrowed, *self.network.prepare(observations, scaling))
        return (seen,), self.network.mlp.hidden, borrowed | {"scaling": scaling}

    def _heads(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The value and any log size [..., 1 or 2], and advantages [..., A] or (b, p) [..., 2n]."""
        value, *heads = outputs.split_with_sizes(self.sizes, -1)
        if not self.spec.continuous:
            return value, heads[0] - heads[0].mean(-1, keepdim=True)
        return value, torch.cat([heads[0], functional.softplus(heads[1]) + self.settings.curvature], -1)

    def _at(self, heads: Tensor, actions: Tensor) -> Tensor:
        """Advantages [B, K] of the pairs' actions. Of a factored one, those of its choices."""
        if not self.spec.continuous:
            return heads
        if self.factored:
            return (actions[..., : self.options] * heads[:, None, : self.options]).sum(-1)
        return (torch.cat([actions, -actions.square() / 2], -1) * heads[:, None]).sum(-1)

    def _quadratic(self, heads: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        """b, p and the continuous part of each of the pairs' actions, which broadcast to [B, K, n]."""
        if not self.factored:
            return *heads[:, None].chunk(2, -1), actions
        hot, numbers = actions.split([self.options, self.numbers], -1)
        return *self.factored.given(heads, hot).chunk(2, -1), numbers

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        (value, heads), units = self._heads(self.network(theta, pairs.at.observations)), theta["units"]
        advantages = self._at(heads := heads.clamp(-theta["limit"], theta["limit"]), pairs.actions)
        if self.factored and self.numbers:
            b, p, x = self._quadratic(heads, pairs.actions)
            best = (b / p).clamp(-1, 1)
            advantages = advantages + ((x - best) * (b - p * (x + best) / 2)).sum(-1)
        if self.per_state:
            advantages = advantages * value[:, 1:].clamp(max=theta["log_size_limit"]).exp()
        return units[0] + units[1] * value[:, :1].double() + units[2] * advantages.double()

    def scores(self, thetas: Sequence[Theta], mix: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        theta = stacked(thetas)
        high, spreads = theta["limit"][:, None, None], theta["units"][:, 2]
        low, factors = -high, (spreads if mix is None else mix * spreads)[:, None, None]

        def scores(observations: Tensor) -> Tensor:
            each = factors * self._heads(self.network(theta, observations))[1].clamp(low, high)
            return each if mix is None else each.sum(0, keepdim=True)

        return scores
