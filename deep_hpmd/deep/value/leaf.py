"""`leaf=network`: the value head, fitted to rollouts in the model, and the prior that plays them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.deep.nn.networks import draw
from deep_hpmd.deep.uncertainty.penalised import PenalisedModel
from deep_hpmd.deep.value.prediction import Prediction
from deep_hpmd.deep.value.real import RealValue
from deep_hpmd.deep.value.settings import NetworkLeafSettings
from deep_hpmd.hpmd.pairs import Pairs, Source, States
from deep_hpmd.hpmd.protocols import Model, Policy

_VALUED = 2**16  # numbers in the states that are valued at once, which then stay in the cache


@dataclass
class NetworkLeaf:
    """It estimates V^pi_k, not V*, so that h = 1 is PMD: by the head and by `real`, weighed by `reliance`.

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
    bounds: tuple[float, float] | None = None  # of all values, from the rewards that were met
    real: RealValue | None = None  # without it, imagined steps are relied on wholly

    saved = ("prediction", "real", "bounds")

    @property
    def reliance(self) -> float:
        return self.real.world.trust.reliance if self.real else 1.0

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        return self._value(states, None)

    def prior(self, states: Tensor) -> Tensor:
        return self.prediction.prior(states, self.model.legal(states))

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        metrics = self._checked(self.real) if self.real and self.bounds else {}
        for _ in range(self.settings.catch_up if self.policy.iteration and self.bounds is None else 1):
            if self.real and (self.reliance < 1 or self.real.least_effort):
                metrics |= self._fit_real(self.real, generator)
            metrics |= self._fit(generator)
        return metrics

    def _value(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        """Far from the data a network may say anything, and bootstrapping would feed on it."""
        if self.real is None or self.reliance == 1:
            values = self.prediction.value(states)
        else:
            values = self.real.value(states, self.prior(states), generator)
            values = values.lerp(self.prediction.value(states), self.reliance) if self.reliance else values
        return values if self.bounds is None else values.clamp(*self.bounds)

    def _checked(self, real: RealValue) -> dict[str, float]:
        """The value against the real returns from recent states. Above 0, it promises too much."""
        replay, settings, value = real.replay, real.settings, partial(self._value, generator=None)
        rows = replay.newest(settings.checked + settings.checked_steps)[: settings.checked]
        values = value(real.world.encode(*replay.at(rows)[1:]))
        errors = values - real.returns(rows, settings.checked_steps, value, self._real_gamma())
        return {
            "leaf/value": float(values.mean()),
            "leaf/value_bias": float(errors.mean()),
            "leaf/value_error": float(errors.abs().mean()),
        }

    def _fit_real(self, real: RealValue, generator: torch.Generator) -> dict[str, float]:
        gamma, replay = self._real_gamma(), real.replay
        rows = replay.newest(real.settings.priced if real.prices else replay.size)
        self._meet(real.paid(rows), gamma * (~replay.steps.terminated[rows]).double())
        effort = min(max(1.5 * (1 - self.reliance), real.least_effort), 1)
        return real.fit(partial(self._value, generator=generator), gamma, effort, generator)

    def _real_gamma(self) -> float:
        assert isinstance(self.model, PenalisedModel)
        return self.model.discount

    def _meet(self, rewards: Tensor, discounts: Tensor) -> None:
        """A value is a weighted mean of what each later step would be worth if it repeated for ever."""
        met = [float(x) for x in (rewards / (1 - discounts)).aminmax()] + [*(self.bounds or ())]
        self.bounds = min(met), max(met)

    def _fit(self, generator: torch.Generator) -> dict[str, float]:
        prediction, trainer, metrics = self.prediction, self.prediction.trainer, dict[str, Tensor]()
        updates, batch, imagines = self.settings.updates, self.settings.states, self.reliance > 0
        at = self.source(batch if imagines else self.settings.imitated * batch, generator)
        prediction.observe(at.observations)
        if imagines:
            states, targets, weights = self._targets(at.states, generator)
            drawn = draw(weights, updates, batch, generator)
            metrics |= {} if self.real else {"value": targets[: len(at.states)].mean()}
            states, targets = (x.index_select(0, drawn.flatten()) for x in (states, targets))
            valued = list(
                zip(states.split(batch), prediction.rescale(states, targets).split(batch), strict=True)
            )
            if self.decode:
                imagined = states[: self.settings.imitated * batch]
                at = States(imagined, self.decode(imagined), self.model.legal(imagined))
        pi = self.policy(at.observations, at.legal).float()
        shown = torch.randint(len(pi), (updates, batch // 2 + 1), generator=generator, device=pi.device)
        with trainer.fitting():
            for i, rows in enumerate(shown):
                legal = None if at.legal is None else at.legal[rows]
                prior = prediction.prior(at.states.index_select(0, rows), legal, trainer.weights)
                loss = metrics["prior_loss"] = prediction.family.divergence(
                    pi.index_select(0, rows), prior
                ).mean()
                if imagines:
                    inputs, goals = valued[i]
                    metrics["value_loss"] = functional.mse_loss(
                        prediction.scaled_value(inputs, trainer.weights), goals
                    )
                    loss = metrics["value_loss"] + loss
                trainer.step(loss)
        return {f"leaf/{name}": value.item() for name, value in metrics.items()}

    @torch.inference_mode()
    def _rollouts(self, states: Tensor, generator: torch.Generator) -> list[Tensor]:
        """The states [H + 1, B, ...] that the prior visits, and the rewards and discounts [H, B] between."""
        visited, steps = [states], []
        for _ in range(
            max(round(self.horizon * self.reliance**0.5), min(self.horizon, self.settings.shortest))
        ):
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
        self._meet(rewards[reach > 0.01], carried[reach > 0.01])
        parts = states[1:].flatten(0, 1).split(max(_VALUED // states[0, 0].numel(), len(starts)))
        values = torch.cat([self(part, generator) for part in parts]).view_as(rewards).to(rewards)
        returns, following = torch.addcmul(rewards, carried, values, value=1 - trace), values[-1]
        for sums, shares in reversed(list(zip(returns, trace * carried, strict=True))):
            following = sums.addcmul_(shares, following)
        # Imagined states are fitted too, as both the search and these returns ask about such states.
        # Each rollout weighs the same, or those that end soon would be drowned, and they matter most.
        return [x.flatten(0, 1) for x in (states[:-1], returns, reach / reach.sum(0))]
