"""`history=auto`: the shortest window past which the error of a model on held-out steps stops falling."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.replay import Replay
from deep_hpmd.data.window import Window
from deep_hpmd.deep.model.settings import MemorySettings
from deep_hpmd.deep.nn.networks import MLP
from deep_hpmd.deep.nn.scaling import LIMIT, Inputs, UsedHistory, reciprocal, thumbnail
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.hpmd.streams import derived_seed

LENGTHS = (1, 2, 3, 4, 6, 8)  # that are compared
MOST_FRAMES, MOST_PAST = 3, 256  # images in a window, and columns for its earlier steps
_NUMBERS = 2**23  # in the observations that are fitted, at most


def longest(window: Window) -> int:
    most = MOST_FRAMES if window.pixels else LENGTHS[-1]
    return max(x for x in LENGTHS if x <= min(most, max(1 + MOST_PAST // window.step, 2)))


@dataclass
class HistoryChoice:
    """It looks again whenever the steps have doubled, and sets how much of the window the networks read.

    A run without memory looks less often, to tell the user, and only where its own model errs: `errors` gives
    that model's, if it has any, with the quantities first.
    """

    window: Window
    replay: Replay
    history: UsedHistory
    settings: MemorySettings
    seed: int
    errors: Callable[[], Tensor | None]
    looked: int = 0  # the steps at that time
    wanted: int = 1

    def __call__(self, generator: torch.Generator | None = None) -> dict[str, float]:
        """Its draws follow from the steps alone, so it may be asked ahead of an iteration."""
        added, chooses = self.replay.real, self.window.length > 1
        errors = None if chooses else self.errors()
        if chooses:
            due = added >= max(self.settings.first_choice, 2 * self.looked)
        else:
            due = added >= max(self.settings.first_advice, 4 * self.looked) and self.wanted == 1
            due = due and (errors is None or float(errors.max()) > 2 * self.settings.hidden)
        if due:
            draws = torch.Generator(self.replay.device).manual_seed(derived_seed(self.seed, added, "history"))
            most = self.window.length if chooses else longest(self.window)
            lengths = [x for x in LENGTHS if x <= most and (chooses or x in (1, 3, most))]
            known = None if errors is None else errors[: len(self.window.quantities)] <= self.settings.hidden
            found = needed_length(self.window, self.replay, self.settings, lengths, draws, known)
            self.wanted = found if found > 1 else self.wanted  # a good policy holds still, and hides the need
            self.looked = added
            self.history.steps = min(self.wanted, self.window.length)
        return {"model/history": self.wanted} if self.looked or chooses else {}

    def state_dict(self) -> dict[str, int]:
        return {"looked": self.looked, "wanted": self.wanted}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.looked, self.wanted = state["looked"], state["wanted"]
        self.history.steps = min(self.wanted, self.window.length)


def needed_length(
    window: Window,
    replay: Replay,
    settings: MemorySettings,
    lengths: list[int],
    generator: torch.Generator,
    known: Tensor | None = None,
) -> int:
    """1, unless a longer window halves the error in some variable, by two standard errors.

    Quantities that are `known` [Q] from one observation do not count.
    """
    earlier, inside = replay.preceding(lengths[-1])
    rows = inside[1].nonzero()[:, 0]
    most = min(settings.most_steps, max(_NUMBERS // window.spec.width, 4 * settings.fewest_steps))
    rows = rows[torch.randperm(len(rows), generator=generator, device=rows.device)[:most]]
    held = rows // settings.block % 4 == 0
    if len(rows) < settings.fewest_steps or held.all() or held.sum() < 2:
        return 1
    inputs, targets, groups = _examples(window, replay, settings, earlier[:, rows], inside[:, rows])
    squares = _held_out_squares(
        [torch.cat(inputs[:x], -1) for x in lengths], targets, held, settings, generator
    )
    members = functional.one_hot(groups).float()
    # The floor keeps the rounding of a steady change, such as a clock's, from counting.
    squares = (
        squares @ members / (targets.square().mean(0) + 1e-4).matmul(members).clamp(min=1e-4)
    )  # [M, N, G]
    # Hidden state shows at most steps. A rare collision is told better from the past too, but is none.
    squares = squares.clamp(max=1)
    errors, spare = squares.mean(1), squares[0] / 2 - squares
    halved = spare.mean(1) > 2 * spare.std(1) / len(spare[0]) ** 0.5
    helped = halved.any(0) & (errors[0] > settings.hidden)
    if known is not None and len(known) < len(helped):  # or they were pooled
        helped[: len(known)] &= ~known
    if not helped.any():
        return 1
    scores = (errors[:, helped] + settings.hidden / 20).log().mean(-1)
    return lengths[int((scores <= scores.min() + settings.level).int().argmax())]


def _examples(
    window: Window,
    replay: Replay,
    settings: MemorySettings,
    rows: Tensor,
    inside: Tensor,
) -> tuple[list[Tensor], Tensor, Tensor]:
    """From rows [K, N], newest first: each step's inputs [N, I], targets [N, T], and their variables [T]."""
    spec, inputs = window.present, Inputs(window.present, replay.device)
    following = window.latest(replay.steps.next_observation[rows[0]].to(spec.dtype))
    before = window.latest(replay.steps.observation[rows[1]].to(spec.dtype))  # some of which begin an episode
    scaling, count = inputs.update(torch.cat([before, following])), len(inputs.quantities)
    sizes = [1] * count + list(spec.digits) if inputs.width <= 2 * settings.columns else [settings.columns]

    def pooled(observations: Tensor) -> Tensor:
        columns = inputs.columns(observations, scaling)
        parts = [functional.adaptive_avg_pool1d(columns, sum(sizes)) if sizes else columns]
        if spec.image:
            parts.append(thumbnail(inputs.image(observations, scaling), settings.side))
        return torch.cat(parts, -1)

    seen = [pooled(window.latest(replay.steps.observation[x].to(spec.dtype))) for x in rows]
    actions, changes = spec.vectors(replay.steps.action[rows]), pooled(following) - seen[0]
    usual = torch.cat([changes, seen[0] - seen[1]]).square().mean(0)
    size = reciprocal(usual.clamp(min=usual.mean() / 100 if spec.has_latent_code else 0).sqrt())
    steps = [torch.cat([seen[0], actions[0]], -1)] + [
        torch.cat([((seen[k - 1] - seen[k]) * size).clamp(-LIMIT, LIMIT), actions[k]], -1)
        * inside[k, :, None]
        for k in range(1, len(rows))
    ]
    rewards = replay.steps.reward[rows[0], None]
    paid = ((rewards - rewards.mean()) * reciprocal(rewards.std())).float()
    pictured = changes.shape[1] - sum(sizes)
    variables = torch.tensor([*sizes, pictured, 1], device=rows.device)
    groups = torch.arange(len(variables), device=rows.device).repeat_interleave(variables)
    return steps, torch.cat([(changes - changes.mean(0)) * size, paid], -1), groups


