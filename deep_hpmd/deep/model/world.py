"""`model=learned`: a world model that encodes, predicts the next state and reward, and knows its limits."""

from copy import deepcopy
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.deep.model.drift import Drift
from deep_hpmd.deep.model.encoder import Encoder
from deep_hpmd.deep.model.heads import CategoricalHead, GaussianHead, RewardAndTerminationHead
from deep_hpmd.deep.model.leverage import Leverage
from deep_hpmd.deep.model.linear import LinearPath
from deep_hpmd.deep.model.trust import Trust
from deep_hpmd.deep.nn.networks import MLP, Weights
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.hpmd.streams import random_normal


class Forecast(NamedTuple):
    """The dynamics' outputs for B pairs, which the heads of the same names read."""

    numbers: Tensor
    categories: Tensor
    reward: Tensor
    cost: Tensor
    hidden: Tensor  # [B, width], the last layer
    actions: Tensor  # [B, A], the plant's own, as the dynamics read them


class WorldModel:
    """States are the encoder's latents [B, L]."""

    saved = (
        "encoder",
        "numbers",
        "linear",
        "reward_head",
        "cost_head",
        "drift",
        "leverage",
        "trainer",
        "trust",
        "deterministic",
        "unexplained",
        "usual_uncertainty",
        "worst_error",
    )

    def __init__(self, encoder: Encoder, generator: torch.Generator, costs: bool = False) -> None:
        self.encoder, self.spec, self.settings = encoder, encoder.spec, encoder.settings
        settings, width, device = self.settings, self.settings.width, generator.device
        self.numbers, self.categories = GaussianHead(encoder, device), CategoricalHead(encoder)
        self.reward_head, self.leverage = (
            RewardAndTerminationHead(settings.reward_levels, device),
            Leverage(width, settings.leverage_ridge, device),
        )
        self.linear = LinearPath(encoder, device)
        self.cost_head = RewardAndTerminationHead(settings.reward_levels, device) if costs else None
        self.drift: Drift | None = None  # of the quantities that have limits
        self.heads = [self.numbers.width, self.categories.width, self.reward_head.width]
        self.heads.append(self.reward_head.width * costs)
        sizes = [encoder.width + self.spec.actions, width, width, sum(self.heads)]
        # Smooth units fit physics with half the error, but are slow to tell categories apart.
        self.dynamics = MLP("dynamics", sizes, 0.1, functional.silu if encoder.numbers else torch.relu_)
        weights = encoder.initial(generator) | self.dynamics.initial(generator)
        self.trainer = Trainer("model", weights, settings, settings.averaged_updates)
        self.deterministic, self.differentiable = True, bool(encoder.numbers)
        self.trust, self.usual_uncertainty = Trust(settings), 0.0  # its mean over replay, at the last fit
        self.unexplained = self.numbers.shift.new_zeros(1)  # the errors then, of each variable and the reward
        self.worst_error = 1.0  # of any of those, on the newest steps before they were fitted

    def encode(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        """Latent states [B, L] for observations [B, D] and masks [B, A]."""
        encoder, weights = self.encoder, self.trainer.average
        return encoder.embed(weights, encoder.read(weights, encoder.prepare(observations), legal))

    def decode(self, states: Tensor) -> Tensor:
        """Observation rows [B, D], within the space's bounds wherever real ones have been."""
        rows, seen = self.encoder.decode(states), self.numbers.box
        if not len(seen):
            return rows
        low, high = rows.new_tensor([self.spec.low, self.spec.high])
        return rows.clamp(low.where(low <= seen[0], -torch.inf), high.where(high >= seen[1], torch.inf))

    def convolutions(self) -> tuple[Weights, Tensor]:
        """The encoder's, and the scaling of their inputs."""
        return self.encoder.vision.convolutions(self.trainer.average), self.encoder.scaling

    def legal(self, states: Tensor) -> Tensor | None:
        return self.encoder.legal(states)

    def applied(self, states: Tensor, actions: Tensor) -> Tensor:
        """The plant's action vectors [B, A], from the learner's actions."""
        window, vectors = self.encoder.window, self.spec.vectors(actions)
        return window.applied(self.encoder.past_of(states), vectors) if window.moves_by_rate else vectors

    def forecast(self, states: Tensor, actions: Tensor, weights: Weights | None = None) -> Forecast:
        weights = weights or self.trainer.average
        actions = self.applied(states, actions)
        hidden = self.dynamics.hidden(weights, inputs := torch.cat([states, actions], -1))
        numbers, *others = self.dynamics.head(weights, hidden).split_with_sizes(self.heads, -1)
        return Forecast._make([self.linear(inputs, numbers), *others, hidden, actions])

    def cost(self, forecast: Forecast) -> Tensor | None:
        return self.cost_head.mean(forecast.cost)[0] if self.cost_head else None

    def frozen(self) -> "WorldModel":
        """A copy to predict with while this one is fitted."""
        return deepcopy(self, {id(self.trainer): SimpleNamespace(average=self.trainer.frozen())})

    def uncertainty(self, forecast: Forecast) -> Tensor:
        """[B], from 0 among many similar steps to 1 far from any."""
        return self.leverage(forecast.hidden)

    def following(
        self, states: Tensor, forecast: Forecast, count: int, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """`count` next states [B, C, L] and their chances [B, C]. Without a generator, the likeliest."""
        parts, size = [], self.encoder.numbers
        chances = states.new_full((len(states), count), 1 / count)
        if size:
            noise = None if generator is None else _noise(len(states), count, size, generator)
            parts.append(self.numbers.draw(forecast.numbers, states[:, :size], noise))
        if self.categories.width:
            hot, chances = self.categories.draw(forecast.categories, count, generator)
            parts.append(hot)
        variables = (torch.cat(parts, -1) if parts[1:] else parts[0]).flatten(0, 1)
        if self.encoder.past.width:
            before, actions = (
                x.repeat_interleave(count, 0) if count > 1 else x for x in (states, forecast.actions)
            )
            variables = self.encoder.after(before, actions, variables)
        return self.encoder.embed(self.trainer.average, variables).view(*chances.shape, -1), chances


def _noise(batch: int, count: int, size: int, generator: torch.Generator) -> Tensor:
    """Standard noise. Several draws come in opposite pairs that all rows share, to cancel in advantages."""
    if count == 1:
        return random_normal(generator, batch, 1, size)
    half = random_normal(generator, (count + 1) // 2, size)
    return torch.cat([half, -half])[:count]
