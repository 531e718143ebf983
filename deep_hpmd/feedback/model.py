"""A model of changes: the next change in each reading, from the latest changes and moves (ARIX).

A set point is not among its inputs, as the plant does not see it. So the steps of a set point excite a closed
loop, though every action follows from the readings.
"""

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.model.refit import SelfFitting
from deep_hpmd.deep.model.surprise import Surprise
from deep_hpmd.feedback.loops import Layout
from deep_hpmd.feedback.playback import explicable, observed
from deep_hpmd.feedback.regression import Posterior, Regression
from deep_hpmd.feedback.settings import FeedbackSettings
from deep_hpmd.hpmd.protocols import Transition


class Sample:
    """The steps of replay that a model of changes is fitted to."""

    def __init__(self, layout: Layout, replay: Replay, settings: FeedbackSettings) -> None:
        self.layout, self.settings = layout, settings
        rows, ages = explicable(layout, replay, settings.most_steps)
        self.real, self.weights = observed(layout, replay, rows), replay.weights(rows)
        self.ages = ages.masked_fill(~layout.entries(True, False, layout.loops.free), -1)

    def fit(self, some: Tensor | slice = slice(None)) -> Posterior:
        layout, settings = self.layout, self.settings
        blur = settings.blur * layout.entries(False, False, True).double()
        regression = Regression(self.ages, settings.least_lags, False, settings.outlier, blur)
        return regression(
            self.real.pairs[some], self.real.changes[some] * layout.loops.free, self.weights[some]
        )

    def ends(self, values: Tensor, share: float) -> tuple[Tensor, Tensor]:
        """That share of the steps with the lowest `values` [N], and that with the highest."""
        order = values.argsort(stable=True)
        places = self.weights[order].cumsum(0) / self.weights.sum()
        return order[places <= share], order[places > 1 - share]

    def is_excited(self) -> bool:
        """Whether every action moves in ways that follow neither from the plant's past nor from rounding."""
        count, pairs, weights = self.layout.actions, self.real.pairs, self.weights
        moves, states = pairs.tensor_split([count], -1)
        law = Regression(self.ages[count:], self.settings.least_lags)(states, moves, weights)
        # A log's resolution is its smallest change, and a move holds several errors of that size.
        finest = pairs.abs().where(pairs != 0, torch.inf).amin(0).nan_to_num(posinf=0) * (self.ages <= 1)
        rounding = (finest[:count].square() + finest[count:].square() @ law.mean.square()) / 2
        least = self.settings.excited * (weights @ moves.square()) / weights.sum()
        return bool((law.noise.square() > least + rounding).all())


class ChangeModel(SelfFitting):
    """States are the rows of a window."""

    saved = ("mean", "roots", "noise", "local", "excited", "seen", "surprise")
    calls, deterministic = 0, True

    def __init__(self, layout: Layout, surprise: Surprise, settings: FeedbackSettings) -> None:
        self.layout, self.surprise, self.settings, self.seen = layout, surprise, settings, 0
        self.excited = False
        inputs, zeros = layout.actions + layout.width, layout.loops.selection.new_zeros
        self.mean, self.noise = zeros(inputs, layout.quantities), zeros(layout.quantities)
        self.local = zeros(2, inputs, layout.quantities)  # fitted where the actions were low, and high
        self.roots = zeros(layout.quantities, inputs, inputs)

    @property
    def posterior(self) -> Posterior:
        return Posterior(self.mean, self.roots, self.noise)

    def observe(self, states: Tensor) -> Tensor:
        return states

    def legal(self, states: Tensor) -> None:
        return None

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        window, loops = self.layout.window, self.layout.loops
        following = window.latest(states) + self.layout.pairs(states, actions) @ self.mean
        rewards = loops.base - loops.costs(loops.errors(following))
        applied = window.applied(window.past_of(states), actions.to(states))
        return Transition(window.push(states, applied, following), rewards, torch.ones_like(rewards))

    def uncertainty(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.posterior.uncertainty(self.layout.pairs(states, actions))

    def fit(self, replay: Replay, generator: torch.Generator) -> dict[str, float]:
        new, first, self.seen = replay.real - self.seen, not self.seen, replay.real
        if new and not first:
            self.surprise.measure(replay, new, lambda rows: self._missed(replay, rows))
        metrics = self.surprise.metrics(replay)
        if new:
            sample = Sample(self.layout, replay, self.settings)
            (self.mean, self.roots, self.noise), self.excited = sample.fit(), sample.is_excited()
            self.local = torch.stack(
                [sample.fit(x).mean for x in sample.ends(sample.real.actions.sum(1), 1 / 3)]
            )
        return {"model/lags": float((self.layout.ages() * self.mean.any(1)).max())} | metrics

    def _missed(self, replay: Replay, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Of the readings that are held. An episode's first steps have no past to be predicted from."""
        real, held = observed(self.layout, replay, rows), (self.layout.loops.selection > 0).any(1)
        errors = ((real.changes - real.pairs @ self.mean) / self.noise.clamp(min=1e-150))[:, held]
        return errors, (replay.ages(rows) > self.settings.least_lags)[:, None]
