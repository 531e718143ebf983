"""Kiefer-Wolfowitz designs: a few weighted rows from which least squares extrapolates to all the others."""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dger

from deep_hpmd.errors import UserError, check_size

RANK_CUTOFF = 1e-10  # singular values below this share of the largest are rounding error
LEAST_TOLERANCE = 1e-8
WORKING_ROWS = 10  # rows for each dimension that join the working set in a round


def optimal_design(features: Any, tolerance: float = 0.01) -> tuple[np.ndarray, np.ndarray]:
    """A near G-optimal (Kiefer-Wolfowitz) design: a few weighted rows that stand for all the others.

    With G = sum of rho_i x_i x_i^T and r the rank of the features, every row has a leverage
    x^T G^+ x of at most (1 + tolerance) r, and m is at most r (r + 1) / 2.

    Args:
        features: Real numbers [n, d], of any rank above 0.
        tolerance: The share by which a leverage may exceed r; at least 1e-8.

    Returns:
        Row numbers [m], in order, and their weights rho [m], which sum to 1.
    """
    if not LEAST_TOLERANCE <= tolerance < np.inf:
        raise UserError(
            f"The design's tolerance is {tolerance}. Give a number of at least {LEAST_TOLERANCE}."
        )
    rows = _whiten(_matrix(features))
    r = rows.shape[1]
    if r == 0:
        raise UserError("Every feature is zero, so there is nothing to design for. Give nonzero features.")
    limit = (1 + 0.99 * tolerance) * r  # a little inside, so that the promise survives rounding
    support, weights = _spanning_rows(rows), np.full(r, 1 / r)
    while (scores := _scores(rows, _inverse_root(rows[support], weights))).max() > limit:
        # Few rows ever matter, so the many small steps look only at those that now fit worst.
        working = np.append(support, np.setdiff1d(_largest(scores, WORKING_ROWS * r), support))
        goal = max(limit - 0.1 * tolerance * r, r + 0.1 * (scores.max() - r))
        weights = _frank_wolfe(rows[working], np.pad(weights, (0, len(working) - len(support))), goal)
        support, weights = working[weights > 0], weights[weights > 0]
    weights = _caratheodory(rows[support], weights)
    order = np.argsort(support)
    order = order[weights[order] > 0]
    return support[order], weights[order]


def leverages(features: Any, support: np.ndarray, weights: Any) -> np.ndarray:
    """x^T G^+ x [n] for features [n, d] under the design of row numbers `support` [m] and weights [m].

    It is infinite for a row outside the design's span, about which least squares learns nothing.
    """
    # The basis of `optimal_design`. Another could count a direction at RANK_CUTOFF that this one drops.
    rows = _whiten(_matrix(features))
    spectrum, axes = np.linalg.eigh(rows[support].T * _array(weights) @ rows[support])
    seen = spectrum > 1e-13 * spectrum.max(initial=0)
    scores = _squares(rows @ (axes[:, seen] / np.sqrt(spectrum[seen])))
    return np.where(_squares(rows @ axes[:, ~seen]) > 1e-10 * _squares(rows), np.inf, scores)


def rank(features: Any) -> int:
    """The rank of features [n, d], whatever the units of their columns."""
    return _whiten(_matrix(features)).shape[1]


def _frank_wolfe(rows: np.ndarray, weights: np.ndarray, goal: float) -> np.ndarray:
    """Raise log det G by Frank-Wolfe with away steps (Wolfe and Atwood), until no leverage is above `goal`.

    The number of steps is capped, so that the caller clears the rounding of the rank-one updates.
    """
    r = rows.shape[1]
    rows = rows @ _inverse_root(rows, weights)
    inverse, scores = np.eye(r, order="F"), _squares(rows)
    for _ in range(100 * r):
        best, worst = scores.argmax(), np.where(weights > 0, scores, np.inf).argmin()
        if scores[best] <= goal:
            break
        i = best if scores[best] - r >= r - scores[worst] else worst
        score, weight = scores.item(i), weights.item(i)
        # The exact line search for G + step x x^T, renormalised. An away step stops at a weight of 0.
        step = max((score - r) / (score * (r - 1)), -weight) if score > 1 else -weight
        direction, shrink = inverse @ rows[i], step / (1 + step * score)
        inverse = dger(-shrink, direction, direction, a=inverse, overwrite_a=True)
        scores -= shrink * (rows @ direction) ** 2
        weights[i] += step
        weights /= 1 + step
        inverse *= 1 + step
        scores *= 1 + step
    return weights / weights.sum()


