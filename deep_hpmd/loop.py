"""The iteration that every method runs. The parts make it one method or another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.core.streams import Streams
from deep_hpmd.critics.base import Critic
from deep_hpmd.data.replay import Replay
from deep_hpmd.leaves.base import Leaf
from deep_hpmd.lookahead.base import Estimate, Lookahead
from deep_hpmd.models.base import Model
from deep_hpmd.policies.base import Policy, Record
from deep_hpmd.samplers.base import Pairs, Sampler

Metrics = dict[str, float]


class Iteration(NamedTuple):
    pairs: Pairs
    targets: Tensor  # [B, K]
    record: Record
    metrics: Metrics


@dataclass
class Learner:
    """It reads experience and gathers none: whoever calls `iterate` fills `replay` first."""

    model: Model
    sampler: Sampler
    leaf: Leaf
    lookahead: Lookahead
    critic: Critic
    policy: Policy
    streams: Streams
    replay: Replay | None = None  # online methods only
    refit: Callable[[torch.Generator], Metrics] | None = None  # learned models only

    saved = ("refit", "leaf", "lookahead", "critic", "policy")

    @torch.no_grad()
    def iterate(self) -> Iteration:
        """From pi_k to pi_k+1."""
        policy, streams = self.policy, self.streams
        streams.begin(policy.iteration)
        metrics = self.refit(streams["model"]) if self.refit else {}
        pairs = self.sampler(streams["sampler"])
        metrics |= self.sampler.metrics | self.leaf.refresh(pairs, streams["leaf"])
        estimate = self.lookahead(*pairs.listed(), streams["lookahead"])
        targets = pairs.table(estimate.deep)
        theta = self.critic.fit(pairs, targets, streams["critic"])

        _, observations, legal = pairs.at
        pi, q = policy(observations, legal), self.critic.predict(theta, pairs)
        log_eta = policy.update.log_eta(policy.iteration, pi, q, legal, _spread(pairs, targets, q))
        record = policy.improve(theta | {"log_eta": log_eta}, pairs, streams["policy"])

        self.model.release()
        metrics |= _fit_metrics(pairs, estimate, targets, q) | _policy_metrics(policy, pairs, pi, record)
        return Iteration(pairs, targets, record, metrics)


def _spread(pairs: Pairs, targets: Tensor, q: Tensor) -> float:
    """The root mean square advantage: of the targets, or of the fit where some actions have no target."""
    legal = torch.ones_like(q) if pairs.at.legal is None else pairs.at.legal.to(q)
    if ((pairs.weights > 0) == (legal > 0)).all():
        return float(pairs.rms(targets - pairs.mean(targets)))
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
    family, after = policy.update.family, policy(pairs.at.observations, pairs.at.legal)
    shares = pairs.weights.sum(-1) / pairs.weights.sum()
    metrics = {
        "policy/entropy": shares @ family.entropy(after),
        "policy/divergence": shares @ family.divergence(after, before),
    }
    if "window_error" in record:
        metrics["policy/window_error"] = record["window_error"]
    return {name: float(value) for name, value in metrics.items()}
