"""A Gaussian policy whose mean move is linear in the state."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.replay import Replay
from deep_hpmd.feedback.loops import Layout
from deep_hpmd.feedback.playback import ages_in_episode, observed
from deep_hpmd.feedback.quadratic import greedy
from deep_hpmd.feedback.regression import regress
from deep_hpmd.feedback.settings import FeedbackSettings
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Record, Theta
from deep_hpmd.hpmd.update import Update

LEAST_STD = 1e-7  # in half-ranges: the rounding of an action


class LinearPolicy:
    """`initial` must be set, to what `clone` gave. A record holds the gains [d, A] after its step."""

    memory: int | None = 1
    saved = ()

    def __init__(self, update: Update, layout: Layout, settings: FeedbackSettings) -> None:
        self.update, self.layout, self.settings, self.iteration = update, layout, settings, 0
        self.initial: Record = {}

    def recover(self, iteration: int, records: Sequence[Record]) -> None:
        record = records[-1] if records else {"law": self.initial["law"], "pull": torch.ones(())}
        self.iteration, self.gains, self.pull = iteration, record["law"], float(record["pull"])
        share = self.settings.settled_dither + self.pull * (
            self.settings.dither - self.settings.settled_dither
        )
        self.precision = (share * self.initial["usual_move"]).clamp(min=LEAST_STD) ** -2

    def __call__(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        window, (states, last, begun) = self.layout.window, self.layout.read(observations)
        first = (
            observations[:, : self.layout.quantities] @ self.initial["first"][:-1] + self.initial["first"][-1]
        )
        applied = begun * (last + states @ self.gains) + (1 - begun) * first
        mean = window.moves(window.past_of(observations), applied)
        return torch.cat([mean * self.precision, torch.ones_like(mean) * self.precision], -1)

    def improve(self, theta: Theta, pairs: Pairs, generator: torch.Generator) -> Record:
        """The KL step with an entropy term, at the precision that it settles on: a mean of the best moves.

        Where the critic's gain has not been shown, the step is back towards pi_0.
        """
        shown, beta = bool(theta["shown"]), self.update.beta
        best = greedy(theta["q"].double(), self.layout.actions) if shown else self.initial["law"]
        pull = beta * self.pull + (1 - beta) * (not shown)
        record = theta | {"law": best.lerp(self.gains, beta), "pull": best.new_tensor(pull)}
        self.recover(self.iteration + 1, [record])
        return record

    def as_initial(self) -> Record:
        """This policy as another run's pi_0. What travel it has used up is not granted again."""
        return self.initial | {"law": self.gains, "travel": 0.1 + self.initial["travel"] ** self.pull}


def clone(layout: Layout, replay: Replay, settings: FeedbackSettings) -> Record:
    """pi_0, with the loops that it is for. It is exact for a PID, and no longer than it has to be."""
    rows, count = replay.newest(settings.most_steps), layout.actions
    real, ages = observed(layout, replay, rows), ages_in_episode(replay, rows)
    lags = min(layout.lags, max(int(ages.median()) - 1, 1))
    # A saturated action does not show what the law asked for.
    whole = (ages > lags) & (real.actions.abs() < 1).all(1)
    moves, states = real.pairs[whole].tensor_split([count], -1)
    inputs = layout.ages()[count:]
    inputs = inputs.masked_fill(inputs > lags, -1)
    law = regress(states, moves, moves.new_ones(len(moves)), inputs, 1, True, settings.outlier).mean
    # With no last action to move from, it takes what episodes began with, as far as those are enough.
    seen = layout.window.latest(replay.steps.observation[rows])
    weights, centre = (ages == 0) + 0.1 * (seen.shape[1] + 1) / len(rows), seen.mean(0)
    centred = functional.pad(seen - centre, (0, 1), value=1)
    first = regress(
        centred, real.actions, weights.double(), ages.new_zeros(len(centred.T)), 0, True, 1e9
    ).mean
    first[-1] -= centre @ first[:-1]
    usual = moves.abs().median(0).values if len(moves) else law.new_zeros(count)
    errors, travel = (x.square().mean(0).sqrt() for x in real.pairs.split([count, layout.width], -1)[::-1])
    sizes = {
        "errors": errors[: layout.count].clamp(min=1e-100),
        "moves": travel.clamp(min=travel.max() / 100),
    }
    return (
        vars(layout.loops)
        | sizes
        | {"travel": law.new_tensor(settings.travel), "law": law, "first": first, "usual_move": usual}
    )
