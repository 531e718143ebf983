"""`critic=table`: the targets themselves, at the states that have had one."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from deep_hpmd.hpmd.critics.theta import mixed, span
from deep_hpmd.hpmd.keys import find, key
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Theta


class TableCritic:
    """Theta holds sorted `keys` [n], the latest `q` [n, A], and which rows are `fresh` from this iteration.

    Other rows score 0, so the policy is updated only at the states that were just searched.
    """

    saved = ("theta",)

    def __init__(self) -> None:
        self.theta: Theta = {}

    def fit(self, pairs: Pairs, targets: Tensor, generator: torch.Generator) -> Theta:
        new = key(pairs.at.observations)
        old = self.theta.get("keys", new[:0])
        if torch.equal(new, old):  # as in every iteration of sampler=all, and sorting is slow
            keys, places = old, torch.arange(len(old), device=old.device).repeat(2)
        else:
            keys, places = torch.unique(torch.cat([new, old]), return_inverse=True)
        rows, q = places[: len(new)], targets.new_zeros(len(keys), targets.shape[1])
        weights = q.index_add(0, rows, pairs.weights)
        means = q.index_add(0, rows, pairs.weights / weights[rows].clamp(min=1e-300) * targets)
        if len(old):
            q[places[len(new) :]] = self.theta["q"]
        q, fresh = torch.where(weights > 0, means, q), weights.sum(-1) > 0
        self.theta = {"keys": keys, "q": q, "fresh": fresh, "span": span(q[fresh])}
        return dict(self.theta)

    def predict(self, theta: Theta, pairs: Pairs) -> Tensor:
        rows, known = find(theta["keys"], key(pairs.at.observations))
        return theta["q"][rows] * known[:, None]

    def scores(self, thetas: Sequence[Theta], mix: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        def at(observations: Tensor) -> Tensor:
            keys = key(observations)
            return mixed(torch.stack([fresh_q(theta, keys) for theta in thetas]), mix)

        return at


def fresh_q(theta: Theta, keys: Tensor) -> Tensor:
    rows, known = find(theta["keys"], keys)
    return theta["q"][rows] * (known & theta["fresh"][rows])[:, None]