def _caratheodory(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights [m] on at most r (r + 1) / 2 of rows [m, r], under which no leverage is larger."""
    i, j = np.triu_indices(rows.shape[1])
    while np.count_nonzero(weights) > len(i):
        some = np.flatnonzero(weights)[: len(i) + 1]
        null = linalg.qr(rows[some][:, i] * rows[some][:, j])[0][:, -1]
        # Moving along `null` keeps G. Of its two directions, take the one that frees some weight.
        null *= np.copysign(1, null.sum())
        first = (null / weights[some]).argmax()
        weights[some] = np.maximum(weights[some] - null * weights[some[first]] / null[first], 0)
        weights[some[first]] = 0
    return weights / weights.sum()


def _spanning_rows(rows: np.ndarray) -> np.ndarray:
    """r of rows [n, r] that span a large volume, from among the longest if those suffice."""
    n, r = rows.shape
    longest = _largest(_squares(rows), WORKING_ROWS * r)
    triangle, order = linalg.qr(rows[longest].T, mode="r", pivoting=True)
    if len(longest) == n or abs(triangle[-1, r - 1]) > 1e-3 * abs(triangle[0, 0]):
        return longest[order[:r]]
    return linalg.qr(rows.T, mode="r", pivoting=True)[1][:r].astype(np.int64)


def _whiten(features: np.ndarray) -> np.ndarray:
    """Features [n, d] in an orthonormal basis [n, r] of their span, which changes no leverage."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = features.T @ features
    norms = np.sqrt(gram.diagonal())
    if norms.min() > 1e-100 and norms.max() < 1e100:
        spectrum, axes = np.linalg.eigh(gram / norms / norms[:, None])
        if spectrum[0] > 1e-8 * spectrum[-1]:
            return features @ (axes / np.sqrt(spectrum) / norms[:, None])
    # The Gram matrix is cheap but squares the condition number, so hard cases need a factorisation.
    scales = np.abs(features).max(axis=0)
    features = features / np.where(scales > 0, scales, 1)
    _, singular, axes = np.linalg.svd(np.linalg.qr(features, mode="r"), full_matrices=False)
    kept = singular > RANK_CUTOFF * singular[0]
    return features @ (axes[kept].T / singular[kept])


def _inverse_root(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """W [r, r] with W W^T = G^-1, so that the leverage of x is the squared length of x W."""
    return np.linalg.inv(np.linalg.cholesky(rows.T * weights @ rows)).T


def _scores(rows: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The squared lengths [n] of rows @ root, in blocks that stay in the cache."""
    return np.concatenate(
        [_squares(rows[start : start + 1024] @ root) for start in range(0, len(rows), 1024)]
    )


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    return np.argpartition(scores, -min(count, len(scores)))[-count:]


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


def _array(given: Any) -> np.ndarray:
    return np.asarray(given.detach().cpu().double() if hasattr(given, "detach") else given)


def _matrix(given: Any) -> np.ndarray:
    features = _array(given)
    if features.ndim != 2 or not features.size or features.dtype.kind not in "biuf":
        raise UserError(
            f"The features are {features.dtype} of shape {features.shape}. Give real numbers of shape [n, d]."
        )
    check_size(
        "The design's features", max(features.shape) * features.shape[1], "Use fewer features or rows."
    )
    if not np.isfinite(features).all():
        row, column = np.argwhere(~np.isfinite(features))[0]
        raise UserError(f"Feature {column} of row {row} is {features[row, column]}. Give finite features.")
    return features.astype(np.float64, copy=False)
