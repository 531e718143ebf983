"""Training the learned model's three functions by unrolling it along replayed actions."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.models.learned import LearnedModel
from deep_hpmd.models.prediction import Prediction
from deep_hpmd.networks import Trainer, Weights
from deep_hpmd.replay import Replay
from deep_hpmd.scaling import reciprocal

CHANCE = 0.05  # the unexplained share of a variable's change past which the model uses its outcomes
_AT_ONCE = 2**19  # numbers read from replay together
_FIRST = 4  # times the usual updates in the first fit
_AVERAGED = 5  # updates behind the logged losses


class _Sequences(NamedTuple):
    """B sequences of U steps. Tensors over states are flat, [(U + 1) * B, ...], earliest first."""

    prepared: tuple[Tensor, ...]
    legal: Tensor | None
    values: Tensor
    priors: Tensor
    actions: Tensor  # [U, B, ...], embedded
    rewards: Tensor  # [U, B], in the model's units
    valid: Tensor  # [U, B], 1 while the episode lasts
    going_on: Tensor  # [U, B], 1 where a next state follows. At a time limit one does.


class ModelFitter:
    """Value and prior targets are the prediction's own at the real states, as the leaf last fitted them."""

    saved = ("model", "trainer", "seen")

    def __init__(
        self,
        model: LearnedModel,
        prediction: Prediction,
        replay: Replay,
        unroll: int,
        updates: int,
        batch: int,
        rate: float,
    ) -> None:
        self.model, self.prediction, self.replay = model, prediction, replay
        self.unroll, self.updates, self.batch = unroll, updates, batch
        self.trainer = Trainer("model", model.weights | prediction.trainer.weights, rate)
        self.seen = 0
        # Which latent columns make up each variable: a quantity, a category, the mask, the features.
        encoder = model.encoder
        sizes = [1] * len(encoder.inputs.quantities) + [n for n in encoder.spec.categories if n]
        sizes += [encoder.anchors - encoder.inputs.width] * encoder.spec.masked
        self.observed = len(sizes)
        self.sizes = torch.tensor(sizes + [encoder.features] * bool(encoder.features), device=replay.device)
        self.shares = torch.ones(encoder.width, device=replay.device) / len(self.sizes)
        self.shares[encoder.anchors :] /= max(encoder.features, 1)

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        model, replay, dtype = self.model, self.replay, self.model.spec.dtype
        for rows in replay.newest(replay.added - self.seen).split(max(_AT_ONCE // model.spec.width, 1)):
            before, after = replay.observations[rows].to(dtype), replay.next_observations[rows].to(dtype)
            model.observe(before, after, replay.rewards[rows], replay.terminated[rows])
        updates, self.seen = self.updates * (1 if self.seen else _FIRST), replay.added
        totals: dict[str, Tensor] = {}
        for update, batch in enumerate(self._batches(updates, generator)):
            with torch.enable_grad():
                losses, errors = self._losses(batch)
                self.trainer.step(torch.stack(list(losses.values())).sum())
            if update >= updates - _AVERAGED:
                for name, value in (losses | {"errors": errors}).items():
                    totals[name] = totals.get(name, 0) + value.detach() / min(updates, _AVERAGED)
        errors = totals.pop("errors")
        unexplained = self._unexplained(errors[0], batch)
        model.deterministic = model.count == 1 or unexplained < CHANCE
        metrics = {f"model/{name}_loss": float(value) for name, value in totals.items()}
        metrics |= {
            f"model/error_{t + 1}_steps": float(error @ self.shares) for t, error in enumerate(errors)
        }
        return metrics | {"model/unexplained": unexplained}

    def _batches(self, updates: int, generator: torch.Generator) -> Iterator[_Sequences]:
        """One for each update. Many are prepared together, as small tensors cost mostly overhead."""
        teacher, model = self.trainer.frozen(), self.model
        size = self.batch * (self.unroll + 1) * max(model.spec.width, model.encoder.width)
        for group in torch.arange(updates).split(max(_AT_ONCE // size, 1)):
            yield from self._draw(len(group), teacher, generator)

    def _draw(self, count: int, teacher: Weights, generator: torch.Generator) -> Iterator[_Sequences]:
        model, replay = self.model, self.replay
        drawn = replay.sequences(count * self.batch, self.unroll, generator)
        rows, valid = (x.unflatten(1, (count, -1)).transpose(0, 1).contiguous() for x in drawn)

        def along(first: Tensor, following: Tensor) -> Tensor:
            return torch.cat([first[rows[:, :1]], following[rows]], 1).flatten(0, 2)

        prepared = model.encoder.prepare(
            along(replay.observations, replay.next_observations).to(model.spec.dtype)
        )
        legal = (
            None
            if replay.legal is None or replay.next_legal is None
            else along(replay.legal, replay.next_legal)
        )
        taught = self.prediction.mlp(teacher, model.encoder(teacher, prepared, legal))
        rewards = (replay.rewards[rows] - model.rewards.mean) * reciprocal(model.units[1, -1].double())
        return map(
            _Sequences,
            zip(*(x.chunk(count) for x in prepared), strict=True),
            [None] * count if legal is None else legal.chunk(count),
            taught[:, 0].chunk(count),
            self.prediction.prior(taught, legal).chunk(count),
            model.embed(replay.actions[rows]),
            rewards.float(),
            valid.float(),
            (valid & ~replay.terminated[rows]).float(),
        )

    def _losses(self, batch: _Sequences) -> tuple[dict[str, Tensor], Tensor]:
        """The losses, and the squared error [U, L] of each latent column after each step."""
        model, prediction = self.model, self.prediction
        encoded = model.encoder(model.weights, batch.prepared, batch.legal)
        wanted = encoded[self.batch :].detach().unflatten(0, (self.unroll, -1))
        precision = model.units[1, :-1] ** -2
        states, means, signals, chance = [encoded[: self.batch]], [], [], []
        for actions, real in zip(batch.actions, wanted, strict=True):
            state, signal, hidden = model.advance(states[-1], actions)
            means.append(state)
            signals.append(signal)
            if not model.deterministic:
                state, loss = _match(*model.spread(state, hidden), real, precision * self.shares)
                chance.append(loss)
            states.append(state)
        errors = (torch.stack(means) - wanted).square() * (precision * batch.going_on[..., None])
        rewards, logits = torch.stack(signals).unbind(-1)
        outputs = prediction(torch.cat(states))
        alive = torch.cat([batch.valid[0], batch.going_on.flatten()])
        priors = batch.priors, prediction.prior(outputs, batch.legal)
        # Squared errors, because Q_h needs means: a robust loss would learn the median of a gamble.
        losses = {
            "state": (errors @ self.shares).mean(),
            "reward": (batch.valid * (rewards - batch.rewards).square()).mean(),
            "termination": functional.binary_cross_entropy_with_logits(logits, batch.going_on, batch.valid),
            "value": 0.25 * (alive * (outputs[:, 0] - batch.values).square()).mean(),
            "prior": 0.25 * (alive * prediction.family.divergence(*priors)).mean(),
        }
        if chance:
            losses["chance"] = (torch.stack(chance) * batch.going_on).mean()
        if model.encoder.decoder:
            losses["reconstruction"] = model.encoder.reconstruction_loss(
                model.weights, states[0], batch.prepared[1][: self.batch]
            )
        return losses, errors.detach().sum(1) / batch.going_on.sum(1, keepdim=True).clamp(min=1)

    def _unexplained(self, errors: Tensor, batch: _Sequences) -> float:
        """The largest share of a variable's change that the mean misses, from one-step errors [L]."""
        model = self.model
        shares = torch.stack([part.sum() for part in errors.split(self.sizes.tolist())])
        if not model.spec.image:
            return float(shares[: self.observed].max())
        features = model.encoder(model.weights, batch.prepared, batch.legal)[:, model.encoder.anchors :]
        shares[-1] *= reciprocal(features.var(0, correction=0).sum())
        return float(shares.max())


def _match(outcomes: Tensor, log_chances: Tensor, real: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The outcome [B, L] nearest to the real next state, and a loss [B] that clusters outcomes [B, C, L].

    Outcomes share a step by inverse distance (fuzzy c-means), so an idle one drifts to where they are few.
    """
    distances = (outcomes - real[:, None]).square() @ weights
    shares = (-3 * (distances.detach() + 1e-6).log()).softmax(-1)
    nearest = outcomes[torch.arange(len(real), device=real.device), shares.argmax(-1)]
    return nearest, (shares * (distances + 0.2 * (shares.clamp(min=1e-9).log() - log_chances))).sum(-1)
