"""`model=learned`: MuZero's dynamics function over latent states, with chance."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.core.distributions import pick
from deep_hpmd.models.base import Model, Outcomes, Transition
from deep_hpmd.models.learned.encoder import Encoder
from deep_hpmd.nn.networks import MLP, Weights
from deep_hpmd.nn.scaling import Moments

_SURE = 0.02  # how near to one of its two values a switch is taken to be at it


class LearnedModel(Model):
    """One network gives the chance of going on, the mean next state and reward if so, and the reward if not.

    The two rewards are apart because a last reward is often so large that it would drown the others.
    A second head spreads `outcomes` next states with their chances around the mean. It is used, and paid
    for, only while the mean cannot explain the data. A third, `doubt`, gives the error to expect of the mean.
    """

    saved: tuple[str, ...] = ("encoder", "changes", "rewards", "finals", "box", "units")
    saved += ("varied", "lowest", "highest", "extreme", "deterministic")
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
        self.size, self.quantities = encoder.width, len(encoder.inputs.quantities)
        sizes = [self.size + self.spec.actions, width, width, self.size + 3]
        # Smooth units fit physics with half the error, but are slow to tell categories apart.
        self.dynamics = MLP("dynamics", sizes, 0.1, functional.silu if self.quantities else torch.relu_)
        self.chance = MLP("chance", [width, outcomes * (self.size + 1)], last=0.3)
        self.doubt = MLP("doubt", [width, self.size + 2], last=0)
        self.weights: Weights = encoder.initial(generator) | self.dynamics.initial(generator)
        self.weights |= self.doubt.initial(generator)
        self.weights[self.doubt.layers[0][1]] += 1
        if outcomes > 1:
            self.weights |= self.chance.initial(generator)
        # Quantities are predicted as changes. The rest is predicted afresh, so it cannot drift in a rollout.
        self.carried = (torch.arange(self.size, device=device) < self.quantities).float()
        self.changes = Moments((self.quantities,), device)
        self.rewards, self.finals = Moments((), device), Moments((), device)
        self.box = torch.empty(0, self.spec.width, dtype=self.spec.dtype, device=device)  # the data's corners
        self.varied = self.carried[: self.quantities] < 0  # which quantities have had more than two values
        self.extreme = 0.0  # the farthest that a reward has been from the mean, the last ones apart
        self.lowest, self.highest, self.deterministic = math.inf, -math.inf, True
        # The `shift` and `scale` of the network's outputs; the box in latent units, `low` and `high`; and the
        # `switches`: the columns of quantities with two values, such as whether a foot touches the ground.
        self.units: dict[str, Tensor] = {}

    def observe(self, observations: Tensor, following: Tensor, rewards: Tensor, terminated: Tensor) -> None:
        """Take the scale of things from new real steps: observations [B, D], rewards and ends [B]."""
        inputs, count, both = self.encoder.inputs, self.quantities, torch.cat([observations, following])
        self.encoder.scaling = inputs.update(both)
        self.lowest = min(self.lowest, float(rewards.min()))
        self.highest = max(self.highest, float(rewards.max()))
        self.rewards.update(rewards[~terminated])
        self.finals.update(rewards[terminated])
        self.extreme = max(self.extreme, float(((rewards - self.rewards.mean) * ~terminated).abs().max()))
        shift, scale = self.carried.new_zeros(self.size + 3), self.carried.new_ones(self.size + 3)
        shift[-3], shift[-2], scale[-2] = self.rewards.mean, self.finals.mean, self.finals.std
        # In standard deviations a rare reward is huge, and its gradient would wreck the rest of the model.
        scale[-3] = self.rewards.std.clamp(min=self.extreme / 10) * (self.rewards.std > 0)
        self.units = {"shift": shift, "scale": scale}
        if count:
            self.changes.update((following - observations)[:, inputs.quantities])
            seen = torch.cat([self.box, both])
            self.box = torch.stack(seen.aminmax(dim=0))
            self.varied |= ((self.box[0] < seen) & (seen < self.box[1])).any(0)[inputs.quantities]
            gain = self.encoder.scaling[1, :count]
            shift[:count] = self.changes.mean * gain
            # The floor keeps the rounding of a steady change, such as a clock's, from looking like chance.
            scale[:count] = (self.changes.std * gain).clamp(min=1e-3)
            self.units["low"], self.units["high"] = inputs.columns(self.box, self.encoder.scaling)[:, :count]
            self.units["switches"] = (~self.varied & (gain > 0)).nonzero()[:, 0]

    def encode(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        return self.encoder(
            self.weights, self.encoder.prepare(observations), legal if self.spec.masked else None
        )

    def legal(self, states: Tensor) -> Tensor | None:
        return self.encoder.legal(states)

    def embed(self, actions: Tensor) -> Tensor:
        """Actions as the network reads them, [..., A] or [..., n]."""
        if self.spec.continuous:
            return actions
        return self.carried.new_zeros(*actions.shape, self.spec.actions).scatter_(-1, actions[..., None], 1)

    def advance(self, states: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean next state [B, L]; the two rewards and the logit of going on [B, 3]; the last layer."""
        hidden = self.dynamics.hidden(self.weights, torch.cat([states, embedded], -1))
        outputs = torch.addcmul(
            self.units["shift"], self.units["scale"], self.dynamics.head(self.weights, hidden)
        )
        change, signals = outputs.split_with_sizes([self.size, 3], -1)
        return torch.addcmul(change, self.carried, states), signals, hidden

    def spread(self, mean: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The outcomes [B, C, L] around `advance`'s mean, and their log-chances [B, C]."""
        outputs = self.chance(self.weights, hidden).unflatten(-1, (self.count, -1))
        logits, offsets = outputs[..., 0], outputs[..., 1:]
        return torch.addcmul(mean[:, None], self.units["scale"][:-3], offsets), logits.log_softmax(-1)

    def _mean(self, states: Tensor, actions: Tensor) -> tuple[Transition, Tensor]:
        mean, signals, hidden = self.advance(states, self.embed(actions))
        rewards, finals, logits = signals.unbind(-1)
        # Small errors in a chance of ending are large ones in Q, so none is assumed before one is seen.
        going_on = logits.sigmoid() if self.finals.count else torch.ones_like(logits)
        if not self.rewards.count:  # nor any chance of going on
            going_on = torch.zeros_like(logits)
        rewards = finals.lerp(rewards, going_on) if self.finals.count else rewards
        if self.quantities and self.lowest == self.highest:
            rewards, going_on = self._guess(states[:, : self.quantities], rewards, going_on)
        return Transition(mean, rewards, going_on), hidden

    def _guess(self, quantities: Tensor, rewards: Tensor, going_on: Tensor) -> tuple[Tensor, Tensor]:
        """Break the tie between policies that a reward which has never varied leaves.

        Curiosity pays for unusual states. Caution expects episodes to end outside the data, if they end at
        all: without it a policy that has mastered the known dangers drifts into the unknown ones.
        """
        if self.curiosity:
            rewards = rewards + self.curiosity * quantities.square().mean(-1).sqrt()
        if self.caution and self.finals.count:
            going_on = self._outside(quantities).sum(-1).mul_(-self.caution).exp_().mul_(going_on)
        return rewards, going_on

    def _outside(self, quantities: Tensor) -> Tensor:
        """How far [..., Q] each lies outside the data, in standard deviations."""
        return quantities.clamp(self.units["low"], self.units["high"]).sub_(quantities).abs_()

    def strayed(self, states: Tensor) -> Tensor | None:
        """Which states [..., L] are too far out to trust the rewards. None if no reward can be wrong."""
        if not self.quantities or self.lowest == self.highest:
            return None
        return self._outside(states[..., : self.quantities]).amax(-1) > 1

    def outcomes(self, states: Tensor, actions: Tensor, samples: int, generator: torch.Generator) -> Outcomes:
        (mean, rewards, going_on), hidden = self._mean(states, actions)
        if self.deterministic:
            return Outcomes(self._tame(mean)[:, None], rewards, going_on[:, None])
        following, log_chances = self.spread(mean, hidden)
        return Outcomes(self._tame(following), rewards, going_on[:, None] * log_chances.exp())

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        """For rollouts. Without outcomes, quantities get noise of the size of their expected error.

        Values then fall wherever success needs the model to be more exact than it is.
        """
        (following, rewards, going_on), hidden = self._mean(states, actions)
        count, device = self.quantities, states.device
        if not self.deterministic:
            options, log_chances = self.spread(following, hidden)
            chosen = pick(log_chances.exp().cumsum(-1), generator)
            following = options[torch.arange(len(states), device=device), chosen]
        elif count:
            scale = self.units["scale"][:count] * self.varied
            errors = self.doubt(self.weights, hidden)[:, :count].clamp(0, 1) * scale
            following[:, :count].addcmul_(
                errors, torch.randn(errors.shape, generator=generator, device=device)
            )
        return Transition(self._tame(following, generator), rewards, going_on)

    def _tame(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Bound predicted states [..., L] in place. With a generator, switches are drawn on or off.

        A half-on switch is a state that the networks never saw, and rollouts through it pay nonsense.
        """
        if self.quantities and len(columns := self.units["switches"]):
            low, high = self.units["low"][columns], self.units["high"][columns]
            levels = states[..., columns].clamp(low, high)
            if generator is not None:
                draws = torch.empty_like(levels).uniform_(_SURE, 1 - _SURE, generator=generator)
                levels = torch.where(levels > low.lerp(high, draws), high, low)
            states[..., columns] = levels
        return states.clamp_(-10, 10)