def _held_out_squares(
    inputs: list[Tensor], targets: Tensor, held: Tensor, settings: MemorySettings, generator: torch.Generator
) -> Tensor:
    """Squared errors [M, held, T] of a small network for each of M inputs [N, I].

    Its last layer is solved for, with the inputs beside it, as much of a plant is linear.
    """
    squares, fitted = [], (~held).nonzero()[:, 0]
    draws = fitted[
        torch.randint(
            len(fitted), (settings.updates, settings.batch), generator=generator, device=held.device
        )
    ]
    for x in inputs:
        network = MLP(
            "probe", [x.shape[1], settings.width, settings.width, targets.shape[1]], 0.1, functional.silu
        )
        trainer = Trainer("model", network.initial(generator), settings, settings.updates / 10)
        with torch.enable_grad():
            for rows in draws:
                trainer.step(functional.mse_loss(network(trainer.weights, x[rows]), targets[rows]))
        features = functional.pad(torch.cat([x, network.hidden(trainer.average, x)], -1), (0, 1), value=1)
        known, goals = features[fitted].double(), targets[fitted].double()
        gram, moments, eye = (
            known.T @ known,
            known.T @ goals,
            torch.eye(known.shape[1], device=x.device, dtype=torch.float32),
        )
        fits = (torch.linalg.solve(gram + ridge * eye, moments).float() for ridge in (0.1, 10, 1000))
        misses = [(features[held] @ fit - targets[held]).square() for fit in fits]
        best = torch.stack(misses).mean(1).argmin(0)
        squares.append(torch.stack(misses).gather(0, best.expand(1, *misses[0].shape))[0])
    return torch.stack(squares)
