"""`model=learned`: MuZero's dynamics function over latent states, with chance."""

import torch
from torch import Tensor

from deep_hpmd.distributions import pick
from deep_hpmd.models.base import Outcomes, Transition
from deep_hpmd.models.encoder import Encoder
from deep_hpmd.networks import MLP, Weights
from deep_hpmd.scaling import Moments


class LearnedModel:
    """One network gives the mean reward, the chance of going on, and the mean next state if it does.

    A second head spreads `outcomes` next states with their chances around that mean. It is used, and paid
    for, only while the mean cannot explain the data.
    """

    saved = ("encoder", "changes", "rewards", "deterministic", "terminates", "extreme", "units")
    calls = 0

    def __init__(
        self, encoder: Encoder, width: int, outcomes: int, curiosity: float, generator: torch.Generator
    ) -> None:
        self.encoder, self.spec, self.count, device = encoder, encoder.spec, outcomes, generator.device
        self.curiosity, self.deterministic, self.terminates = curiosity, True, False
        self.extreme = 0.0  # the furthest that a reward has been from the mean
        size, quantities = encoder.width, len(encoder.inputs.quantities)
        self.dynamics = MLP("dynamics", [size + self.spec.actions, width, width, size + 2], last=0.1)
        self.chance = MLP("chance", [width, outcomes * (size + 1)], last=0.3)
        self.weights: Weights = encoder.initial(generator) | self.dynamics.initial(generator)
        if outcomes > 1:
            self.weights |= self.chance.initial(generator)
        # Quantities are predicted as changes. The rest is predicted afresh, so it cannot drift in a rollout.
        self.carried = torch.ones(size, device=device)
        self.carried[quantities:] = 0
        self.changes, self.rewards = Moments((quantities,), device), Moments((), device)
        self.units = torch.zeros(
            2, size + 1, device=device
        )  # shift and scale of the state's change and the reward

    def observe(self, observations: Tensor, following: Tensor, rewards: Tensor, terminated: Tensor) -> None:
        """Take the scale of things from new real steps: observations [B, D], rewards and ends [B]."""
        self.terminates |= bool(terminated.any())
        inputs = self.encoder.inputs
        inputs.update(observations)
        self.encoder.scaling = inputs.update(following)
        self.rewards.update(rewards)
        self.units = torch.stack([torch.zeros_like(self.units[0]), torch.ones_like(self.units[0])])
        # In standard deviations a rare reward is huge, and its gradient would wreck the rest of the model.
        self.extreme = max(self.extreme, float((rewards - self.rewards.mean).abs().max()))
        self.units[0, -1], std = self.rewards.mean, self.rewards.std
        self.units[1, -1] = std.clamp(min=self.extreme / 3) * (std > 0)
        if count := len(inputs.quantities):
            self.changes.update((following - observations)[:, inputs.quantities])
            gain = self.encoder.scaling[1, :-1]
            # The floor keeps the rounding of a steady change, such as a clock's, from looking like chance.
            self.units[:, :count] = torch.stack(
                [self.changes.mean * gain, (self.changes.std * gain).clamp(min=1e-3)]
            )

    def encode(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        return self.encoder(self.weights, self.encoder.prepare(observations), legal)

    def legal(self, states: Tensor) -> Tensor | None:
        return self.encoder.legal(states)

    def embed(self, actions: Tensor) -> Tensor:
        """Actions as the network reads them, [..., A] or [..., n]."""
        if self.spec.continuous:
            return actions
        return self.units.new_zeros(*actions.shape, self.spec.actions).scatter_(-1, actions[..., None], 1)

    def advance(self, states: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean next state [B, L]; the reward in `units` with the logit of going on [B, 2]; the last layer."""
        hidden = self.dynamics.hidden(self.weights, torch.cat([states, embedded], -1))
        change, signals = self.dynamics.head(self.weights, hidden).split([states.shape[1], 2], -1)
        start = torch.addcmul(self.units[0, :-1], self.carried, states)
        return torch.addcmul(start, self.units[1, :-1], change), signals, hidden

    def spread(self, mean: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The outcomes [B, C, L] around `advance`'s mean, and their log-chances [B, C]."""
        outputs = self.chance(self.weights, hidden).unflatten(-1, (self.count, -1))
        return torch.addcmul(mean[:, None], self.units[1, :-1], outputs[..., 1:]), outputs[
            ..., 0
        ].log_softmax(-1)

    def outcomes(self, states: Tensor, actions: Tensor) -> Outcomes:
        mean, signals, hidden = self.advance(states, self.embed(actions))
        rewards = torch.addcmul(self.units[0, -1], self.units[1, -1], signals[:, 0])
        if self.curiosity and not self.units[1, -1]:
            # While the reward has never varied, every policy looks alike: prefer unusual states.
            quantities = states[:, : len(self.changes.mean)]
            rewards += self.curiosity * quantities.norm(dim=-1) / max(quantities.shape[1], 1) ** 0.5
        # Small errors in a chance of ending are large ones in Q, so none is assumed before one is seen.
        going_on = signals[:, 1:].sigmoid() if self.terminates else torch.ones_like(signals[:, 1:])
        if self.deterministic:
            return Outcomes(mean.clamp_(-10, 10)[:, None], rewards, going_on)
        following, log_chances = self.spread(mean, hidden)
        return Outcomes(following.clamp_(-10, 10), rewards, going_on * log_chances.exp())

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        following, rewards, chances = self.outcomes(states, actions)
        if self.deterministic:
            return Transition(following[:, 0], rewards, chances[:, 0])
        cumulative = chances.cumsum(-1)
        rows = torch.arange(len(states), device=states.device)
        return Transition(following[rows, pick(cumulative, generator)], rewards, cumulative[:, -1])
