"""The best that any policy can do on a finite MDP, without a limit on its cost and with one."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.lookahead.exact import sweeps
from deep_hpmd.hpmd.mirror import regret
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.mdp.priced import PricedMDP
from deep_hpmd.mdp.tabular import TabularMDP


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


def least_cost(mdp: TabularMDP, gamma: float) -> float:
    """The least discounted cost from `initial` that any policy has."""
    assert mdp.costs is not None
    return 0.0 - float(mdp.initial @ optimal_values(mdp.paying(-mdp.costs), gamma))


def limited_optimum(mdp: TabularMDP, gamma: float, limit: float) -> float:
    """The most discounted reward from `initial` within the limit, by the linear program

        max r . x   subject to   c . x <= limit,   sum_a x(s, a) = initial(s) + gamma (P^T x)(s),   x >= 0

    in the occupancies x of the legal pairs (Altman, Constrained Markov Decision Processes, 1999).
    """
    from scipy.optimize import linprog  # slow to import, and few runs need it

    assert mdp.costs is not None
    S, A, priced = mdp.n_states, mdp.n_actions, PricedMDP(mdp)
    legal = mdp.legal(torch.arange(S, device=mdp.initial.device))
    pairs = np.arange(S * A) if legal is None else np.flatnonzero(legal.numpy(force=True))
    flow = sparse.csr_array((np.ones(len(pairs)), (np.arange(len(pairs)), pairs // A)), (len(pairs), S))
    flow -= gamma * mdp._P[pairs]
    rewards, costs = priced.rewards.ravel()[pairs], mdp.costs.ravel()[pairs]
    # The solver's tolerances are absolute, so it is given numbers without units.
    found = linprog(
        -rewards / priced.reward_unit,
        A_ub=costs[None] / priced.cost_unit,
        b_ub=[max(limit, least_cost(mdp, gamma)) / priced.cost_unit],
        A_eq=flow.T,
        b_eq=mdp.initial.numpy(force=True),
        options={"presolve": False},  # on a dense table it takes ten times as long as the solve
    )
    if not found.success:
        raise UserError(
            f"The linear program for the optimum within cost_limit failed: {found.message} "
            "Use evaluation.theory=false, which trains without it."
        )
    return float(rewards @ found.x)
