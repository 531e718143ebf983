"""`leaf=network`: the value head, fitted to long rollouts in the model, and the prior that plays them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.deep.nn.networks import draw
from deep_hpmd.deep.value.prediction import Prediction
from deep_hpmd.deep.value.settings import NetworkLeafSettings
from deep_hpmd.hpmd.pairs import Pairs, Source, States
from deep_hpmd.hpmd.protocols import Model, Policy


@dataclass
class NetworkLeaf:
    """The head estimates V^pi_k, not V*, so that h = 1 is PMD.

    `decode` gives the observations of imagined states, if they have any. The prior then imitates pi_k where
    it has to play, and otherwise only at real states.
    """

    model: Model
    prediction: Prediction
    policy: Policy
    source: Source
    decode: Callable[[Tensor], Tensor] | None
    gamma: float
    horizon: int
    settings: NetworkLeafSettings
    bounds: tuple[float, float] | None = None  # of all values, from the rewards that rollouts have met

    saved = ("prediction", "bounds")

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """Far from the data the head may say anything, and bootstrapping would feed on it."""
        values = self.prediction.value(states)
        return values if self.bounds is None else values.clamp(*self.bounds)

    def prior(self, states: Tensor) -> Tensor:
        return self.prediction.prior(states, self.model.legal(states))

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        for _ in range(self.settings.catch_up if self.policy.iteration and self.bounds is None else 1):
            metrics = self._fit(self.source(self.settings.states, generator), generator)
        return metrics

    def _fit(self, at: States, generator: torch.Generator) -> dict[str, float]:
        prediction, trainer = self.prediction, self.prediction.trainer
        updates, batch = self.settings.updates, self.settings.states
        prediction.observe(at.observations)
        states, targets, weights = self._targets(at.states, generator)
        value, drawn = targets[: len(at.states)].mean(), draw(weights, updates, batch, generator)
        states, targets = (x.index_select(0, drawn.flatten()) for x in (states, targets))
        wanted = prediction.rescale(states, targets)
        if self.decode:
            imagined = states[: self.settings.imitated * batch]
            at = States(imagined, self.decode(imagined), self.model.legal(imagined))
        pi = self.policy(at.observations, at.legal).float()
        shown = torch.randint(len(pi), (updates, batch // 2 + 1), generator=generator, device=pi.device)
        with torch.enable_grad():
            for inputs, goals, rows in zip(states.split(batch), wanted.split(batch), shown, strict=True):
                value_loss = functional.mse_loss(prediction.scaled_value(inputs, trainer.weights), goals)
                legal = None if at.legal is None else at.legal[rows]
                prior = prediction.prior(at.states.index_select(0, rows), legal, trainer.weights)
                prior_loss = prediction.family.divergence(pi.index_select(0, rows), prior).mean()
                trainer.step(value_loss + prior_loss)
        metrics = {"value_loss": value_loss, "prior_loss": prior_loss, "value": value}
        return {f"leaf/{name}": value.item() for name, value in metrics.items()}

    @torch.inference_mode()
    def _rollouts(self, states: Tensor, generator: torch.Generator) -> list[Tensor]:
        """The states [H + 1, B, ...] that the prior visits, and the rewards and discounts [H, B] between."""
        visited, steps = [states], []
        for _ in range(self.horizon):
            actions = self.prediction.family.sample(self.prior(visited[-1]), generator)
            following, *paid = self.model.step(visited[-1], actions, generator)
            visited.append(following)
            steps.append(paid)
        return [torch.stack(visited), *map(torch.stack, zip(*steps, strict=True))]

    def _targets(self, starts: Tensor, generator: torch.Generator) -> list[Tensor]:
        """The states [H * B, ...] of the rollouts, their lambda-returns and their weights."""
        states, rewards, discounts = self._rollouts(starts, generator)
        reach = torch.cat([torch.ones_like(discounts[:1]), discounts[:-1]]).cumprod(0)
        trace = max(1 - 1.2 / self.horizon, 0) if self.settings.trace is None else self.settings.trace
        carried = self.gamma * discounts
        # A value is a weighted mean of what each later step would be worth if it repeated for ever.
        met = [float(x) for x in (rewards / (1 - carried))[reach > 0.01].aminmax()] + [*(self.bounds or ())]
        self.bounds = min(met), max(met)
        values = torch.stack([self(part, generator) for part in states[1:]]).to(rewards)
        returns, following = torch.addcmul(rewards, carried, values, value=1 - trace), values[-1]
        for sums, shares in reversed(list(zip(returns, trace * carried, strict=True))):
            following = sums.addcmul_(shares, following)
        # Imagined states are fitted too, as both the search and these returns ask about such states.
        # Each rollout weighs the same, or those that end soon would be drowned, and they matter most.
        return [x.flatten(0, 1) for x in (states[:-1], returns, reach / reach.sum(0))]
