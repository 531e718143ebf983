"""`policy=on_demand`: pi_k replayed from theta_0 .. theta_k-1 at the states asked for (Appendix C.1).

`policy/window_error` bounds what a window drops: with KL, the change in any difference of logits; with the
Euclidean map, the distance between the probability vectors. A neural critic's advantages are clipped to the
largest that it fitted, so the bound holds at every observation. For a linear critic it holds where Q differs
no more than on the fitted states.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deep_hpmd.hpmd.mirror import EUCLIDEAN, KL
from deep_hpmd.hpmd.pairs import Pairs
from deep_hpmd.hpmd.protocols import Critic, Record, Theta
from deep_hpmd.hpmd.update import MODERATE, Update

_CHUNK = 2**14  # critics times states evaluated at once
_NUMBERS = 2**19  # and the most numbers in their inputs: with more, images take twice the time


class OnDemandPolicy:
    """Exact without a window, at a cost of O(k). With one, the steps before it are dropped."""

    saved = ()

    def __init__(self, update: Update, critic: Critic, window: int | None) -> None:
        self.update, self.critic, self.memory = update, critic, window
        self.recover(0, [])

    def recover(self, iteration: int, records: Sequence[Record]) -> None:
        self.iteration, self.records = iteration, list(records)
        if not records:
            return
        self.log_etas = torch.stack([record["log_eta"] for record in records])
        mix = None
        if self.update.additive(self.log_etas):
            ages = torch.arange(len(records) - 1, -1, -1).to(self.log_etas)
            faded = self.log_etas + ages * math.log(self.update.beta)
            self.log_etas = faded.max().clamp(min=-1e300)[None]
            mix = (faded - self.log_etas).exp()
        # Without the care that `Update.step` takes, acting is twice as quick.
        self.direct = mix is not None and float(self.log_etas) < MODERATE
        if mix is not None and self.direct:
            mix = mix * self.log_etas.exp()
        self.scores = self.critic.scores(records, mix)

    def __call__(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        critics = max(len(self.records), 1)
        # A long recursion pays for each step once a chunk, so it takes larger ones.
        least, numbers = (4096, 8 * _NUMBERS) if self.memory is None else (1, _NUMBERS)
        size = max(min(max(_CHUNK // critics, least), numbers // (critics * observations.shape[1])), 1)
        if not torch.compiler.is_compiling() and len(observations) > size:  # an export takes any batch
            parts = [slice(start, start + size) for start in range(0, len(observations), size)]
            return torch.cat(
                [self(observations[part], None if legal is None else legal[part]) for part in parts]
            )
        if self.records and self.direct:
            return self.update.family.tilted(self.scores(observations)[0], legal)
        pi = self.update.initial(observations, legal)
        if self.records:
            steps = zip(self.scores(observations), self.log_etas, strict=True)
            for k, (scores, log_eta) in enumerate(steps, self.iteration - len(self.records)):
                pi = self.update.step(k, pi, scores, legal, log_eta)
        return pi

    def improve(self, theta: Theta, pairs: Pairs, generator: torch.Generator) -> Record:
        if self.memory and self.update.mirror in (KL, EUCLIDEAN):
            theta = theta | {"window_error": self._window_error(theta["log_eta"].new_zeros(()))}
        self.recover(self.iteration + 1, [*self.records, theta][-(self.memory or 0) :])
        return theta

    def _window_error(self, zero: Tensor) -> Tensor:
        """A bound on the distance from the next policy to the one that keeps every step.

        KL: the dropped steps move a difference of logits by at most the sum of beta^age eta span.
        Euclidean: each step contracts by beta, from a start that is at most sqrt(2) away.
        """
        if len(self.records) != self.memory:
            return zero
        faded = self.update.beta ** len(self.records)
        if self.update.mirror is not KL:
            return zero + math.sqrt(2) * faded
        oldest = self.records[0]
        dropped = oldest["log_eta"].clamp(max=300).exp() * oldest["span"]
        return self.update.beta * self.records[-1]["window_error"] + faded * dropped
