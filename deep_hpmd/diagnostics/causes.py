"""Where an iteration's error delta_k comes from, at the state where it is largest.

Had the policy gone all the way to the critic's favourite action, it would have lost that action's true
regret. What it lost beyond that is the step's. The regret is shared among the stages from the true Q_h to the
critic, by how far each moved the favourite ahead of the best action. The learner is only read, never run.

To find those errors, the learned model is written out as a table and solved, and a partial search is repeated
16 times with the true transitions and values. The verdict ranks the parts by their moving average over the
iterations, with a decay of 0.7. Rollouts with gamma^H <= 0.001 count as complete.

A user's own model or lookahead is never called for it, and the targets' noise counts as that part's error.
The same holds for a learned model whose table would have over 2^22 entries.
"""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from deep_hpmd.assembly.learner import Parts
from deep_hpmd.assembly.lookahead import build_lookahead
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.config.usage import Usage
from deep_hpmd.deep.value.leaf import NetworkLeaf
from deep_hpmd.diagnostics.tabulated import Tabulated
from deep_hpmd.hpmd.critics.linear import LinearCritic, solve
from deep_hpmd.hpmd.iteration import Iteration
from deep_hpmd.hpmd.leaves import FittedLeaf, RolloutLeaf, SolvedLeaf
from deep_hpmd.hpmd.lookahead.exact import sweeps
from deep_hpmd.hpmd.mirror import regret
from deep_hpmd.hpmd.pairs import States
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.hpmd.streams import derived_seed

CAUSES = ("features", "sampling", "model", "search", "leaf", "coverage", "step")
REPEATS = 16  # of a search, whose mean tells its bias from its noise
UNSPANNED = 0.1  # the share of a state's features that a fit may miss, as a ridge makes it
MOST_ENTRIES = 2**22  # in the table of a learned model


class Truth(NamedTuple):
    """Of pi_k."""

    pi: Tensor  # [S, A]
    values: Tensor  # [S]
    q: Tensor  # [S, A], Q_h
    h: int


