"""`model=learned` for a board, an image of zeros and ones: the model predicts the next board itself.

The same rule serves every cell, so what is learned in one place holds in all, and rollouts stay sharp.
A cell sees those within two of it. A channel that has always held exactly one piece keeps exactly one, and
the search follows the likeliest board. A board is an unmasked image of booleans, or of integers from 0 to 1.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.replay import Replay
from deep_hpmd.data.window import Window
from deep_hpmd.deep.model.refit import SelfFitting
from deep_hpmd.deep.model.settings import BoardSettings, FitSettings
from deep_hpmd.deep.nn.networks import MLP, Weights, uniform
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.hpmd.distributions import pick
from deep_hpmd.hpmd.keys import runs
from deep_hpmd.hpmd.protocols import Outcomes, Transition
from deep_hpmd.hpmd.streams import random_uniform

_CACHED = 2**19  # hidden units computed at once


class BoardModel(SelfFitting):
    """States are rows of a window of boards. A cell sees its neighbours, and a summary of the rest.

    A gain, a loss and an end are events that any cell can cause. The reward is the largest seen, times the
    chance of a gain less that of a loss: a mean that is exactly 0 where nothing happens.
    """

    saved = ("trainer", "scale", "single")
    calls, deterministic = 0, True  # the search takes the likeliest board; only rollouts draw others

    def __init__(
        self, window: Window, fit: FitSettings, settings: BoardSettings, generator: torch.Generator
    ) -> None:
        self.window, spec = window, window.present
        assert spec.image
        self.spec, self.shape, self.fitting, self.settings, width = spec, spec.image, fit, settings, fit.width
        channels, side = self.shape[0], 2 * settings.reach + 1
        self.summary = MLP("summary", [window.head.width, width, width])
        self.action = MLP("action", [window.length * spec.actions, width])
        self.rule = MLP("rule", [width, width, channels + 3], last=0.1)
        weights = {
            "kernel": uniform((width, window.length * channels, side, side), side * side, 1, generator),
            "places": torch.zeros(
                spec.width // channels, width, device=generator.device, dtype=torch.float32
            ),
        }
        for network in (self.summary, self.action, self.rule):
            weights |= network.initial(generator)
        self.chunk = max(_CACHED // weights["places"].numel(), 1)
        self.trainer = Trainer("model", weights, fit, fit.averaged_updates)
        self.scale = -1.0  # the largest reward, once any has been seen
        # Which channels have always held exactly one piece, such as a paddle.
        self.single = torch.ones(channels, dtype=torch.bool, device=generator.device)

    def observe(self, states: Tensor) -> Tensor:
        return states

    def legal(self, states: Tensor) -> None:
        return None

    def _predict(self, weights: Weights, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The logits [B, D] that each entry flips, and those [B, 3] of a gain, a loss and an end."""
        pixels, past = states.tensor_split([self.window.head.width], -1)
        owners = None
        if not torch.is_grad_enabled():  # a search tries several actions on each board
            first, owners = runs(pixels)
            pixels = pixels[first]
        boards = pixels.unflatten(1, (-1, *self.shape[1:])).contiguous(memory_format=torch.channels_last)
        near = (
            functional.conv2d(boards, weights["kernel"], padding=self.settings.reach)
            .flatten(2)
            .transpose(1, 2)
        )
        taken = torch.cat([self.spec.vectors(actions), past], -1)
        seen = near.add_(weights["places"]).add_(self.summary(weights, pixels)[:, None])
        seen = seen if owners is None else seen.index_select(0, owners)
        cells = seen.add_(self.action(weights, taken)[:, None]).relu_()
        outputs = self.rule(weights, cells.flatten(0, 1)).unflatten(0, (len(states), -1))
        flips, events = outputs.mT.split([self.shape[0], 3], 1)
        return flips.flatten(1) - self.settings.rare, events.logsumexp(-1) - 2 * self.settings.rare

    def _transition(self, states: Tensor, actions: Tensor, generator: torch.Generator | None) -> Transition:
        """A drawn board, or without a generator the likeliest."""
        parts = map(
            partial(self._predict, self.trainer.average), states.split(self.chunk), actions.split(self.chunk)
        )
        flips, events = map(torch.cat, zip(*parts, strict=True))
        flipped, (gain, loss, end) = flips > 0, events.sigmoid().unbind(-1)
        if generator is not None:
            # One draw serves a whole board, so that pieces which move together do so.
            draws = random_uniform(generator, len(states), 1)
            flipped ^= flips.abs() < draws.logit()
        boards = self.window.latest(states)
        following = (boards - flipped.float()).abs_()
        if self.single.any():
            after, now, logits = (x.unflatten(1, (self.shape[0], -1)) for x in (following, boards, flips))
            self._place(after, now, logits, generator)
        return Transition(self.window.push(states, actions, following), (gain - loss) * self.scale, 1 - end)

    def _place(
        self, following: Tensor, now: Tensor, flips: Tensor, generator: torch.Generator | None
    ) -> None:
        """Put each single piece on one cell of `following` [B, C, H * W].

        Cell by cell, a piece that may go either way would vanish or split, which spoils the rollout.
        """
        chances = (flips[:, self.single] * (1 - 2 * now[:, self.single])).sigmoid_().flatten(0, 1)
        best, cells = chances.max(-1)
        if generator is not None:
            cells = pick(chances.mul_(chances >= self.settings.stray * best[:, None]).cumsum(-1), generator)
        placed = torch.zeros_like(chances).scatter_(1, cells[:, None], 1)
        following[:, self.single] = placed.unflatten(0, (len(now), -1))

    def outcomes(self, states: Tensor, actions: Tensor, samples: int, generator: torch.Generator) -> Outcomes:
        following, rewards, going_on = self._transition(states, actions, None)
        return Outcomes(following[:, None], rewards, going_on[:, None])

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        return self._transition(states, actions, generator)

    def fit(self, replay: Replay, generator: torch.Generator) -> dict[str, float]:
        updates = self.fitting.first_updates(replay.size) if self.scale < 0 else self.fitting.updates
        self.scale = max(self.scale, float(replay.steps.reward[: replay.size].abs().max()))
        kinds = (replay.steps.reward[: replay.size].sign() + 1).long() + 3 * replay.steps.terminated[
            : replay.size
        ]
        surprise = functional.binary_cross_entropy_with_logits
        drawn = replay.sample_with_rare(kinds, updates, self.fitting.batch, generator)
        with self.trainer.fitting():
            for rows, weights in zip(*drawn, strict=True):
                states, ended = replay.steps.observation[rows].float(), replay.steps.terminated[rows].float()
                boards, following = map(self.window.latest, (states, replay.steps.next_observation[rows]))
                self.single &= (boards.unflatten(1, (self.shape[0], -1)).sum(-1) == 1).all(0)
                flipped = (boards != following).float()
                paid = replay.steps.reward[rows].float() / (self.scale or 1)
                shares, gains_and_losses = weights[:, None], torch.stack([paid, -paid], -1).relu()
                flips, events = self._predict(self.trainer.weights, states, replay.steps.action[rows])
                losses = {
                    "dynamics": surprise(flips, flipped, shares * (1 - ended[:, None])) * flips.shape[1],
                    "reward": 6 * surprise(events[:, :2], gains_and_losses, shares),
                    "termination": 3 * surprise(events[:, 2], ended, weights),
                }
                self.trainer.step(torch.stack(list(losses.values())).sum(), self.fitting.pace(replay.real))
        return {f"model/{name}_loss": loss.item() for name, loss in losses.items()}
