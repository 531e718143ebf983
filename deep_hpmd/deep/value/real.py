"""Q^pi_k from real steps: the value to rely on as far as the model cannot be."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.limits.prices import Prices
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.nn.networks import MLP, Weights
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.deep.value.settings import NetworkLeafSettings, RealValueSettings
from deep_hpmd.deep.value.units import Units
from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.factored import Family

_NUMBERS = 2**22  # in the observations that are read for one fit


class RealValue:
    """A network on latent states [B, L]. It takes a vector action, or has an output for each discrete one."""

    saved = ("trainer", "units")

    def __init__(
        self,
        world: WorldModel,
        replay: Replay,
        family: Family,
        settings: RealValueSettings,
        leaf: NetworkLeafSettings,
        generator: torch.Generator,
    ) -> None:
        self.world, self.replay, self.family, self.settings = world, replay, family, settings
        self.listed, actions, width = (
            isinstance(family, Categorical),
            world.spec.actions,
            math.ceil(settings.width * leaf.width),
        )
        self.updates, self.batch = settings.updates * leaf.updates, math.ceil(settings.batch * leaf.states)
        sizes = [world.encoder.width + actions * (not self.listed), width, width, 1 + actions * self.listed]
        self.network = MLP("q", sizes, 0, _normalised)
        self.trainer = Trainer("leaf", self.network.initial(generator), settings, self.updates / 3)
        self.units = Units(generator.device)
        self.prices: Prices | None = None
        self.least_effort = 0.0  # of a fit, where the targets rely on Q whatever the model's error

    def q(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.units(self._scaled(states, self.world.spec.vectors(actions), self.trainer.average))

    def value(self, states: Tensor, pi: Tensor, generator: torch.Generator | None) -> Tensor:
        """Under the policy pi [B, width]. Of vector actions it draws one, or else takes the likeliest."""
        if self.listed:
            return self.units(self._scaled(states, pi.exp(), self.trainer.average))
        return self.q(
            states, self.family.mode(pi) if generator is None else self.family.sample(pi, generator)
        )

    def fit(
        self, value: Callable[[Tensor], Tensor], gamma: float, share: float, generator: torch.Generator
    ) -> dict[str, float]:
        """To n-step returns that end in `value`, with that share of the usual updates."""
        replay, batch = self.replay, self.batch
        count = max(round(self.updates * share), 1) * batch
        distinct = min(count, _NUMBERS // self.world.spec.width + batch)
        if 2 * replay.size <= distinct:
            rows = replay.newest(replay.size)
            rows = rows[torch.randperm(len(rows), generator=generator, device=rows.device)]
        else:
            rows = replay.sample(distinct, generator, self.settings.recency)
        states, actions = (
            self.world.encode(*replay.at(rows)[1:]),
            self.world.spec.vectors(replay.steps.action[rows]),
        )
        targets, some = self.returns(rows, self.settings.steps, value, gamma), self.settings.levelled
        first = partial(self._scaled, states[:some], actions[:some])
        wanted = self.units.rescale(targets, self.trainer, self.network, first)
        with self.trainer.fitting():
            for drawn in (torch.randperm(count, generator=generator, device=rows.device) % len(rows)).split(
                batch
            ):
                loss = functional.mse_loss(
                    self._scaled(states[drawn], actions[drawn], self.trainer.weights), wanted[drawn]
                )
                self.trainer.step(loss)
        return {"leaf/real_loss": loss.item()}

    def paid(self, rows: Tensor) -> Tensor:
        """The rewards of the steps in those rows of replay, less what they are charged today."""
        rewards = self.replay.steps.reward[rows]
        return rewards - self.prices.real(self.replay, rows) if self.prices else rewards

    def returns(self, first: Tensor, length: int, value: Callable[[Tensor], Tensor], gamma: float) -> Tensor:
        """[B], of up to `length` real steps from rows [B], and the value of where they led."""
        steps, (rows, inside) = self.replay.steps, self.replay.sequences(first, length)
        lengths = inside.sum(0)
        last = rows.gather(0, lengths[None] - 1)[0]
        discounts = gamma ** torch.arange(length + 1, device=rows.device, dtype=torch.float64)
        legal = None if steps.next_legal is None else steps.next_legal[last]
        later = value(self.world.encode(steps.next_observation[last], legal)) * ~steps.terminated[last]
        return discounts[:-1] @ self.paid(rows).where(inside, 0) + discounts[lengths] * later

    def _scaled(self, states: Tensor, actions: Tensor, weights: Weights) -> Tensor:
        """[B] for action vectors [B, A]. Of discrete actions, those may be probabilities."""
        if not self.listed:
            return self.network(weights, torch.cat([states, actions], -1))[:, 0]
        outputs = self.network(weights, states)
        return outputs[:, 0] + (outputs[:, 1:] * actions).sum(-1)


def _normalised(x: Tensor) -> Tensor:
    """Layer normalisation bounds the values of actions that were never taken."""
    return functional.silu(functional.layer_norm(x, x.shape[-1:]))
