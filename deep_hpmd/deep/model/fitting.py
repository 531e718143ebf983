"""Training the world model, by unrolling it along replayed actions.

**Losses.** Errors are squared, because Q_h needs means, and divided by their predicted size, so that a
collision does not spoil the fit of free flight. The reward is two-hot on levels that span those seen, so it
never leaves that range. Ends and rare rewards are drawn more often than they occur, and weighted to undo
that. `model.rate` falls after 5,000 real steps, to a third at 50,000: at the full rate, a long run's model
can diverge and never recover.

**Chance.** A search follows the likeliest state while that explains 70% of every quantity's change and 98% of
every category and flag. Otherwise it averages over `model.outcomes` next states, or draws one for each step
of a continuous or factored plan. The options of a factored action are compared on the same draws. Variables
are drawn independently of each other. A quantity that has had only two values, such as a foot's contact, is
drawn as one of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.data.frames import Frames
from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.model.fused import FusedStep
from deep_hpmd.deep.model.settings import SurpriseSettings
from deep_hpmd.deep.model.surprise import Surprise
from deep_hpmd.deep.model.world import Forecast, WorldModel

_AT_ONCE = 2**20  # numbers read from replay together


class _Sequences(NamedTuple):
    """B sequences of U steps. Observations are flat, earliest first: [(U + 1) * B, ...]."""

    prepared: tuple[Tensor, ...]
    legal: Tensor | None
    actions: Tensor  # [U, B, ...]
    rewards: Tensor  # [U, B, bins]
    costs: Tensor  # the same, or the rewards again where the model predicts none
    weights: Tensor  # [U, B] of each step, and 0 past its episode's end
    moving: Tensor  # [U, B], the same where a next state follows. At a time limit one does.


class ModelFitter:
    saved = ("model", "seen", "holding", "surprise")

    def __init__(self, model: WorldModel, replay: Replay, surprise: SurpriseSettings) -> None:
        self.model, self.replay, self.settings = model, replay, model.settings
        self.surprise = Surprise(surprise, surprise.patience)
        self.seen = 0  # real steps
        self.holding = self.settings.held_fits  # the fits that are still to leave some steps out

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        """New steps test the model before it is fitted to them. Until any come, it holds some out."""
        model, replay, settings = self.model, self.replay, self.settings
        new = replay.since(self.seen)
        first, self.seen = not self.seen, replay.real
        if not first and len(new):
            self._test(new)
            self.holding = 0
            # A model that errs anyway, as on contacts, cannot tell a change.
            alarms = self._predicts_numbers() and model.trust.reliance > 0.5
            self.surprise.measure(replay, len(new), self._missed, alarms)
        watched = self.surprise.metrics(replay)
        held = self._held_out()
        self._observe(new)
        classes = model.reward_head.observe(
            replay.steps.reward[: replay.size], replay.steps.terminated[: replay.size]
        )
        if model.cost_head:
            costly = model.cost_head.observe(
                replay.steps.cost[: replay.size], replay.steps.terminated[: replay.size]
            )
            classes = classes + model.reward_head.width * (costly != costly.mode().values)
        if model.spec.has_latent_code:
            model.numbers.observe_code(*self._variables(replay.sample(4 * settings.batch, generator))[1:])
        self._fit_linear(generator)
        updates = settings.first_updates(replay.size) if first else settings.updates
        rows, weights = replay.sample_with_rare(classes, updates, settings.batch, generator)
        with model.trainer.fitting():
            for batch in self._batches(rows, weights * ~torch.isin(rows, held)):
                losses = self._losses(batch)
                model.trainer.step(torch.stack(list(losses.values())).sum(), settings.pace(replay.real))
        metrics = {f"{name}_loss": loss.item() for name, loss in losses.items()} | self._measure(generator)
        self._test(held)
        if model.drift and not model.drift.is_measured:  # fitted steps must do, until there are others
            self._measure_drift(new)
        self.holding = max(self.holding - 1, 0)
        model.trust.follow()
        metrics |= {"new_error": model.trust.error, "reliance": model.trust.reliance}
        return {f"model/{name}": value for name, value in metrics.items()} | watched

    def _observe(self, new: Tensor) -> None:
        """Take the scale of things from the steps in rows `new`."""
        encoder, replay, dtype = self.model.encoder, self.replay, self.model.spec.dtype
        for rows in new.split(max(_AT_ONCE // encoder.spec.width, 1)) if len(new) else ():
            before, after = replay.at(rows).observations, replay.steps.next_observation[rows].to(dtype)
            encoder.observe(before, after)
            self.model.numbers.observe(before, after)

    def _fit_linear(self, generator: torch.Generator) -> None:
        model, size, rows = self.model, self.model.encoder.numbers, self._measured(generator)
        rows = rows[~(self.replay.steps.terminated[rows] | torch.isin(rows, self._held_out()))]
        if model.linear.count and len(rows):
            batch, now, following = self._variables(rows)
            forecast = model.forecast(
                states := model.encoder.embed(model.trainer.average, now), batch.actions[0]
            )
            changes = model.numbers.scaled(now[:, :size], following[:, :size])
            model.linear.fit(torch.cat([states, forecast.actions], -1), forecast.numbers, changes)

    def _batches(self, first: Tensor, weights: Tensor) -> Iterator[_Sequences]:
        """One for each row of first [updates, B]. Many are read together, as small tensors are slow."""
        size = (
            self.settings.batch
            * (self.settings.unroll + 1)
            * max(self.model.spec.width, self.model.encoder.width)
        )
        count = max(_AT_ONCE // size, 1)
        for rows, shares in zip(first.split(count), weights.split(count), strict=True):
            yield from self._read(rows, shares, self.settings.unroll)

    def _read(self, first: Tensor, weights: Tensor, length: int) -> Iterator[_Sequences]:
        replay, count = self.replay, len(first)
        drawn = replay.sequences(first.flatten(), length)
        rows, valid = (x.unflatten(1, (count, -1)).transpose(0, 1).contiguous() for x in drawn)

        def along(before: Tensor, after: Tensor) -> Tensor:
            return torch.cat([before, after], 1).flatten(0, 2)

        def read(column: Tensor | Frames, rows: Tensor) -> list[Tensor]:
            """A few images at a time, which stay in the cache until they are shrunk."""
            parts = rows.flatten().split(_AT_ONCE // self.model.spec.width + 1)
            found = zip(*(self.model.encoder.prepare(column[part]) for part in parts), strict=True)
            return [torch.cat(x).unflatten(0, rows.shape) for x in found]

        observed = read(replay.steps.observation, rows[:, :1]), read(replay.steps.next_observation, rows)
        prepared = map(along, *observed)
        legal: tuple[Tensor | None, ...] = (None,) * count
        if replay.steps.legal is not None and replay.steps.next_legal is not None:
            legal = along(replay.steps.legal[rows[:, :1]], replay.steps.next_legal[rows]).chunk(count)
        ended, weights = replay.steps.terminated[rows], valid * weights[:, None] / rows[0].numel()
        rewards = self.model.reward_head.two_hot(replay.steps.reward[rows], ended)
        head = self.model.cost_head
        costs = head.two_hot(replay.steps.cost[rows], ended) if head else rewards
        inputs = zip(*(x.chunk(count) for x in prepared), strict=True)
        return map(
            _Sequences, inputs, legal, replay.steps.action[rows], rewards, costs, weights, weights * ~ended
        )

    def _losses(self, batch: _Sequences) -> dict[str, Tensor]:
        model, encoder, weights = self.model, self.model.encoder, self.model.trainer.weights
        size, count = encoder.numbers, batch.weights.shape[1]

        def read(rows: slice) -> Tensor:
            legal = None if batch.legal is None else batch.legal[rows]
            return encoder.read(weights, tuple(x[rows] for x in batch.prepared), legal)

        variables = read(slice(count))
        with torch.no_grad():
            later = read(slice(count, None))[:, : encoder.variables]
        terms: dict[str, list[Tensor]] = {"reward": [], "dynamics": []}
        if encoder.spec.has_latent_code:
            terms["reconstruction"] = [encoder.reconstruction_loss(weights, variables, batch.prepared)]
        for t, following in enumerate(later.split(count)):
            forecast = model.forecast(encoder.embed(weights, variables), batch.actions[t], weights)
            terms["reward"].append(
                model.reward_head.loss(forecast.reward, batch.rewards[t]) @ batch.weights[t]
            )
            if model.cost_head:
                cost = model.cost_head.loss(forecast.cost, batch.costs[t]) @ batch.weights[t]
                terms.setdefault("cost", []).append(cost)
            now, losses = variables[:, :size].detach(), []
            if size:
                losses.append(model.numbers.loss(forecast.numbers, now, following[:, :size])[0])
            if model.categories.width:
                losses.append(model.categories.loss(forecast.categories, following[:, size:])[0])
            terms["dynamics"] += [loss @ batch.moving[t] for loss in losses]
            if (
                t + 1 < self.settings.unroll
            ):  # no gradient could pass through a drawn category, so it is the real one
                predicted = torch.cat([model.numbers.mean(forecast.numbers, now), following[:, size:]], -1)
                variables = encoder.after(variables, forecast.actions, predicted)
        return {name: sum(parts[1:], parts[0]) for name, parts in terms.items()}

    def _variables(self, rows: Tensor) -> tuple[_Sequences, Tensor, Tensor]:
        """The steps in rows [B], and their variables [B, V] before and after."""
        (batch,) = self._read(
            rows[None], torch.ones(1, len(rows), device=rows.device, dtype=torch.float32), 1
        )
        now, following = self.model.encoder.read(
            self.model.trainer.average, batch.prepared, batch.legal
        ).chunk(2)
        return batch, now, following

    def errors(self, rows: Tensor) -> tuple[Tensor, Forecast]:
        """For rows [B]: the errors [B, V + 1] of each variable, unless the task ended, and of the reward."""
        model, encoder, paid = self.model, self.model.encoder, self.replay.steps.reward[: self.replay.size]
        batch, now, following = self._variables(rows)
        forecast = model.forecast(encoder.embed(model.trainer.average, now), batch.actions[0])
        size, misses, moving = encoder.numbers, [], batch.moving[0] > 0
        if size:
            misses.append(model.numbers.loss(forecast.numbers, now[:, :size], following[:, :size])[1])
        if model.categories.width:
            misses.append(
                model.categories.loss(forecast.categories, following[:, size : encoder.variables])[1]
            )
        missed = (model.reward_head.mean(forecast.reward)[0] - paid[rows]).square()
        missed /= paid.var(correction=0) if paid.diff().any() else 1
        return (
            torch.cat([torch.cat(misses, -1) * moving[:, None], missed[:, None].float()], -1),
            forecast,
        )

    def _predicts_numbers(self) -> bool:
        return bool(self.model.encoder.quantities) and not self.model.spec.has_latent_code

    def _missed(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Errors [B, V], and which may tell of a change: not those in a place that is new to the model."""
        model, count = self.model, self.model.encoder.quantities
        if not self._predicts_numbers():
            return (errors := self.errors(rows)[0].sqrt()), errors < 0
        batch, now, following = self._variables(rows)
        forecast = model.forecast(model.encoder.embed(model.trainer.average, now), batch.actions[0])
        size = model.encoder.numbers
        errors = (model.numbers.scaled(now[:, :size], following[:, :size]) - forecast.numbers[:, :size])[
            :, :count
        ]
        known = model.uncertainty(forecast) < self.surprise.settings.familiar(model.usual_uncertainty)
        moving = (now != following)[:, :count].float().mean(0) > 0.5  # unlike a set point or a contact
        return errors * (batch.moving[0] > 0)[:, None], known[:, None] & moving

    def _test(self, rows: Tensor) -> None:
        """What the model cannot explain even of fitted steps is chance, and no reason to distrust it."""
        if len(rows):
            errors, _ = self.errors(rows[:: len(rows) // self._most_measured() + 1])
            self.model.worst_error = float(errors.clamp(max=1).mean(0).max())
            counted = 1 - (self.model.unexplained / self._chances()).square().clamp(max=1)
            errors = (errors.clamp(max=self.settings.largest_error) * counted).mean(-1)
            self.model.trust.measure(errors, self.replay.real)
            self._measure_drift(rows)

    def _measure_drift(self, rows: Tensor) -> None:
        model, replay = self.model, self.replay
        if (drift := model.drift) is None:
            return

        def predict(first: Tensor, plans: Tensor) -> Tensor:
            states, step = [model.encode(*replay.at(first)[1:])], FusedStep(model)
            for actions in plans:
                states.append(step(states[-1], actions)[0])
            return model.encoder.measures(torch.stack(states[1:]), drift.places)

        # The first models improve so fast that their errors say little of the next one's.
        drift.measure(replay, rows, predict, min(self.settings.memory(replay.real), replay.real / 5))

    def _held_out(self) -> Tensor:
        settings, rows = self.settings, self.replay.newest(self.replay.size * bool(self.holding))
        return rows[
            (rows // settings.block % settings.held_out == settings.held_out - 1) & self.replay.is_real(rows)
        ]

    def _chances(self) -> Tensor:
        """The errors [V + 1] from which each variable, and the reward, is taken to be random."""
        chances = torch.full_like(self.model.unexplained, self.settings.chance)
        chances[self.model.encoder.numbers : -1] = self.settings.category_chance
        return chances.index_fill(0, self.model.numbers.flags, self.settings.category_chance)

    def _measure(self, generator: torch.Generator) -> dict[str, float]:
        """On fitted steps: fit the leverage, and decide whether the likeliest next state is enough."""
        model, replay, settings = self.model, self.replay, self.settings
        errors, forecast = self.errors(self._measured(generator))
        model.leverage.fit(forecast.hidden, int(replay.is_real(replay.newest(replay.size)).sum()))
        model.unexplained, model.usual_uncertainty = errors.mean(0), float(model.uncertainty(forecast).mean())
        variables = model.unexplained[:-1]
        model.deterministic = settings.outcomes == 1 or not (variables > self._chances()[:-1]).any()
        return {
            "error_1_steps": float(variables.mean()),
            "unexplained": float(variables.max()),
            "reward_error": float(model.unexplained[-1]),
            "uncertainty": model.usual_uncertainty,
        }

    def _measured(self, generator: torch.Generator) -> Tensor:
        """Rows that stand for all of replay."""
        replay, count = self.replay, self._most_measured()
        whole = replay.size <= count and not replay.stale
        return replay.newest(count) if whole else replay.sample(count, generator, recency=1)

    def _most_measured(self) -> int:
        return min(self.settings.measured_steps, max(4 * _AT_ONCE // self.model.spec.width, 1))
