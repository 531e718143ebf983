"""A network of at most so many weights that gives a policy's likeliest actions."""

import itertools

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.spec import Spec
from deep_hpmd.deep.nn.networks import ObservationNetwork, Weights
from deep_hpmd.deep.nn.scaling import LIMIT, Inputs
from deep_hpmd.deep.nn.settings import OptimiserSettings
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.errors import UserError

BATCH = 256
LINEAR_LOSS = 0.05  # in half-ranges: beyond this an error counts by its size, so a few leaps spoil nothing


class Student:
    """Two hidden layers. Its outputs are a score for each option, and the numbers of an action.

    In a mixed action each option has numbers of its own, and those of the chosen ones are averaged.
    """

    weights: Weights

    def __init__(self, spec: Spec, most: int, generator: torch.Generator) -> None:
        self.spec, self.generator, self.inputs = spec, generator, Inputs(spec, generator.device)
        self._choices = list(spec.choices) or [spec.options] * bool(spec.options)
        if (least := self._sized(1)) > most:
            raise UserError(f"No network for these spaces has only {most:,} weights. Give {least:,} or more.")
        width = next(x for x in itertools.count(1) if self._sized(x + 1) > most)
        self.size = self._sized(width)

    def __call__(self, rows: Tensor, legal: Tensor | None) -> Tensor:
        scores, numbers = self._split(self.network(self.weights, rows), legal)
        if not self.spec.continuous:
            return scores[0].argmax(-1)
        hot = [functional.one_hot(x.argmax(-1), x.shape[-1]).float() for x in scores]
        if self.spec.numbers:
            hot.append(self._given(numbers, torch.cat(hot, -1) if hot else None).clamp(-1, 1))
        return torch.cat(hot, -1)

    def scale_to(self, rows: Tensor) -> None:
        """Once, before it is fitted. None of these rows is clipped, and float32 holds the scaling exactly."""
        scaling, quantities = self.inputs.update(rows), rows[:, self.inputs.quantities]
        shift, gain = scaling[:, : quantities.shape[1]]
        gain.clamp_(max=LIMIT / (quantities - shift).abs().amax(0))
        self.weights["scaling"] = scaling.float().double()

    def fit(self, rows: Tensor, legal: Tensor | None, actions: Tensor, updates: int) -> None:
        """Further, to the learner's actions [N] or [N, A] at rows [N, W]."""
        scaling, actions = self.weights.pop("scaling"), self.spec.vectors(actions)
        prepared = self.network.prepare(rows, scaling)
        trainer = Trainer("critic", self.weights, OptimiserSettings(), updates / 20)
        with trainer.fitting():
            for done, drawn in enumerate(
                torch.randint(len(rows), (updates, BATCH), generator=self.generator)
            ):
                outputs = self.network.forward(trainer.weights, *(x[drawn] for x in prepared))
                loss = self._loss(outputs, None if legal is None else legal[drawn], actions[drawn])
                trainer.step(loss, 1 - done / updates)
        self.weights = trainer.frozen() | {"scaling": scaling}

    def _sized(self, width: int) -> int:
        """Begin anew with layers of that width, and count the weights. The input scaling is among them."""
        outputs = self.spec.options + self.spec.numbers * max(self.spec.options, 1)
        self.network = ObservationNetwork("student", self.inputs, [width, width, outputs], last=0.1)
        self.weights = self.network.initial(self.generator) | {"scaling": self.inputs.scaling()}
        return sum(x.numel() for x in self.weights.values())

    def _split(self, outputs: Tensor, legal: Tensor | None) -> tuple[list[Tensor], Tensor]:
        *scores, numbers = outputs.split([*self._choices, outputs.shape[-1] - self.spec.options], -1)
        return scores if legal is None else [scores[0].masked_fill(~legal, -torch.inf)], numbers

    def _given(self, numbers: Tensor, hot: Tensor | None) -> Tensor:
        """[B, n], from each option's [B, M n] and the choices [B, M]."""
        if hot is None:
            return numbers
        return (hot[..., None] * numbers.unflatten(-1, (self.spec.options, -1))).sum(1) / len(self._choices)

    def _loss(self, outputs: Tensor, legal: Tensor | None, actions: Tensor) -> Tensor:
        scores, numbers = self._split(outputs, legal)
        *hot, wanted = actions.split([*self._choices, self.spec.numbers], -1)
        losses = [functional.cross_entropy(x, y.argmax(-1)) for x, y in zip(scores, hot, strict=True)]
        if self.spec.numbers:
            found = self._given(numbers, torch.cat(hot, -1) if hot else None)
            # An action at its bound says only that the output is to be there or beyond.
            wanted = wanted.where((wanted.abs() < 1) | (found * wanted < 1), found.detach())
            losses.append(functional.smooth_l1_loss(found, wanted, beta=LINEAR_LOSS))
        return torch.stack(losses).sum()
