"""A finite MDP's arrays, from the layouts that people keep them in."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from deep_hpmd.errors import UserError, check_size

SMALLER = "Use fewer states, or sparse transitions of shape [S*A, S]."
LAYOUTS = {"SAS": "[state, action, next state]", "ASS": "[action, state, next state]"}


def read_transitions(given: Any, layout: str | None) -> tuple[sparse.coo_array, str]:
    """P [S*A, S] with (s, a) in row s*A + a, and the layout that it came in."""
    if layout is not None and str(layout).upper() not in LAYOUTS:
        raise UserError(f"layout cannot be {layout!r}. Give {' or '.join(map(repr, LAYOUTS))}.")
    table, shape = _stacked("transitions", given)
    if len(shape) == 2 and sparse.issparse(given) and shape[1] and not shape[0] % shape[1]:
        fitting = list(LAYOUTS) if layout else ["SAS"]
    else:
        fitting = [x for i, x in enumerate(LAYOUTS) if len(shape) == 3 and shape[i] == shape[2]]
    fitting = [x for x in fitting if layout is None or x == layout.upper()]
    if not fitting or 0 in shape:
        raise UserError(
            f"transitions has shape {shape}{f', which is not {layout}' * bool(layout)}. "
            "Give [S, A, S], [A, S, S], a list of one [S, S] for each action, or sparse [S*A, S]."
        )
    chosen = fitting[-1] if _is_matrices(given) else fitting[0]
    result = _by_state(table, chosen)
    if len(fitting) > 1 and not any(map(sparse.issparse, given)):
        (other,) = set(fitting) - {chosen}
        if (result != _by_state(table, other)).nnz:
            warnings.warn(
                f"transitions has as many actions as states, and is read as {LAYOUTS[chosen]}. If it is "
                f"{LAYOUTS[other]}, give layout='{other}' (for a file, env.kwargs.layout={other}). "
                f"layout='{chosen}' confirms this reading.",
                stacklevel=3,
            )
    return result, chosen


def read_rewards(given: Any, transitions: sparse.coo_array, layout: str, name: str = "rewards") -> np.ndarray:
    """r [S, A] from a reward for each state, for each pair, or for each transition. Or the same of costs."""
    S, A = transitions.shape[1], transitions.shape[0] // transitions.shape[1]
    table, shape = _stacked(name, given)
    if shape in ((S,), (S, A)):
        table = table.toarray() if sparse.issparse(table) else table
        return np.broadcast_to(table.reshape(S, -1), (S, A)).astype(float)
    each = (S, A, S) if layout == "SAS" else (A, S, S)
    if shape != each and not (sparse.issparse(given) and shape == transitions.shape):
        raise UserError(
            f"{name} has shape {shape}, but transitions has {S} states and {A} actions. "
            f"Give the shape {(S, A)}, or {(S,)} for each state, or {each} for each transition."
        )
    paid, (pairs, targets) = _by_state(table, layout), (transitions.row, transitions.col)
    if not len(pairs):
        return np.zeros((S, A))
    # Only what can happen is read, since 0 times minus infinity is NaN.
    with np.errstate(all="ignore"):  # a bad probability is refused later, with its place
        totals = np.bincount(pairs, transitions.data, S * A)
        sums = np.bincount(pairs, transitions.data * np.ravel(paid.tocsr()[pairs, targets]), S * A)
        means = sums / np.where(totals > 0, totals, 1)
    means[np.bincount(paid.row[paid.data == -np.inf], minlength=S * A) == S] = -np.inf
    return means.reshape(S, A)


def numbers(name: str, given: Any) -> np.ndarray:
    try:
        array = np.asarray(given.numpy(force=True) if isinstance(given, Tensor) else given)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise UserError(
            f"{name} is not an array of real numbers. Give a NumPy array, or lists of equal length."
        )
    check_size(name, array.size, SMALLER)
    return array


def _is_matrices(given: Any) -> bool:
    """Whether this is a sequence of matrices, and neither one array nor lists all the way down."""
    objects = isinstance(given, np.ndarray) and given.dtype == object and given.ndim == 1
    listed = (objects or isinstance(given, list | tuple)) and len(given) > 0
    return listed and all(getattr(matrix, "ndim", 0) == 2 for matrix in given)


def _stacked(name: str, given: Any) -> tuple[Any, tuple[int, ...]]:
    """An array, or sparse matrices one above the other, and the shape that this stands for."""
    if sparse.issparse(given):
        numbers(name, sparse.coo_array(given).data)
        return given, given.shape
    if not _is_matrices(given):
        array = numbers(name, given)
        return array, array.shape
    if len(shapes := {tuple(matrix.shape) for matrix in given}) > 1:
        raise UserError(f"{name} has matrices of shapes {sorted(shapes)}. Give one [S, S] for each action.")
    parts = [sparse.coo_array(_stacked(name, matrix)[0].astype(float)) for matrix in given]
    check_size(name, sum(part.nnz for part in parts), SMALLER)
    return sparse.vstack(parts), (len(given), *shapes.pop())


def _by_state(table: Any, layout: str) -> sparse.coo_array:
    """A new [S*A, S] in which each entry is listed once, and no 0 is."""
    S = table.shape[-1]
    flat = sparse.coo_array(table.reshape(-1, S).astype(float, copy=False), copy=True)
    if layout == "ASS":
        actions, states = np.divmod(flat.row.astype(np.int64), S)
        flat = sparse.coo_array((flat.data, (states * (flat.shape[0] // S) + actions, flat.col)), flat.shape)
    flat.sum_duplicates()
    flat.eliminate_zeros()
    return flat
