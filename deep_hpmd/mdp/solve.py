"""The linear system (I - gamma P^pi) V = r^pi, by whichever method suits its pattern."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu, spsolve

RESIDUAL = 1e-13  # that an iterative solution may leave, as a share of the largest value
ROUND = 100  # steps of an iterative method between checks


def solve(system: sparse.csr_array, rewards: np.ndarray, reach: int, onward: bool) -> np.ndarray:
    """The solution of system V = rewards, where no transition jumps more than `reach` state numbers.

    If none goes to a lower number, the chain runs `onward` and the system is triangular.
    """
    S = len(rewards)
    if onward:
        factors = splu(system.T, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        return factors.solve(rewards, "T")
    if system.nnz > S * S / 20 or (S <= 1000 and reach > S / 4):
        return np.linalg.solve(system.toarray(), rewards)
    if S * reach**2 <= 1e9:
        return spsolve(system, rewards)
    return _iterate(system, rewards, grid=reach**2 <= 16 * S)


def _iterate(system: sparse.csr_array, rewards: np.ndarray, grid: bool) -> np.ndarray:
    """Long jumps fill a factorisation in, which then takes minutes and cannot be interrupted.

    A Krylov method is quick where the chain mixes. Where it follows set paths instead, those are solved
    directly, as the preconditioner. A `grid` does neither, but it fills in little.
    """
    paths = splu(_likeliest_moves(system), diag_pivot_thresh=0, relax=1, panel_size=1)
    inverse, values = LinearOperator(system.shape, paths.solve, dtype=float), paths.solve(rewards)
    while (worst := np.abs(residual := rewards - system @ values).max()) > RESIDUAL * np.abs(values).max():
        with np.errstate(all="ignore"):  # a breakdown is noticed below
            step, unfinished = bicgstab(system, residual / worst, rtol=1e-8, maxiter=ROUND, M=inverse)
        if unfinished and grid:
            return spsolve(system, rewards)
        if np.abs(residual / worst - system @ step).max() < 0.5:
            values += worst * step
        else:  # sweeps always converge, at the rate gamma or better
            for _ in range(ROUND):
                values += paths.solve(rewards - system @ values)
    return values


def _likeliest_moves(system: sparse.csr_array) -> sparse.csc_array:
    """The diagonal, and each state's move that has most of its chance of leaving, if one has."""
    entries = system.tocoo()
    moves = entries.row != entries.col
    leaving = np.bincount(entries.row, entries.data * moves, system.shape[0])  # negative, as the entries are
    kept = ~moves | (entries.data < 0.51 * leaving[entries.row])
    return sparse.csc_array((entries.data[kept], (entries.row[kept], entries.col[kept])), system.shape)
