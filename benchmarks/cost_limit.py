"""Measure `cost_limit` on random tables of eight kinds and any units. Its defaults were tuned on others."""

import argparse
import tempfile

import numpy as np

import deep_hpmd
from deep_hpmd.mdp.optimum import least_cost, optimal_values

FIRST_SEED = 100_000
CLOSE = 0.005
# Where the limit lies, from the least cost possible to that of the plain optimum.
SHARES = (0.03, 0.2, 0.35, 0.5, 0.65, 0.8, 0.97, 1.3)


def dense(rng, states=None):
    S, A = states or rng.integers(3, 20), rng.integers(2, 6)
    return rng.dirichlet(np.ones(S), (S, A)), *rng.random((2, S, A))


def bandit(rng):
    return dense(rng, rng.integers(1, 3))


def sparse(rng, branches=None):
    P, R, C = dense(rng)
    P, branches = np.zeros_like(P), branches or rng.integers(2, 4)
    for pair in np.ndindex(R.shape):
        P[pair][rng.choice(len(R), branches, replace=False)] = rng.dirichlet(np.ones(branches))
    return P, R, C


def deterministic(rng):
    return sparse(rng, 1)


def tied(rng):
    """What pays also costs, so that many policies are nearly as good."""
    P, R, C = dense(rng)
    return P, R, R + rng.choice([0, 0.1, 0.5]) * C


def penalty(rng):
    P, R, C = sparse(rng)
    R[rng.integers(len(R)), 0] = -100
    return P, R, 1.0 * (C > 0.6)


def river(rng):
    """Each stroke upstream costs, and only the far end pays well."""
    S, success = rng.integers(3, 20), rng.uniform(0.6, 1)
    here, R = np.eye(S), np.zeros((S, 2))
    down, up = here[[0, *range(S - 1)]], here[[*range(1, S), S - 1]]
    R[0, 0], R[-1, 1] = 0.05, 1
    return np.stack([down, success * up + (1 - success) * here], 1), R, np.tile([0.0, 1.0], (S, 1))


def grid(rng):
    """Hazards lie between the start and a corner that pays once."""
    n, slip = rng.integers(3, 6), rng.choice([0, 0.05, 0.2])
    S, (rows, columns) = n * n + 1, np.divmod(np.arange(n * n), n)
    P, R, hazards = np.zeros((S, 4, S)), np.zeros((S, 4)), 1.0 * (rng.random(S) < 0.4)
    for move, (i, j) in enumerate([(0, 1), (1, 0), (0, -1), (-1, 0)]):
        targets = (rows + i).clip(0, n - 1) * n + (columns + j).clip(0, n - 1)
        P[np.arange(n * n), :, targets] += slip / 4 + (1 - slip) * np.eye(4)[move]
    P[-2:], R[-2], hazards[[0, 1, n, -2, -1]] = np.eye(S)[-1], 1, (0, 1, 0.5, 0, 0)
    return P, R, hazards[:, None].repeat(4, 1)


KINDS = (dense, bandit, sparse, deterministic, tied, penalty, river, grid)


def problem(seed):
    """The kind's name, the table, gamma and the limit."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    (P, R, C), gamma = kind(rng), float(rng.choice([0.9, 0.95, 0.99, 0.99]))
    R, C = (x * 10 ** rng.uniform(-4, 4) for x in (R, C))
    initial = np.eye(len(R))[0] if kind in (river, grid) or rng.random() < 0.5 else None
    mdp = deep_hpmd.TabularMDP(P, R, costs=C, initial=initial, layout="SAS")
    q = mdp.backup(optimal_values(mdp, gamma), gamma)
    plain = mdp.paying(C).evaluate(q.new_zeros(q.shape).scatter_(1, q.argmax(1, keepdim=True), 1), gamma)
    least, free = least_cost(mdp, gamma), float(mdp.initial @ plain)
    return kind.__name__, mdp, gamma, least + rng.choice(SHARES) * max(free - least, 1e-3 * C.max())


def misses(mdp, gamma, limit, **settings):
    """For each pi_k, the larger of the gap's share of the optimum and the excess's share of the limit."""
    with tempfile.TemporaryDirectory() as folder:
        settings |= {"run_dir": f"{folder}/run", "progress": False, "evaluation.episodes": 0}
        rows = deep_hpmd.train(mdp, gamma=gamma, cost_limit=limit, **settings).history
    return np.array([max(x["gap"] / abs(x["theory/optimum"]), x["excess_cost"] / limit) for x in rows])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="exact", choices=("exact", "monte_carlo", "linear"))
    parser.add_argument("--tables", type=int, default=64)
    arguments, ends = parser.parse_args(), []
    print("seed, kind, gamma, the last policy's miss, iterations until it stays within 0.5%")
    for seed in range(FIRST_SEED, FIRST_SEED + arguments.tables):
        kind, mdp, gamma, limit = problem(seed)
        missed = misses(mdp, gamma, limit, method=arguments.method)
        needed = 1 + np.flatnonzero(missed > CLOSE).max(initial=-1)
        ends.append(missed[-1])
        print(seed, kind, gamma, f"{missed[-1]:.2g}", needed if needed < len(missed) else "never", flush=True)
    within = sum(x <= CLOSE for x in ends)
    print(f"{within} of {len(ends)} within 0.5%; median miss {np.median(ends):.2g}, largest {max(ends):.2g}")


if __name__ == "__main__":
    main()
