"""The true gap of each pi_k on a finite MDP, beside the paper's bound. The learner never sees any of it."""

import math

import torch
from torch import Tensor

from deep_hpmd import theory
from deep_hpmd.core.design import leverages
from deep_hpmd.core.mirror import regret
from deep_hpmd.core.stepsize import Adaptive
from deep_hpmd.critics.base import Critic
from deep_hpmd.critics.linear import LinearCritic, least_squares, solve
from deep_hpmd.lookahead.exact import sweeps
from deep_hpmd.loop import Iteration
from deep_hpmd.models.base import FiniteMDP
from deep_hpmd.policies.base import Policy
from deep_hpmd.samplers.base import every_action
from deep_hpmd.samplers.design import blocks
from deep_hpmd.samplers.sources import observed

Row = dict[str, float | None]


def optimal_values(mdp: FiniteMDP, gamma: float) -> Tensor:
    """V* [S], by policy iteration with lookahead, which needs far fewer solves."""
    legal = mdp.legal(torch.arange(mdp.n_states, device=mdp.initial.device))

    def improved(values: Tensor) -> Tensor:
        actions = regret(sweeps(mdp, values, gamma, h=16)[0], legal).argmin(-1, keepdim=True)
        return mdp.evaluate(values.new_zeros(mdp.n_states, mdp.n_actions).scatter_(1, actions, 1), gamma)

    values = improved(torch.zeros_like(mdp.initial))
    # A sum that has to rise cannot cycle between policies that differ only by rounding.
    while (better := improved(values)).sum() > values.sum():
        values = better
    return better


class Monitor:
    """Follows `policy` from the one that it is now. `exempt` is why the theorems do not cover the run, if so.

    The bound is `theory.next_bound` on each iteration's measured errors. It takes nothing from what the
    update really did, so a wrong update breaks it.
    """

    saved = ("bound", "first_broken")

    def __init__(
        self, mdp: FiniteMDP, gamma: float, h: int, critic: Critic, policy: Policy, exempt: str | None
    ) -> None:
        self.mdp, self.gamma, self.h = mdp, gamma, h
        self.critic, self.policy, self.exempt = critic, policy, exempt
        self.all = observed(mdp, torch.arange(mdp.n_states, device=mdp.initial.device))
        self.best = optimal_values(mdp, gamma)
        self.range = (mdp.reward_range[1] - mdp.reward_range[0]) / (1 - gamma)
        # A solve, and the rule that calls near-equal Q a tie, each err by a share of the largest value.
        self.rounding = 1e-11 * max(map(abs, mdp.reward_range)) / (1 - gamma) ** 2
        self.bound, self.first_broken = math.inf, -1
        self._linear: tuple[object, Tensor, Tensor, float] | None = None

    def look(self) -> float:
        """Evaluate the policy as it is now, and return its gap."""
        self.log_pi = self.policy(self.all.observations, self.all.legal)
        self.values = self.mdp.evaluate(self.log_pi.exp(), self.gamma)
        return float((self.best - self.values).abs().max())

    @torch.no_grad()
    def __call__(self, iteration: Iteration | None) -> Row:
        """The row for the policy that `iteration` made, or for pi_0."""
        row = self._errors(iteration) if iteration else {}
        gap = self.look()
        if iteration is None:
            self.bound = gap
        elif not self.exempt:
            self.bound = theory.next_bound(self.bound, self.gamma, self.h, row["theory/c"], row["theory/b"])
            if self.first_broken < 0 and not gap <= self.bound + self.rounding:
                self.first_broken = self.policy.iteration
        row |= {"gap": gap, "bound": math.inf if self.exempt else self.bound}
        return {name: None if value == math.inf else value for name, value in row.items()}

    def verdict(self) -> str:
        if self.exempt:
            return f"The bound does not apply: {self.exempt}."
        if self.first_broken >= 0:
            return f"The bound was broken at iteration {self.first_broken}."
        if self.bound > self.range:
            return (
                f"The bound is vacuous: it ends at {self.bound:.3g}, and values span only {self.range:.3g}."
            )
        return "The bound held at every iteration."

    def _errors(self, iteration: Iteration) -> dict[str, float]:
        pairs, legal = iteration.pairs, self.all.legal
        true = sweeps(self.mdp, self.values, self.gamma, int(iteration.metrics["lookahead/depth"]))[0]
        everywhere = every_action(self.all, self.mdp.n_actions)
        fitted = self.critic.predict(iteration.record, everywhere)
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
        b = (
            theory.extrapolation_error(leverage, estimation, approximation)
            if leverage < math.inf
            else math.inf
        )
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
