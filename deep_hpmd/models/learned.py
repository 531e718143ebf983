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

    saved = ("encoder", "changes", "rewards", "box", "extreme", "terminates", "deterministic", "units")
    calls = 0

    def __init__(
        self,
        encoder: Encoder,
        width: int,
        outcomes: int,
        curiosity: float,
        caution: float,
        generator: torch.Generator,
    ) -> None:
        self.encoder, self.spec, self.count, device = encoder, encoder.spec, outcomes, generator.device
        self.curiosity, self.caution = curiosity, caution
        size, self.quantities = encoder.width, len(encoder.inputs.quantities)
        self.dynamics = MLP("dynamics", [size + self.spec.actions, width, width, size + 2], last=0.1)
        self.chance = MLP("chance", [width, outcomes * (size + 1)], last=0.3)
        self.weights: Weights = encoder.initial(generator) | self.dynamics.initial(generator)
        if outcomes > 1:
            self.weights |= self.chance.initial(generator)
        # Quantities are predicted as changes. The rest is predicted afresh, so it cannot drift in a rollout.
        self.carried = (torch.arange(size, device=device) < self.quantities).float()
        self.changes, self.rewards = Moments((self.quantities,), device), Moments((), device)
        self.box = torch.empty(
            0, self.spec.width, dtype=self.spec.dtype, device=device
        )  # corners of the data
        self.extreme = 0.0  # the furthest that a reward has been from the mean
        self.terminates, self.deterministic = False, True
        # Rows: the shift and scale of the state's change and the reward, then the box in latent units.
        self.units = torch.zeros(4, size + 1, device=device)

    def observe(self, observations: Tensor, following: Tensor, rewards: Tensor, terminated: Tensor) -> None:
        """Take the scale of things from new real steps: observations [B, D], rewards and ends [B]."""
        inputs, count, both = self.encoder.inputs, self.quantities, torch.cat([observations, following])
        self.encoder.scaling = inputs.update(both)
        self.terminates |= bool(terminated.any())
        self.rewards.update(rewards)
        self.extreme = max(self.extreme, float((rewards - self.rewards.mean).abs().max()))
        self.units[1] = 1
        # In standard deviations a rare reward is huge, and its gradient would wreck the rest of the model.
        self.units[1, -1] = self.rewards.std.clamp(min=self.extreme / 3) * (self.rewards.std > 0)
        self.units[0, -1] = self.rewards.mean
        if count:
            self.changes.update((following - observations)[:, inputs.quantities])
            self.box = torch.stack(torch.cat([self.box, both]).aminmax(dim=0))
            gain = self.encoder.scaling[1, :-1]
            self.units[0, :count] = self.changes.mean * gain
            # The floor keeps the rounding of a steady change, such as a clock's, from looking like chance.
            self.units[1, :count] = (self.changes.std * gain).clamp(min=1e-3)
            self.units[2:, :count] = inputs.columns(self.box, self.encoder.scaling)[:, :count]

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
        """The mean next state [B, L]; the scaled reward and the logit of going on [B, 2]; the last layer."""
        hidden = self.dynamics.hidden(self.weights, torch.cat([states, embedded], -1))
        change, signals = self.dynamics.head(self.weights, hidden).split([states.shape[1], 2], -1)
        start = torch.addcmul(self.units[0, :-1], self.carried, states)
        return torch.addcmul(start, self.units[1, :-1], change), signals, hidden

    def spread(self, mean: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The outcomes [B, C, L] around `advance`'s mean, and their log-chances [B, C]."""
        outputs = self.chance(self.weights, hidden).unflatten(-1, (self.count, -1))
        logits, offsets = outputs[..., 0], outputs[..., 1:]
        return torch.addcmul(mean[:, None], self.units[1, :-1], offsets), logits.log_softmax(-1)

    def outcomes(self, states: Tensor, actions: Tensor) -> Outcomes:
        mean, signals, hidden = self.advance(states, self.embed(actions))
        rewards = torch.addcmul(self.units[0, -1], self.units[1, -1], signals[:, 0])
        # Small errors in a chance of ending are large ones in Q, so none is assumed before one is seen.
        going_on = signals[:, 1:].sigmoid() if self.terminates else torch.ones_like(signals[:, 1:])
        if self.quantities and not self.units[1, -1]:
            rewards, going_on = self._guess(states[:, : self.quantities], rewards, going_on)
        if self.deterministic:
            return Outcomes(mean.clamp_(-10, 10)[:, None], rewards, going_on)
        following, log_chances = self.spread(mean, hidden)
        return Outcomes(following.clamp_(-10, 10), rewards, going_on * log_chances.exp())

    def _guess(self, quantities: Tensor, rewards: Tensor, going_on: Tensor) -> tuple[Tensor, Tensor]:
        """Break the tie between policies that a reward which has never varied leaves.

        Curiosity pays for unusual states. Caution expects episodes to end outside the data, if they end at
        all: without it a policy that has mastered the known dangers drifts into the unknown ones.
        """
        if self.curiosity:
            rewards = rewards + self.curiosity * quantities.square().mean(-1).sqrt()
        if self.caution and self.terminates:
            outside = quantities - quantities.clamp(*self.units[2:, : self.quantities])
            going_on = going_on * (-self.caution * outside.abs().sum(-1, keepdim=True)).exp()
        return rewards, going_on

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        following, rewards, chances = self.outcomes(states, actions)
        if self.deterministic:
            return Transition(following[:, 0], rewards, chances[:, 0])
        cumulative = chances.cumsum(-1)
        rows = torch.arange(len(states), device=states.device)
        return Transition(following[rows, pick(cumulative, generator)], rewards, cumulative[:, -1])
