"""The true gap of each pi_k on a finite MDP, beside its two bounds. The learner never sees any of it.

A row's `seconds` leaves out the time for these keys:

- `gap`, `bound`, `theory/tight_bound`: of pi_k. The paper's bound is null if it is infinite or does not
  apply.
- `theory/delta`, `theory/worst_state`: delta of the iteration that made pi_k, and where it is reached.
- `causes/features`, ..., `causes/step`: its seven parts, which sum to it.
- `theory/samples`: what that split drew from its own copy of the table, and `simulator_steps` leaves out.
- `theory/estimation_error`: eps, the largest error of a target.
- `theory/critic_error`: the largest error of the fitted Q_h over all pairs.
- `theory/approximation_error`: the largest residual of least squares on the true Q_h at all pairs, which is
  at least this policy's eps_FA.
- `theory/leverage`: L, the largest leverage of any pair, in the pool or not.
- `theory/b`: sqrt(L) eps + (1 + sqrt(L)) eps_FA for a linear critic, else the critic's error.
- `theory/c`: the rule's c_k if its step covers every state, else the least c_k that eta_k satisfies.
"""

import math
from typing import Any

import torch
from torch import Tensor

from deep_hpmd.assembly.compatibility import exemption
from deep_hpmd.assembly.learner import Parts
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.diagnostics.causes import Causes, Truth
from deep_hpmd.diagnostics.verdict import Findings, conclude
from deep_hpmd.hpmd.bounds import extrapolation_error, next_bound, next_tight_bound
from deep_hpmd.hpmd.critics.linear import LinearCritic, least_squares, solve
from deep_hpmd.hpmd.design import leverages
from deep_hpmd.hpmd.iteration import Iteration
from deep_hpmd.hpmd.lookahead.exact import sweeps
from deep_hpmd.hpmd.mirror import regret
from deep_hpmd.hpmd.pairs import every_action
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.hpmd.samplers import blocks, observed
from deep_hpmd.hpmd.stepsize import Adaptive
from deep_hpmd.mdp.optimum import optimal_values

Row = dict[str, float | None]

FADE = 0.7  # of an iteration's weight in the verdict, which is about what holds the run back now


def shortfalls(q: Tensor, pi: Tensor, legal: Tensor | None) -> Tensor:
    """max Q - <Q, pi> [S], from Q and probabilities [S, A]. Its largest is delta_k."""
    best = (q if legal is None else q.masked_fill(~legal, -math.inf)).amax(-1, keepdim=True)
    return (pi * (best - q)).sum(-1)


