"""`leaf=network`: the value head, fitted to long rollouts in the model, and the prior that plays them."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.models.base import Model
from deep_hpmd.models.prediction import Prediction
from deep_hpmd.networks import draw
from deep_hpmd.policies.base import Policy
from deep_hpmd.samplers.base import Pairs, Source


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
        prediction, at = self.prediction, self.source(self.states, generator)
        prediction.observe(at.observations)
        # Only real states have an observation at which to ask pi_k.
        pi = self.policy(at.observations, at.legal).float()
        states, targets, weights = self._targets(*self._rollouts(at.states, generator))
        wanted, half = prediction.rescale(states, targets), len(pi) // 2 + 1
        real = torch.randint(len(pi), (self.updates, half), generator=generator, device=pi.device)
        with torch.enable_grad():
            for rows, imagined in zip(real, draw(weights, self.updates, len(pi), generator), strict=True):
                outputs = prediction(torch.cat([at.states[rows], states[imagined]]))
                prior = prediction.prior(outputs[:half], None if at.legal is None else at.legal[rows])
                prior_loss = prediction.family.divergence(pi[rows], prior).mean()
                value_loss = functional.mse_loss(outputs[half:, 0], wanted[imagined])
                prediction.trainer.step(value_loss + prior_loss)
        metrics = {"value_loss": value_loss, "prior_loss": prior_loss, "value": targets[: len(pi)].mean()}
        return {f"leaf/{name}": value.item() for name, value in metrics.items()}

    def _rollouts(self, states: Tensor, generator: torch.Generator) -> list[Tensor]:
        """Each step's state [H, B, ...], reward, discount and next value [H, B], under the prior."""
        steps, prediction = [], self.prediction
        outputs = prediction(states)
        for _ in range(self.horizon):
            actions = prediction.family.sample(prediction.prior(outputs, self.model.legal(states)), generator)
            following, rewards, discounts = self.model.step(states, actions, generator)
            outputs = prediction(following)
            steps.append((states, rewards, discounts, prediction.value(outputs).to(rewards)))
            states = following
        return [torch.stack(part) for part in zip(*steps, strict=True)]

    def _targets(self, states: Tensor, rewards: Tensor, discounts: Tensor, values: Tensor) -> list[Tensor]:
        """The states [N, ...] of the rollouts, their lambda-returns [N], and their weights [N]."""
        reach = torch.cat([torch.ones_like(discounts[:1]), discounts[:-1]]).cumprod(0)
        if not self.prediction.moments.count:  # start from the best constant, not from 0
            values = values + (reach * rewards).sum() / (reach * (1 - self.gamma * discounts)).sum()
        # Far from the data the head may say anything, and bootstrapping would feed on it.
        low, high = (x / (1 - self.gamma) for x in (rewards * (reach > 0.01)).aminmax())
        values = values.clamp(low.clamp(max=0), high.clamp(min=0))
        returns, following = torch.empty_like(rewards), values[-1]
        for t in reversed(range(self.horizon)):
            following = returns[t] = rewards[t] + self.gamma * discounts[t] * values[t].lerp(
                following, self.trace
            )
        # Imagined states are fitted too, as both the search and these returns ask about such states.
        # Each rollout weighs the same, or those that end soon would be drowned, and they matter most.
        kept = reach > 0.01
        return [x[kept] for x in (states, returns, reach / reach.sum(0))]
