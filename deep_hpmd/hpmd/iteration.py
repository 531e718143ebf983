"""The iteration that every method runs. The parts make it one method or another."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deep_hpmd.hpmd.factored import Factored
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Estimate, Leaf, Lookahead, Model, Policy, Record, Regressor, Sampler
from deep_hpmd.hpmd.state import restore, snapshot
from deep_hpmd.hpmd.streams import Streams

Metrics = dict[str, float]
Stage = Callable[[torch.Generator], Metrics]
_MEASURED = 2**13  # numbers in the observations at which a new policy is measured, or 32 states


class Iteration(NamedTuple):
    pairs: Pairs
    targets: Tensor  # [B, K]
    record: Record
    metrics: Metrics


@dataclass
class Learner:
    """It gathers no experience and knows no file.

    The stages `before` an iteration bring a learned model up to date. A stage's name seeds its draws.
    """

    model: Model
    sampler: Sampler
    leaf: Leaf
    lookahead: Lookahead
    critic: Regressor
    policy: Policy
    h: int  # unless the lookahead chooses
    streams: Streams
    before: dict[str, Stage] = field(default_factory=dict)
    after: dict[str, Stage] = field(default_factory=dict)

    @torch.no_grad()
    def iterate(self) -> Iteration:
        """From pi_k to pi_k+1."""
        policy, streams = self.policy, self.streams
        streams.begin(policy.iteration)
        metrics = self._run(self.before)
        pairs = self.sampler(streams["sampler"])
        metrics |= self.sampler.metrics | self.leaf.refresh(pairs, streams["leaf"])
        estimate = self.lookahead(*pairs.listed(), streams["lookahead"])
        targets = pairs.table(estimate.deep)
        if estimate.slopes is not None:
            pairs = pairs._replace(slopes=estimate.slopes.view(*targets.shape, -1))
        elif isinstance(family := policy.update.family, Factored) and family.numbers:
            pairs = pairs.with_secants(targets, family.numbers)
        theta = self.critic.fit(pairs, targets, streams["critic"])

        _, observations, legal = pairs.at
        pi = policy(observations, legal) if pairs.pi is None else pairs.pi
        q = self.critic.predict(theta, pairs)
        log_eta = policy.update.log_eta(policy.iteration, pi, q, legal, _spread(pairs, targets, q))
        record = policy.improve(theta | {"log_eta": log_eta}, pairs, streams["policy"])

        self.model.release()
        metrics |= _fit_metrics(pairs, estimate, targets, q) | _policy_metrics(policy, pairs, pi, record)
        metrics["lookahead/depth"] = estimate.depth or self.h
        return Iteration(pairs, targets, record, metrics | self._run(self.after))

    def state_dict(self, only: Collection[str] | None = None) -> dict[str, Any]:
        return {name: snapshot(x, name) for name, x in self._parts().items() if only is None or name in only}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A part that `state` leaves out stays as it is."""
        for name, part in self._parts().items():
            if name in state:
                restore(part, state[name], self.streams.device)

    def _parts(self) -> dict[str, Any]:
        own = {"leaf": self.leaf, "lookahead": self.lookahead, "critic": self.critic, "policy": self.policy}
        return self.before | own | self.after

    def _run(self, stages: dict[str, Stage]) -> Metrics:
        return {key: x for name, stage in stages.items() for key, x in stage(self.streams[name]).items()}


def _spread(pairs: Pairs, targets: Tensor, q: Tensor) -> float:
    """The root mean square advantage: of the targets, or of the fit where some actions have no target."""
    legal = torch.ones_like(q) if pairs.at.legal is None else pairs.at.legal.to(q)
    if ((pairs.weights > 0) == (legal > 0)).all():
        return float(pairs.rms(pairs.spreads(targets)))
    every = pairs._replace(weights=legal)
    return float(every.rms(q - every.mean(q)))


def _fit_metrics(pairs: Pairs, estimate: Estimate, targets: Tensor, q: Tensor) -> Metrics:
    errors = q - targets
    metrics = {
        "critic/error": pairs.rms(errors),
        "critic/advantage_error": pairs.rms(errors - pairs.mean(errors)),
        "critic/advantage": pairs.rms(targets - pairs.mean(targets)),
    }
    if estimate.shallow is not None:
        deep, shallow = (
            x.masked_fill(pairs.weights == 0, -torch.inf) for x in (targets, pairs.table(estimate.shallow))
        )
        changed = deep.argmax(-1, keepdim=True) != shallow.argmax(-1, keepdim=True)
        metrics["lookahead/greedy_changed"] = pairs.rms(changed.double()).square()
    return {name: float(value) for name, value in metrics.items()} | {"lookahead/targets": len(estimate.deep)}


def _policy_metrics(policy: Policy, pairs: Pairs, before: Tensor, record: Record) -> Metrics:
    rows = slice(None, None, min(pairs.at.observations.numel() // _MEASURED, len(before) // 32) + 1)
    at, weights = pairs.at.rows(rows), pairs.weights[rows]
    family, after = policy.update.family, policy(at.observations, at.legal)
    shares = weights.sum(-1) / weights.sum()
    metrics = {
        "policy/entropy": shares @ family.entropy(after),
        "policy/divergence": shares @ family.divergence(after, before[rows]),
    }
    metrics |= {f"policy/{name}": record[name] for name in ("window_error", "pull") if name in record}
    return {name: float(value) for name, value in metrics.items()}
