"""`leaf=network`: the value head, fitted to long rollouts in the model, and the prior that plays them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.models.base import Model
from deep_hpmd.models.prediction import Prediction
from deep_hpmd.policies.base import Policy
from deep_hpmd.samplers.base import Pairs, Source

_STARTS = 4  # the first states of a rollout are fitted too, as the search asks about such states


@dataclass
class NetworkLeaf:
    """The head estimates V^pi_k, not V*, so that h = 1 is PMD."""

    model: Model
    prediction: Prediction
    policy: Policy
    source: Source
    gamma: float
    trace: float
    horizon: int
    states: int
    updates: int

    saved = ("prediction",)

    def __call__(self, states: Tensor, generator: torch.Generator) -> Tensor:
        return self.prediction.value(self.prediction(states))

    def prior(self, states: Tensor) -> Tensor:
        return self.prediction.prior(self.prediction(states), self.model.legal(states))

    def refresh(self, pairs: Pairs, generator: torch.Generator) -> dict[str, float]:
        at, prediction, family = (
            self.source(self.states, generator),
            self.prediction,
            self.policy.update.family,
        )
        prediction.observe(at.observations)
        pi = self.policy(at.observations, at.legal).float()
        states, targets, weights = self._rollouts(at.states, generator)
        wanted = prediction.rescale(targets)
        starts = torch.randint(len(states), (self.updates, len(pi)), generator=generator, device=pi.device)
        everyone = torch.arange(len(pi), device=pi.device)
        with torch.enable_grad():
            for steps in starts:
                # Only real states have an observation at which to ask pi_k.
                half = len(pi) // 2 or 1
                real = torch.randperm(len(pi), generator=generator, device=pi.device)[:half]
                outputs = prediction(torch.cat([at.states[real], states[steps, everyone]]))
                prior = prediction.prior(outputs[:half], None if at.legal is None else at.legal[real])
                prior_loss = family.divergence(pi[real], prior).mean()
                errors = (outputs[half:, 0] - wanted[steps, everyone]).square()
                value_loss = (weights[steps, everyone] * errors).mean()
                prediction.trainer.step(value_loss + prior_loss)
        return {
            "leaf/value_loss": value_loss.item(),
            "leaf/prior_loss": prior_loss.item(),
            "leaf/value": float(targets[0].mean()),
        }

    def _rollouts(self, states: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The first T states [T, B, ...] of rollouts, their lambda-returns and their chances of being reached."""
        steps, outputs = [], self.prediction(states)
        for _ in range(self.horizon):
            prior = self.prediction.prior(outputs, self.model.legal(states))
            following, rewards, discounts = self.model.step(
                states, self.policy.update.family.sample(prior, generator), generator
            )
            outputs = self.prediction(following)
            steps.append((states, rewards, discounts, self.prediction.value(outputs)))
            states = following
        returns = [steps[-1][3]]
        for _, rewards, discounts, values in reversed(steps):
            returns.append(rewards + self.gamma * discounts * values.lerp(returns[-1].to(values), self.trace))
        kept = steps[:_STARTS]
        survival = torch.stack([torch.ones_like(kept[0][2]), *(step[2] for step in kept[:-1])]).cumprod(0)
        targets = torch.stack(returns[: -len(kept) - 1 : -1])
        # What follows termination is no state at all, and must not move the scale of values.
        return (
            torch.stack([step[0] for step in kept]),
            targets.where(survival > 0.01, targets[:1]),
            survival.float() * (survival > 0.01),
        )
