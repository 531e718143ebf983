"""`policy=table`: pi_k at each state that has had a target, and pi_0 elsewhere."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deep_hpmd.hpmd.critics.table import fresh_q
from deep_hpmd.hpmd.keys import find, key
from deep_hpmd.hpmd.pairs import Pairs, States
from deep_hpmd.hpmd.protocols import Critic, Record, Theta
from deep_hpmd.hpmd.update import Update


class TablePolicy:
    """The rows are a table critic's, or else `states`: all the states of a finite MDP."""

    memory: int | None = 1
    saved = ()

    def __init__(self, update: Update, critic: Critic, states: States | None = None) -> None:
        self.update, self.critic, self.states = update, critic, states
        self.recover(0, [])

    def recover(self, iteration: int, records: Sequence[Record]) -> None:
        self.iteration, self.record = iteration, records[-1] if records else None

    def __call__(self, observations: Tensor, legal: Tensor | None) -> Tensor:
        return self._rows(key(observations), legal)

    def _rows(self, keys: Tensor, legal: Tensor | None) -> Tensor:
        if self.record is None:
            return self.update.initial(keys, legal)
        rows, known = find(self.record["policy.keys"], keys)
        log_pi = self.record["policy.table"].index_select(0, rows)
        if torch.compiler.is_compiling() or not known.all():  # an export cannot branch on data
            log_pi = torch.where(known[:, None], log_pi, self.update.initial(keys, None))
        if legal is None:
            return log_pi
        # A new mask may leave only actions of probability 0.
        log_pi = log_pi.masked_fill(~legal, -math.inf)
        return self.update.family.from_outputs(log_pi.masked_fill(log_pi.isinf().all(-1, True), 0), legal)

    def improve(self, theta: Theta, pairs: Pairs, generator: torch.Generator) -> Record:
        if self.states is None:
            keys, legal = theta["keys"], None
            scores = fresh_q(theta, keys)
            if pairs.at.legal is not None:
                rows = find(keys, key(pairs.at.observations))[0]
                legal = torch.zeros_like(scores).index_add(0, rows, pairs.at.legal.double()) > 0
                legal |= ~theta["fresh"][:, None]
        else:
            keys, legal = key(self.states.observations), self.states.legal
            scores = self.critic.scores([theta])(self.states.observations)[0]
        table = self.update.step(self.iteration, self._rows(keys, legal), scores, legal, theta["log_eta"])
        if legal is not None:  # an action that was illegal starts afresh if a later mask allows it
            table = table.masked_fill(~legal, -math.log(table.shape[1]))
        record = theta | {"policy.keys": keys, "policy.table": table}
        self.recover(self.iteration + 1, [record])
        return record
