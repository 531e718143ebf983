"""A Gaussian policy whose mean move is linear in the state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.feedback.loops import Layout
from deep_hpmd.feedback.playback import explicable, observed
from deep_hpmd.feedback.quadratic import greedy
from deep_hpmd.feedback.regression import Regression
from deep_hpmd.feedback.settings import FeedbackSettings
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Record, Theta
from deep_hpmd.hpmd.update import Update

LEAST_STD = 1e-7  # in half-ranges: the rounding of an action


class LinearPolicy:
    """`initial` must be set, to what `clone` gave. A record holds the gains [d, A] after its step."""

    memory: int | None = 1
    saved = ()

    def __init__(self, update: Update, layout: Layout) -> None:
        self.update, self.layout, self.iteration = update, layout, 0
        self.initial: Record = {}

    def recover(self, iteration: int, records: Sequence[Record]) -> None:
        record = records[-1] if records else self.initial | {"pull": torch.ones(())}
        self.iteration, self.gains, self.pull = iteration, record["law"], float(record["pull"])
        self.precision = (self.pull * self.initial["dither"]).clamp(min=LEAST_STD) ** -2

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
        best = greedy(theta["q"], self.layout.actions, self.layout.width) if shown else self.initial["law"]
        pull = beta * self.pull + (1 - beta) * (not shown)
        record = theta | {"law": best.lerp(self.gains, beta), "pull": best.new_tensor(pull)}
        self.recover(self.iteration + 1, [record])
        return record

    def as_initial(self) -> Record:
        """This policy as another run's pi_0. What travel it has used up is not granted again."""
        return self.initial | {"law": self.gains, "travel": 0.1 + self.initial["travel"] ** self.pull}


def clone(layout: Layout, replay: Replay, settings: FeedbackSettings) -> Record:
    """pi_0, with the loops that it is for. It is exact for a PID, and no longer than it has to be."""
    rows, ages = explicable(layout, replay, settings.most_steps)
    real, count = observed(layout, replay, rows), layout.actions
    moves, states = real.pairs.tensor_split([count], -1)
    unsaturated = (real.actions.abs() < 1).all(1).double()  # or it does not show what the law asked for
    law = Regression(ages[count:], 1, True, settings.outlier)(states, moves, unsaturated).mean
    # Noise on a move adds up, as a load does. The behaviour's own drift shows how much of that it meets.
    span = min(settings.drift, len(moves))
    drifts = moves.unfold(0, span, 1).sum(-1)
    sizes = real.pairs.square().mean(0).sqrt().clamp(min=1e-100)
    return vars(layout.loops) | {
        "law": law,
        "first": _first_actions(layout, replay, replay.newest(settings.most_steps)),
        "errors": sizes[count : count + layout.count],
        "moves": sizes[:count].clamp(min=sizes[:count].max() / 100),
        "dither": settings.dither * drifts.abs().median(0).values / span**0.5,
        "travel": law.new_tensor(settings.travel),
    }


def _first_actions(layout: Layout, replay: Replay, rows: Tensor) -> Tensor:
    """Weights [Q + 1, A] on an observation and a constant, for when there is no last action to move from.

    They follow the beginnings of episodes, or all steps as far as those are too few.
    """
    seen, actions = (
        layout.window.latest(replay.steps.observation[rows]),
        observed(layout, replay, rows).actions,
    )
    weights = (replay.ages(rows) == 0).double() + 4 * seen.shape[1] / len(rows)
    centre, usual = (weights @ x / weights.sum() for x in (seen, actions))
    slopes = Regression(rows.new_zeros(len(centre)))(seen - centre, actions - usual, weights).mean
    return torch.cat([slopes, (usual - centre @ slopes)[None]])
