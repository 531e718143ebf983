"""Training the learned model's three functions by unrolling it along replayed actions."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.replay import Replay
from deep_hpmd.models.learned.dynamics import LearnedModel
from deep_hpmd.models.learned.prediction import Prediction
from deep_hpmd.nn.networks import FIRST, Average, Trainer, Weights, model_pace
from deep_hpmd.nn.scaling import reciprocal

CHANCE = 0.05  # the unexplained share of a variable's change past which the model uses its outcomes
_AT_ONCE = 2**19  # numbers read from replay together
_AVERAGED = 4  # updates behind the logged losses
_SUREST = 0.05  # the least error that a prediction is weighted for, in its own standard deviations


class _Sequences(NamedTuple):
    """B sequences of U steps. Tensors are flat, earliest first: [(U + 1) * B, ...] or [U * B, ...]."""

    prepared: tuple[Tensor, ...]
    legal: Tensor | None
    taught: Tensor | None  # the value and the prior's outputs at the real states
    actions: Tensor  # [U, B, ...], embedded
    rewards: Tensor  # [U * B, 2], the same twice
    known: Tensor  # [U * B, L + 2]: 1 where the data has that column of the state, or that reward
    valid: Tensor  # [U * B], 1 while the episode lasts
    going_on: Tensor  # [U * B], 1 where a next state follows. At a time limit one does.
    boosts: Tensor  # [U * B], the log of the factor by which the sampling raised the odds of ending


class ModelFitter:
    """Value and prior targets are the prediction's own at the real states, as the leaf last fitted them."""

    saved = ("model", "trainer", "average", "seen")

    def __init__(
        self,
        model: LearnedModel,
        prediction: Prediction,
        replay: Replay,
        unroll: int,
        updates: int,
        batch: int,
        rate: float,
        generator: torch.Generator,
    ) -> None:
        self.model, self.prediction, self.replay = model, prediction, replay
        self.unroll, self.updates, self.batch = unroll, updates, batch
        encoder, self.seen = model.encoder, 0
        # Without learned features the prediction has no drift to follow, and nothing to shape.
        shaped = prediction.trainer.weights if encoder.features else {}
        self.trainer = Trainer("model", model.weights | shaped, rate)
        self.average = Average(model.weights)
        # Which latent columns make up each variable: a quantity, a category, the mask, the features.
        sizes = [1] * len(encoder.inputs.quantities) + [n for n in encoder.spec.categories if n]
        sizes += [encoder.anchors - encoder.inputs.width] * encoder.spec.masked
        self.observed, self.sizes = len(sizes), sizes + [encoder.features] * bool(encoder.features)
        self.shares = torch.ones(encoder.width + 2, device=replay.device) / len(self.sizes)
        self.shares[encoder.anchors : -2] /= max(encoder.features, 1)
        self.shares[-2:] = self.shares.new_tensor([1, 0.3])
        # The many zeros of a category are easy, and weighted as such they would drown the other losses.
        self.surest = torch.full_like(self.shares, _SUREST)
        self.surest[len(encoder.inputs.quantities) : encoder.anchors] = 1

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        model, replay, dtype = self.model, self.replay, self.model.spec.dtype
        new = replay.newest(replay.added - self.seen)
        for rows in new.split(max(_AT_ONCE // model.spec.width, 1)) if len(new) else ():
            before, after = replay.observations[rows].to(dtype), replay.next_observations[rows].to(dtype)
            model.observe(before, after, replay.rewards[rows], replay.terminated[rows])
        updates, self.seen = self.updates * (1 if self.seen else FIRST), replay.added
        gain, latest = reciprocal(model.units["scale"][:-1]), list[tuple[dict[str, Tensor], Tensor, Tensor]]()
        self.average.swap()
        for batch in self._batches(updates, generator):
            with torch.enable_grad():
                losses, squares = self._losses(batch, gain)
                self.trainer.step(torch.stack(list(losses.values())).sum(), model_pace(replay.added))
            self.average.add()
            latest = [*latest, (losses, squares, batch.known)][-_AVERAGED:]
        self.average.swap()
        return self._judge(latest, batch)

    def _batches(self, updates: int, generator: torch.Generator) -> Iterator[_Sequences]:
        """One for each update. Many are prepared together, as small tensors cost mostly overhead."""
        teacher, model = self.trainer.frozen(), self.model
        size = self.batch * (self.unroll + 1) * max(model.spec.width, model.encoder.width)
        for group in torch.arange(updates).split(max(_AT_ONCE // size, 1)):
            yield from self._draw(len(group), teacher, generator)

    def _draw(self, count: int, teacher: Weights, generator: torch.Generator) -> Iterator[_Sequences]:
        model, replay = self.model, self.replay
        first, boost = replay.sample_with_ends(count, self.batch, generator)
        drawn = replay.sequences(first.flatten(), self.unroll)
        rows, valid = (x.unflatten(1, (count, -1)).transpose(0, 1).contiguous() for x in drawn)

        def along(first: Tensor, following: Tensor) -> Tensor:
            return torch.cat([first[rows[:, :1]], following[rows]], 1).flatten(0, 2)

        def each(x: Tensor | None) -> tuple[Tensor | None, ...]:
            return (None,) * count if x is None else x.chunk(count)

        observations = along(replay.observations, replay.next_observations)
        prepared, legal, taught = model.encoder.prepare(observations.to(model.spec.dtype)), None, None
        if replay.legal is not None and replay.next_legal is not None:
            legal = along(replay.legal, replay.next_legal)
        if model.encoder.features:
            taught = self.prediction.mlp(teacher, model.encoder(teacher, prepared, legal))
        steps, lasting = rows.flatten(1), valid.flatten(1).float()
        going_on = lasting * ~replay.terminated[steps]
        known = going_on[..., None].repeat(1, 1, len(self.shares))
        known[..., -1] = lasting - going_on
        boosts = torch.zeros_like(lasting)
        boosts[:, : self.batch] = boost
        return map(
            _Sequences,
            zip(*(x.chunk(count) for x in prepared), strict=True),
            each(legal),
            each(taught),
            model.embed(replay.actions[rows]),
            replay.rewards[steps].float()[..., None].expand(-1, -1, 2),
            known,
            lasting,
            going_on,
            boosts,
        )

    def _losses(self, batch: _Sequences, gain: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The losses, and the squared errors [U * B, L + 2] of the next states and the two rewards."""
        model, size = self.model, self.batch
        encoded = model.encoder(model.weights, batch.prepared, batch.legal)
        wanted, states, steps, chance = encoded.detach()[size:], [encoded[:size]], [], []
        for actions, real in zip(batch.actions, wanted.split(size), strict=True):
            steps.append(model.advance(states[-1], actions))
            state, _, hidden = steps[-1]
            if not model.deterministic:
                state, loss = _match(*model.spread(state, hidden), real, (gain.square() * self.shares)[:-2])
                chance.append(loss)
            states.append(state)
        means, signals, hidden = (torch.cat(part) for part in zip(*steps, strict=True))
        predicted, logits = torch.cat([means, signals], -1).split_with_sizes([len(gain), 1], -1)
        errors = (predicted - torch.cat([wanted, batch.rewards], -1)) * gain
        # Squared errors, because Q_h needs means: a robust loss would learn the median of a gamble. Each is
        # weighted by the size expected of it, which keeps the mean, so that collisions do not spoil the rest.
        squares, doubts = errors * errors, model.doubt(model.weights, hidden)
        weights = batch.known * self.shares / doubts.detach().clamp(min=self.surest)
        squares_of_doubt = functional.mse_loss(doubts, errors.detach().abs(), reduction="none")
        losses = {
            "dynamics": (weights * (squares + squares_of_doubt)).sum() / len(errors),
            "termination": functional.binary_cross_entropy_with_logits(
                logits[:, 0] - batch.boosts, batch.going_on, batch.valid
            ),
        }
        if batch.taught is not None:
            alive = 0.25 * torch.cat([batch.valid[:size], batch.going_on])[:, None]
            misses = functional.mse_loss(self.prediction(torch.cat(states)), batch.taught, reduction="none")
            losses["prediction"] = (alive * misses).mean()
        if chance:
            losses["chance"] = (torch.cat(chance) * batch.going_on).mean()
        if model.encoder.decoder:
            losses["reconstruction"] = model.encoder.reconstruction_loss(
                model.weights, states[0], batch.prepared[1][:size]
            )
        return losses, squares.detach()

    def _judge(
        self, latest: list[tuple[dict[str, Tensor], Tensor, Tensor]], batch: _Sequences
    ) -> dict[str, float]:
        """Decide from the latest updates whether the model needs its outcomes, and return the metrics."""
        model, (losses, *parts) = self.model, zip(*latest, strict=True)
        squares, known = (torch.stack(part).unflatten(1, (self.unroll, -1)) for part in parts)
        errors = (squares * known).sum((0, 2)) / known.sum((0, 2)).clamp(min=1)  # [U, L + 2]
        unexplained = torch.stack([part.sum() for part in errors[0, :-2].split(self.sizes)])
        if model.spec.image:
            features = model.encoder(model.weights, batch.prepared, batch.legal)[:, model.encoder.anchors :]
            unexplained[-1] *= reciprocal(features.var(0, correction=0).sum())
        worst = float(unexplained[: None if model.spec.image else self.observed].max())
        model.deterministic = model.count == 1 or worst < CHANCE
        metrics = {f"{name}_loss": sum(x[name] for x in losses) / len(losses) for name in losses[0]}
        metrics |= {f"error_{t}_steps": x for t, x in enumerate(errors[:, :-2] @ self.shares[:-2], 1)}
        metrics |= {"reward_error": errors[0, -2], "final_reward_error": errors[0, -1], "unexplained": worst}
        return {f"model/{name}": float(value) for name, value in metrics.items()}


def _match(outcomes: Tensor, log_chances: Tensor, real: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The outcome [B, L] nearest to the real next state, and a loss [B] that clusters outcomes [B, C, L].

    Outcomes share a step by inverse distance (fuzzy c-means), so an idle one drifts to where they are few.
    """
    distances = (outcomes - real[:, None]).square() @ weights
    shares = (-3 * (distances.detach() + 1e-6).log()).softmax(-1)
    nearest = outcomes[torch.arange(len(real), device=real.device), shares.argmax(-1)]
    return nearest, (shares * (distances + 0.2 * (shares.clamp(min=1e-9).log() - log_chances))).sum(-1)