class Causes:
    """`mdp` is a copy of the true one, so what is drawn from it is not counted as the learner's."""

    def __init__(self, config: Config, task: TaskInfo, parts: Parts, mdp: FiniteMDP, at: States) -> None:
        self.config, self.task, self.mdp, self.all = config, task, mdp, at
        self.learner, self.bundle = parts.learner, parts.bundle
        small = mdp.n_states**2 * mdp.n_actions <= MOST_ENTRIES
        self.world = self.bundle.world if small else None
        # A part that cannot be measured answers for all that the others do not explain.
        known = self.world or config.model.name == "simulator"
        self.remainder = "model" if not known else "search" if "lookahead" in task.own else "sampling"

    def __call__(
        self, iteration: Iteration, truth: Truth, fitted: Tensor, state: int, delta: float, rounding: float
    ) -> dict[str, float]:
        """The parts of `delta`, the loss at `state`. `fitted` is the critic's Q_h [S, A]."""
        legal = None if self.all.legal is None else self.all.legal[state]
        q, parts = truth.q[state], dict.fromkeys(CAUSES, 0.0)
        best = regret(q, legal).argmin()
        # A critic that cannot tell actions apart answers for the worst of them.
        favourite = q.masked_fill(regret(fitted[state], legal) > 0, math.inf).argmin()
        misled = min(float(q[best] - q[favourite]), delta)
        if not self._covered(iteration, state):
            return parts | {"coverage": delta}
        if misled <= rounding + 1e-11 * float(fitted[state, favourite].abs()):
            return parts | {"step": delta}
        errors = self._target_errors(iteration, truth, state)
        errors = {name: self._carried(iteration, error, state) for name, error in errors.items()}
        errors["features"] = fitted[state] - q - sum(errors.values())
        pushes = {name: max(float(error[favourite] - error[best]), 0.0) for name, error in errors.items()}
        total = sum(pushes.values())  # at least `misled`, less a tie
        return parts | {name: misled * x / total for name, x in pushes.items()} | {"step": delta - misled}

    def _covered(self, iteration: Iteration, state: int) -> bool:
        """Whether the targets bear on the state, or were meant to: a design stands for its whole pool."""
        critic, sampler, seen = self.learner.critic, self.config.sampler, iteration.pairs.at.observations
        listed = not self.config.online and sampler.pool >= self.mdp.n_states
        if (seen[:, 0] == state).any() or (sampler.name == "design" and listed):
            return True
        if not isinstance(critic, LinearCritic):
            return sampler.name == "design"
        # Least squares reproduces the features that its pairs span, and no others.
        assert critic.solved is not None
        _, features, solver = critic.solved
        own = critic.features(self.all.observations[state, None])[0]
        missed = (own @ solver @ features.flatten(0, -2) - own).norm(dim=-1) > UNSPANNED * own.norm(dim=-1)
        return not (missed if self.all.legal is None else missed & self.all.legal[state]).any()

    def _carried(self, iteration: Iteration, errors: Tensor, state: int) -> Tensor:
        """What the targets' errors [B, A] become in the critic at the state [A]."""
        critic, pairs = self.learner.critic, iteration.pairs
        if isinstance(critic, LinearCritic):
            assert critic.solved is not None
            _, features, solver = critic.solved
            return critic.features(self.all.observations[state, None])[0] @ solve(solver, features, errors)
        weights = pairs.weights * (pairs.at.observations[:, :1] == state)
        return (weights * errors).sum(0) / weights.sum(0).clamp(min=1e-300)

    def _target_errors(self, iteration: Iteration, truth: Truth, state: int) -> dict[str, Tensor]:
        """The targets less the true Q_h, as a sum of tables [B, A]: one part is made real at a time."""
        model, values, modelled = self.mdp, truth.values, truth.q
        gamma, rows = self.config.gamma, iteration.pairs.at.observations[:, 0].long()
        if self.world:
            table = Tabulated(self.world, self.bundle.model, self.all.observations, self.all.legal)
            model = cast(FiniteMDP, table)
            values = model.evaluate(truth.pi, gamma)
            modelled = sweeps(model, values, gamma, truth.h)[0]
        errors = {"model": (modelled - truth.q)[rows], "search": self._search_bias(iteration, truth, state)}
        if self.remainder != "model" and (leaves := self._leaves(truth)) is not None:
            errors["leaf"] = (sweeps(model, leaves, gamma, truth.h)[0] - modelled)[rows]
        rest = iteration.targets - truth.q[rows] - sum(errors.values())
        return errors | {self.remainder: errors.get(self.remainder, 0) + rest}

    def _leaves(self, truth: Truth) -> Tensor | None:
        """The mean value [S] that the leaves were given, unless it is V^pi_k."""
        leaf, gamma = self.learner.leaf, self.config.gamma
        if isinstance(leaf, NetworkLeaf):
            assert self.bundle.encode is not None
            states = self.bundle.encode(self.all.observations, self.all.legal)
            return leaf(states, self._generator()).double()
        if isinstance(leaf, FittedLeaf):
            return (truth.pi * leaf.q(self.all.observations)[0]).sum(-1)
        if not isinstance(leaf, RolloutLeaf) or gamma**leaf.horizon <= 1e-3:
            return None
        values = torch.zeros_like(truth.values)
        for _ in range(leaf.horizon):
            values = (truth.pi * self.mdp.backup(values, gamma)).sum(-1)
        return values

    def _search_bias(self, iteration: Iteration, truth: Truth, state: int) -> Tensor:
        """What a cut search misses [B, A], given the true model and values, at the pairs that matter."""
        config, pairs, learner = self.config, iteration.pairs, self.learner
        rows = pairs.at.observations[:, 0].long()
        needed = (pairs.weights > 0) & ((rows[:, None] == state) | isinstance(learner.critic, LinearCritic))
        if config.lookahead.name not in ("beam", "mcts") or truth.h == 1 or not needed.any():
            return torch.zeros_like(iteration.targets)
        listed = torch.stack([rows[:, None].expand_as(needed)[needed], pairs.actions[needed]])
        (states, actions), places = listed.unique(dim=1, return_inverse=True)
        leaf, generator = SolvedLeaf(self.mdp, learner.policy, config.gamma), self._generator()
        leaf.values = truth.values
        bundle = self.bundle._replace(model=self.mdp, state_size=1)
        search = build_lookahead(
            Usage(replace(config, h=truth.h)), self.task, bundle, leaf, learner.policy, generator
        )
        found = search(states.repeat(REPEATS), actions.repeat(REPEATS), generator).deep.view(REPEATS, -1)
        # Cutting a search only loses. A gain is from maxima over noise, and so is sampling's.
        bias = (found.mean(0) - truth.q[states, actions]).clamp(max=0)
        return torch.zeros_like(iteration.targets).masked_scatter(needed, bias[places])

    def _generator(self) -> torch.Generator:
        seed = derived_seed(self.config.seed, self.learner.policy.iteration, "causes")
        return torch.Generator(self.all.states.device).manual_seed(seed)
