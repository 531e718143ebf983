"""`critic=neural`: a value and an advantage, normalised apart: Q is large and its differences small."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from deep_hpmd.critics.base import Theta, mixed, stacked
from deep_hpmd.networks import ObservationNetwork, Trainer, draw
from deep_hpmd.samplers.base import Pairs
from deep_hpmd.scaling import Inputs, reciprocal
from deep_hpmd.spec import Spec


class NeuralCritic:
    """Q = shift + scale * value(s) + spread * advantage(s, a), where theta's `units` are those three.

    For continuous actions the advantage is b(s) a - p(s) a^2 / 2 with p >= 0. Outputs are clipped to theta's
    `limit`, the largest on the pairs, so that `span` holds at every observation and extrapolation stays tame.
    """

    saved = ("inputs", "trainer")

    def __init__(
        self, spec: Spec, width: int, updates: int, batch: int, rate: float, generator: torch.Generator
    ) -> None:
        self.spec, self.updates, self.batch = spec, updates, batch
        self.inputs = Inputs(spec, generator.device, forget=0.05)
        outputs = 1 + spec.actions * (2 if spec.continuous else 1)
        self.network = ObservationNetwork("critic", self.inputs, [width, width, outputs], last=0.1)
        self.trainer = Trainer("critic", self.network.initial(generator), rate)

    def features(self, observations: Tensor) -> Tensor:
        """The last hidden layer and a constant [B, width + 1], in which Q is linear."""
        scaling = self.inputs.update(observations)
        hidden = self.network.hidden(self.trainer.weights, *self.network.prepare(observations, scaling))
        return torch.cat([hidden, hidden.new_ones(len(hidden), 1)], -1)

    def fit(self, pairs: Pairs, targets: Tensor, generator: torch.Generator) -> Theta:
        values = pairs.mean(targets)
        shift = (pairs.weights * targets).sum() / pairs.weights.sum()
        units = torch.stack([shift, pairs.rms(targets - shift), pairs.rms(targets - values)])
        wanted_values = ((values[:, 0] - shift) * reciprocal(units[1])).float()
        wanted = ((targets - values) * reciprocal(units[2])).float()
        shares = (pairs.weights / pairs.weights.sum(-1, keepdim=True)).float()
        ratio = float(units[2] * reciprocal(units[1]))
        scaling = self.inputs.update(pairs.at.observations)
        prepared = self.network.prepare(pairs.at.observations, scaling)
        with torch.enable_grad():
            for rows in draw(pairs.weights.sum(-1), self.updates, self.batch, generator):
                outputs = self.network.forward(self.trainer.weights, *(x[rows] for x in prepared))
                share, advantages = shares[rows], self._at(self._heads(outputs), pairs.actions[rows])
                level = (share * advantages).sum(-1, keepdim=True)
                errors = (share * (advantages - level - wanted[rows]).square()).sum(-1)
                value_errors = (outputs[:, 0] + ratio * level[:, 0] - wanted_values[rows]).square()
                self.trainer.step((errors + 0.25 * value_errors).mean())
        limit = self._heads(self.network.forward(self.trainer.weights, *prepared)).abs().max()
        span = units[2] * limit * (2.5 * self.spec.actions if self.spec.continuous else 2)
        return self.trainer.frozen() | {"scaling": scaling, "units": units, "limit": limit, "span": span}

    def _heads(self, outputs: Tensor) -> Tensor:
        """Advantages [..., A], or (b, p) [..., 2n], from the network's outputs."""
        if not self.spec.continuous:
            return outputs[..., 1:] - outputs[..., 1:].mean(-1, keepdim=True)
        slope, curvature = outputs[..., 1:].chunk(2, -1)
        return torch.cat([slope, torch.nn.functional.softplus(curvature)], -1)

    def _at(self, heads: Tensor, actions: Tensor) -> Tensor:
        """Advantages [B, K] of the pairs' actions."""
        if not self.spec.continuous:
            return heads
        return (torch.cat([actions, -actions.square() / 2], -1) * heads[:, None]).sum(-1)

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        outputs, (shift, scale, spread) = self.network(theta, pairs.at.observations), theta["units"]
        advantages = self._at(self._heads(outputs).clamp(-theta["limit"], theta["limit"]), pairs.actions)
        return shift + scale * outputs[:, :1].double() + spread * advantages.double()

    def scores(self, thetas: Sequence[Theta], mix: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        theta = stacked(thetas)
        limit, spread = theta["limit"][:, None, None], theta["units"][:, 2, None, None]
        return lambda x: mixed(spread * self._heads(self.network(theta, x)).clamp(-limit, limit), mix)
