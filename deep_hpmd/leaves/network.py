"""`leaf=network`: the value head, fitted to long rollouts in the model, and the prior that plays them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.models.base import Model
from deep_hpmd.models.learned.dynamics import LearnedModel
from deep_hpmd.models.learned.prediction import Prediction
from deep_hpmd.nn.networks import draw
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
        imagined, sizes = draw(weights, self.updates, len(pi), generator), [half, len(pi)]
        with torch.enable_grad():
            for rows, others in zip(real, imagined, strict=True):
                inputs = torch.cat([at.states.index_select(0, rows), states.index_select(0, others)])
                priors, values = prediction(inputs).split_with_sizes(sizes)
                prior = prediction.prior(priors, None if at.legal is None else at.legal[rows])
                prior_loss = prediction.family.divergence(pi.index_select(0, rows), prior).mean()
                value_loss = functional.mse_loss(values[:, 0], wanted.take(others))
                prediction.trainer.step(value_loss + prior_loss)
        metrics = {"value_loss": value_loss, "prior_loss": prior_loss, "value": targets[: len(pi)].mean()}
        return {f"leaf/{name}": value.item() for name, value in metrics.items()}

    @torch.inference_mode()
    def _rollouts(self, states: Tensor, generator: torch.Generator) -> list[Tensor]:
        """Each step's state [H, B, ...], reward, discount and next value [H, B], under the prior."""
        steps, prediction = [], self.prediction
        outputs = prediction(states)
        for _ in range(self.horizon):
            actions = prediction.family.sample(prediction.prior(outputs, self.model.legal(states)), generator)
            following, rewards, discounts = self.model.step(states, actions, generator)
            outputs = prediction(following)
            steps.append((states, rewards, discounts, outputs))
            states = following
        *parts, outputs = (torch.stack(part) for part in zip(*steps, strict=True))
        return [*parts, prediction.value(outputs).to(rewards)]

    def _targets(self, states: Tensor, rewards: Tensor, discounts: Tensor, values: Tensor) -> list[Tensor]:
        """The states [N, ...] of the rollouts, their lambda-returns [N], and their weights [N]."""
        reach = torch.cat([torch.ones_like(discounts[:1]), discounts[:-1]]).cumprod(0)
        if not self.prediction.moments.count:  # start from the best constant, not from 0
            values = values + (reach * rewards).sum() / (reach * (1 - self.gamma * discounts)).sum()
        # Far from the data the head may say anything, and bootstrapping would feed on it.
        low, high = (x / (1 - self.gamma) for x in (rewards * (reach > 0.01)).aminmax())
        values = values.clamp(low.clamp(max=0), high.clamp(min=0))
        flows = self.gamma * discounts
        returns, carried = torch.addcmul(rewards, flows, values, value=1 - self.trace), self.trace * flows
        following = values[-1]
        steps = zip(returns.unbind(), carried.unbind(), self._limits(states), strict=True)
        for sums, shares, limits in reversed(list(steps)):
            following = sums.addcmul_(shares, following)
            if limits is not None:
                following.clamp_(*limits)
        # Imagined states are fitted too, as both the search and these returns ask about such states.
        # Each rollout weighs the same, or those that end soon would be drowned, and they matter most.
        kept = (reach.flatten() > 0.01).nonzero()[:, 0]
        return [x.flatten(0, 1).index_select(0, kept) for x in (states, returns, reach / reach.sum(0))]

    def _limits(self, states: Tensor) -> Sequence[Tensor | None]:
        """For each step, the least and the most [2, B] that its states [H, B, ...] may be worth.

        Far from the data a learned model can pay anything. One such rollout would swamp the fit, or lure the
        policy there, so those states count as no better than the mean, and at most three deviations worse.
        """
        strayed = self.model.strayed(states) if isinstance(self.model, LearnedModel) else None
        if strayed is None or not strayed.any() or not self.prediction.moments.count:
            return [None] * len(states)
        mean, std = self.prediction.units
        limits = [torch.where(strayed, mean - 3 * std, -math.inf), torch.where(strayed, mean, math.inf)]
        return torch.stack(limits, 1).unbind()