class Monitor:
    """Follows the learner's policy from the one that it is now.

    `bound` is the paper's recursion on each iteration's measured errors. It takes nothing from what the
    update really did, so a wrong update breaks it. `tight` measures the update, and so holds for any.
    """

    saved: tuple[str, ...] = ("bound", "first_broken", "tight", "recent")

    def __init__(self, config: Config, task: TaskInfo, parts: Parts, mdp: FiniteMDP) -> None:
        self.config, self.mdp, self.gamma, self.exempt = config, mdp, config.gamma, exemption(config)
        self.critic, self.policy = parts.learner.critic, parts.learner.policy
        self.all = observed(mdp, torch.arange(mdp.n_states, device=mdp.initial.device))
        self.causes = Causes(config, task, parts, mdp, self.all)
        self.best = optimal_values(mdp, self.gamma)
        self.range = (mdp.reward_range[1] - mdp.reward_range[0]) / (1 - self.gamma)
        self.bound, self.tight, self.first_broken = math.inf, math.inf, -1
        self.recent: dict[str, float] = {}  # each cause's part of delta, as a fading mean
        self._linear: tuple[object, Tensor, Tensor, float] | None = None

    def look(self) -> float:
        """Evaluate the policy as it is now, and return its gap."""
        self.log_pi = self.policy(self.all.observations, self.all.legal)
        self.values = self.mdp.evaluate(self.log_pi.exp(), self.gamma)
        self.gap = float((self.best - self.values).abs().max())
        # A solve, and the rule that calls near-equal Q a tie, each err by a share of the largest value.
        self.rounding = 1e-11 * (float(self.best.abs().max()) + self.gap) / (1 - self.gamma)
        return self.gap

    @torch.no_grad()
    def __call__(self, iteration: Iteration | None) -> Row:
        """The row for the policy that `iteration` made, or for pi_0."""
        if iteration is None:
            self.bound = self.tight = self.look()
        row = self._follow(iteration) if iteration else {}
        row |= {"gap": self.gap, "bound": math.inf if self.exempt else self.bound}
        row["theory/tight_bound"] = self.tight
        return {name: None if value == math.inf else value for name, value in row.items()}

    def summary(self) -> dict[str, Any]:
        q = self.mdp.backup(self.best, self.gamma)
        low, high = (q if self.all.legal is None else q[self.all.legal]).aminmax()
        stakes = float(high - low) / (1 - self.gamma)
        found = self.gap, self.bound, self.tight, self.first_broken, self.recent
        return conclude(self.config, Findings(*found, self.range, stakes, self.rounding), self.exempt)

    def _follow(self, iteration: Iteration) -> dict[str, float]:
        """Advance both bounds from pi_k, which was the last to be looked at."""
        h, calls = int(iteration.metrics["lookahead/depth"]), self.mdp.calls
        truth = Truth(self.log_pi.exp(), self.values, sweeps(self.mdp, self.values, self.gamma, h)[0], h)
        fitted = self.critic.predict(iteration.record, every_action(self.all, self.mdp.n_actions))
        row = self._errors(iteration, truth.q, fitted)
        if self.policy.iteration == 1:  # pi_0 may have been fitted after its row and its checkpoint
            self.tight = self.gap
        self.look()
        if not self.exempt:
            self.bound = next_bound(self.bound, self.gamma, h, row["theory/c"], row["theory/b"])
            if self.first_broken < 0 and not self.gap <= self.bound + self.rounding:
                self.first_broken = self.policy.iteration
        worst = shortfalls(truth.q, self.log_pi.exp(), self.all.legal).max(0)
        delta, state = float(worst.values), int(worst.indices)
        self.tight = next_tight_bound(self.tight, self.gamma, h, delta)
        parts = self.causes(iteration, truth, fitted, state, delta, self.rounding)
        self.recent = {name: FADE * self.recent.get(name, x) + (1 - FADE) * x for name, x in parts.items()}
        row |= {"theory/delta": delta, "theory/worst_state": state, "theory/samples": self.mdp.calls - calls}
        return row | {f"causes/{name}": part for name, part in parts.items()}

    def _errors(self, iteration: Iteration, true: Tensor, fitted: Tensor) -> dict[str, float]:
        """The terms of the paper's bound, from the true and the fitted Q_h [S, A]."""
        pairs, legal = iteration.pairs, self.all.legal
        estimation = _sup(iteration.targets - true[pairs.at.observations[:, 0].long()], pairs.weights > 0)
        row = {"theory/estimation_error": estimation, "theory/critic_error": _sup(fitted - true, legal)}
        if self.exempt:
            return row
        row |= {"theory/c": self._c(fitted, iteration), "theory/b": row["theory/critic_error"]}
        if not isinstance(self.critic, LinearCritic):
            return row
        features, solver, leverage = self._regression(self.critic, iteration)
        # The residual of least squares over all pairs is an upper bound on eps_FA.
        approximation = _sup(features @ solve(solver, features, true) - true, legal)
        b = extrapolation_error(leverage, estimation, approximation) if leverage < math.inf else math.inf
        return row | {"theory/approximation_error": approximation, "theory/leverage": leverage, "theory/b": b}

    def _c(self, fitted: Tensor, iteration: Iteration) -> float:
        """The rule's own c_k if its step serves every state, else the least c_k that eta_k satisfies."""
        update, k = self.policy.update, self.policy.iteration - 1
        searched = iteration.pairs.at.observations[:, 0].unique()
        if isinstance(update.rule, Adaptive) and (update.rule.per_state or len(searched) == len(fitted)):
            return math.exp(update.rule.log_c(k))
        distance = update.mirror.to_greedy(self.log_pi, regret(fitted, self.all.legal)).max()
        return 0.0 if distance == -math.inf else float((distance - iteration.record["log_eta"]).exp())

    def _regression(self, critic: LinearCritic, iteration: Iteration) -> tuple[Tensor, Tensor, float]:
        """All pairs' features, their least squares, and their largest leverage under the run's pairs."""
        pairs, actions = iteration.pairs, self.mdp.n_actions
        if self._linear is None:
            features = critic.features(self.all.observations)
            self._linear = (
                None,
                features,
                least_squares(features, every_action(self.all, actions).weights),
                0.0,
            )
        seen, features, solver, leverage = self._linear
        if seen is not pairs:
            rho = features.new_zeros(len(features), actions).index_add_(
                0, pairs.at.observations[:, 0].long(), pairs.weights
            )
            leverage = 0.0
            for block, places in blocks(features, self.all.legal, actions):
                weights = rho.take(places[:, 0]) / rho.sum()
                if len(block):
                    support = weights.nonzero()[:, 0].cpu().numpy()
                    found = (
                        leverages(block, support, weights[weights > 0]).max() if len(support) else math.inf
                    )
                    leverage = max(leverage, float(found))
            self._linear = (pairs, features, solver, leverage)
        return features, solver, leverage


def _sup(errors: Tensor, where: Tensor | None) -> float:
    return float((errors if where is None else errors[where]).abs().max())
