"""Behaviour cloning: a pi_0 that imitates logged actions, a controller or another run's policy."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.replay import Replay
from deep_hpmd.data.spec import Spec
from deep_hpmd.deep.nn.networks import ObservationNetwork, Weights
from deep_hpmd.deep.nn.scaling import LIMIT, Inputs
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.deep.policy.settings import CloneSettings
from deep_hpmd.hpmd.streams import random_normal, random_uniform

# From observations [B, D] and masks [B, A] to the learner's actions [B] or [B, n].
Teacher = Callable[[Tensor, Tensor | None], Tensor]

LEAST_STD = 0.02  # in half-ranges: how sure a clone of deterministic actions is
_NUMBERS = 2**24  # in the observations that are fitted


class Clone:
    """A network for the scores that tilt the uniform policy into the imitated one."""

    def __init__(self, spec: Spec, width: int, settings: CloneSettings, device: torch.device) -> None:
        self.settings = settings
        self.spec, self.inputs = spec, Inputs(spec, device)
        self.options, self.numbers = spec.options, spec.numbers
        outputs = self.options + 2 * self.numbers
        self.network = ObservationNetwork("clone", self.inputs, [width, width, outputs], last=0.1)

    def scores(self, weights: Weights, observations: Tensor) -> Tensor:
        """Logits, then what the natural parameters have beyond (0, 1), the same under every choice."""
        prepared = self.network.prepare(observations, weights["scaling"])
        outputs = self.network.forward(weights, *prepared)
        if not self.numbers:
            return outputs.double()
        mean, std = _moments(weights, prepared[0], outputs[:, self.options :])
        std = std.clamp(LEAST_STD, 1.0)  # the ONNX exporter fails on a float beside an int
        precision, copies = 1 / (std * std), self.options or 1
        natural = [mean.clamp(-1, 1) * precision] * copies + [precision - 1] * copies
        return torch.cat([outputs[:, : self.options], *natural] if self.options else natural, -1).double()

    def fit(self, replay: Replay, teacher: Teacher | None, generator: torch.Generator) -> Weights:
        """To the actions in replay, or to the teacher's at and around its observations."""
        settings = self.settings
        rows = torch.randperm(replay.size, generator=generator, device=generator.device)
        rows = rows[: max(_NUMBERS // self.spec.width, settings.batch)]
        (_, observations, legal), actions = replay.at(rows), replay.steps.action[rows]
        if teacher:
            if legal is None and not self.spec.countable and not self.spec.has_latent_code:
                observations = torch.cat([observations, self._probes(observations, generator)])
            actions = teacher(observations, legal).to(actions)
        scaling, quantities = self.inputs.update(observations), observations[:, self.inputs.quantities]
        shift, gain = scaling[:, : quantities.shape[1]]
        # Nothing is to be clipped: a controller answers a rare step of its set point in full.
        gain.clamp_(max=LIMIT / (quantities - shift).abs().amax(0))
        prepared = self.network.prepare(observations, scaling)
        fixed = {"scaling": scaling}
        if self.numbers:
            fixed |= _linear(prepared[0], actions[:, self.options :], self._weights(observations), settings)
        updates = min(
            max(settings.passes * len(actions) // settings.batch, settings.fewest_updates),
            settings.most_updates,
        )
        trainer = Trainer("critic", self.network.initial(generator), settings, updates / 20)
        draws = torch.randint(
            len(actions), (updates, settings.batch), generator=generator, device=generator.device
        )
        with trainer.fitting():
            for done, drawn in enumerate(draws):
                inputs = [x[drawn] for x in prepared]
                outputs = self.network.forward(trainer.weights, *inputs)
                if legal is not None:
                    outputs = outputs.masked_fill(~legal[drawn], -torch.inf)
                trainer.step(self._loss(fixed, inputs[0], outputs, actions[drawn]), 1 - done / updates)
        return trainer.frozen() | fixed

    def _weights(self, observations: Tensor) -> Tensor:
        """[B, 1]. After a gap in a log the last action is unknown, and a window that has no marks says 0."""
        if not self.spec.past or self.spec.marks:
            return observations.new_ones(len(observations), 1)
        return observations[:, -self.spec.past :].any(-1, keepdim=True).to(observations).clamp(min=1e-3)

    def _loss(self, fixed: Weights, columns: Tensor, outputs: Tensor, actions: Tensor) -> Tensor:
        if not self.spec.continuous:
            return functional.cross_entropy(outputs, actions)
        (logits, rest), (hot, numbers) = (x.tensor_split([self.options], -1) for x in (outputs, actions))
        choices = (x.split(list(self.spec.choices), -1) if self.options else () for x in (logits, hot))
        losses = list(map(functional.cross_entropy, *choices))
        if self.numbers:
            losses.append(_gaussian_loss(*_moments(fixed, columns, rest), numbers, fixed["unit"]))
        return torch.stack(losses).sum()

    def _probes(self, observations: Tensor, generator: torch.Generator) -> Tensor:
        """Rows [P, D] near the real ones at several distances, and some anywhere in a bounded space.

        A controller's own few steps do not show how it recovers from anywhere else.
        """
        rand, columns = (
            partial(random_uniform, generator),
            self.inputs.quantities,
        )
        probes = observations[(rand(self.settings.probes) * len(observations)).long() % len(observations)]
        low, high = (probes.new_tensor(bound)[columns] for bound in (self.spec.low, self.spec.high))
        real = probes[:, columns]
        noise = random_normal(generator, *real.shape)
        near = real + 2 * rand(self.settings.probes, 1) * noise * real.std(0)
        anywhere = (rand(self.settings.probes, 1) < 0.25) & (high - low).isfinite()
        probes[:, columns] = near.clamp(low, high).where(~anywhere, low + rand(*real.shape) * (high - low))
        return probes


def _linear(columns: Tensor, actions: Tensor, counted: Tensor, settings: CloneSettings) -> Weights:
    """Least squares for actions [B, n] on inputs [B, I], and the `unit` [n] of what is left to the network.

    Many controllers are nearly linear and keep a plant nearly still, so their actions need a precision that
    a network alone lacks. Further rounds discount the few steps that fit far worse than the others, as
    where the controller saturates.
    """
    rows = functional.pad(columns, (0, 1), value=1).double()
    wide = rows.shape[1] > len(rows)  # the dual form is the same fit, and cubic in the steps, not the inputs

    def solved(weights: Tensor) -> Tensor:
        x, y = rows * weights, actions * weights
        gram = x @ x.T if wide else x.T @ x
        gram.diagonal().add_(settings.ridge * weights.square().sum())
        return x.T @ torch.linalg.solve(gram, y) if wide else torch.linalg.solve(gram, x.T @ y)

    gains = solved(counted)
    # Where a plant mostly rests the median is only rounding, and would discount all that shows the law.
    least = settings.least_outlier * actions.std(0, correction=0).norm()
    for _ in range(0 if wide else settings.rounds):
        missed = (actions - rows @ gains).norm(dim=-1, keepdim=True)
        usual = (10 * missed.median()).maximum(least)
        gains = solved(counted * (usual / missed).nan_to_num(1).clamp(1e-6, 1))
    left = (actions - rows @ gains).square().mean(0).sqrt().clamp(min=1e-6)
    return {"gains": gains[:-1].float(), "offset": gains[-1].float(), "unit": left.float()}


def _moments(weights: Weights, columns: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation [B, n]."""
    (rest, spread), unit = outputs.chunk(2, -1), weights["unit"]
    return columns @ weights["gains"] + weights["offset"] + unit * rest, unit * (0.05 + 2 * spread.sigmoid())


def _gaussian_loss(mean: Tensor, std: Tensor, actions: Tensor, unit: Tensor) -> Tensor:
    """The likelihood, with each term weighted by its spread (beta-NLL), so that hard places count too."""
    # An action at its bound says only that the mean is there or beyond.
    errors = (mean - actions).masked_fill((actions.abs() >= 1) & (mean * actions > 1), 0)
    return (std.detach() / unit * ((errors / std).square() / 2 + std.log())).mean()
