"""The iteration that every method runs. The parts make it one method or another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deep_hpmd.core.factored import Factored
from deep_hpmd.core.state import restore, snapshot, to_device
from deep_hpmd.core.streams import Streams
from deep_hpmd.critics.base import Critic
from deep_hpmd.data.replay import Replay
from deep_hpmd.leaves.base import Leaf
from deep_hpmd.lookahead.base import Estimate, Lookahead
from deep_hpmd.models.base import Model
from deep_hpmd.policies.base import Policy, Record
from deep_hpmd.policies.on_demand import OnDemandPolicy
from deep_hpmd.samplers.base import Pairs, Sampler

Metrics = dict[str, float]
Stage = Callable[[torch.Generator], Metrics]
_MEASURED = 2**18  # numbers in the observations at which a new policy is measured, as images are slow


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
    h: int  # unless the lookahead chooses
    streams: Streams
    replay: Replay | None = None  # online methods only
    recall: Stage | None = None  # how much history the task needs, if that is to be found
    refit: Stage | None = None  # learned models only
    appraise: Stage | None = None  # what the model does not know, if it can tell
    explorer: "Explorer | None" = None

    saved = ("recall", "refit", "appraise", "leaf", "lookahead", "critic", "policy", "explorer")

    @torch.no_grad()
    def iterate(self) -> Iteration:
        """From pi_k to pi_k+1."""
        policy, streams = self.policy, self.streams
        streams.begin(policy.iteration)
        metrics = self.recall(streams["model"]) if self.recall else {}
        metrics |= self.refit(streams["model"]) if self.refit else {}
        metrics |= self.appraise(streams["appraisal"]) if self.appraise else {}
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
        metrics |= self.explorer(streams["explorer"]) if self.explorer else {}
        return Iteration(pairs, targets, record, metrics)

    @property
    def exploring(self) -> Policy | None:
        """The policy that is to gather steps in the place of pi_k, if any."""
        return self.explorer.learner.policy if self.explorer and self.explorer.active else None


@dataclass
class Explorer:
    """The same loop once more, with a policy of its own that seeks what the model does not know.

    It runs while there is `nothing_to_gain`, and then for as many steps again: one success is too few for
    the returned policy to find the way. Nothing that it learns reaches that policy, except its real steps.
    """

    learner: Learner
    replay: Replay
    nothing_to_gain: Callable[[torch.Generator], bool]
    until: int = 0  # the real steps up to which it runs
    active: bool = False

    def __call__(self, generator: torch.Generator) -> Metrics:
        if self.nothing_to_gain(generator):
            self.until = 2 * self.replay.added
        self.active = self.replay.added <= self.until
        if self.active:
            self.learner.iterate()
        return {"policy/exploring": float(self.active)}

    def state_dict(self) -> dict[str, Any]:
        """Its critics are in no other file."""
        policy = self.learner.policy
        assert isinstance(policy, OnDemandPolicy)
        held = {"iteration": policy.iteration, "records": policy.records, "learner": snapshot(self.learner)}
        return held | {"until": self.until, "active": self.active}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.until, self.active, device = state["until"], state["active"], self.replay.device
        restore(self.learner, state["learner"], device)
        self.learner.policy.recover(state["iteration"], to_device(state["records"], device))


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
    rows = slice(None, None, pairs.at.observations.numel() // _MEASURED + 1)
    at, weights = pairs.at.rows(rows), pairs.weights[rows]
    family, after = policy.update.family, policy(at.observations, at.legal)
    shares = weights.sum(-1) / weights.sum()
    metrics = {
        "policy/entropy": shares @ family.entropy(after),
        "policy/divergence": shares @ family.divergence(after, before[rows]),
    }
    metrics |= {f"policy/{name}": record[name] for name in ("window_error", "pull") if name in record}
    return {name: float(value) for name, value in metrics.items()}
