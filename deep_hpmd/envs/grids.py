"""The built-in tasks on grids. Each is an MDP and the coordinates [S, n] of its states, scaled to [0, 1]."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.errors import UserError, check_size
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.mdp.low_rank import LinearMDP
from deep_hpmd.mdp.tabular import TabularMDP

Task = tuple[FiniteMDP, Tensor]


def deep_sea(size: int = 10, stochastic: bool = False, seed: int = 0) -> Task:
    """bsuite's DeepSea. Each step sinks a row; going right costs a little, and pays 1 in the last column.

    If `stochastic`, going right fails once in `size` times, and the bottom corners' rewards are noisy.
    """
    size, seed = whole_number("size", size, least=1), whole_number("seed", seed, least=0)
    if stochastic not in (False, True):
        raise UserError(f"stochastic is {stochastic!r}. Give true or false.")
    pairs, row, column, action, fails = outcome_axes((size, size), actions=2, outcomes=2)
    right = action == np.random.default_rng(seed).integers(2, size=(size, size))[row, column]
    failure = right * stochastic / size
    moved = np.where(right, column + 1 - fails, column - 1).clip(0, size - 1)
    bottom = row == size - 1
    mdp = TabularMDP._from_outcomes(
        (size * size, 2),
        pairs,
        chances=np.where(fails, failure, 1 - failure),
        targets=(row + ~bottom) * size + moved,
        rewards=right * ((column == size - 1) - 0.01 / size),
        terminated=bottom,
        noise=stochastic * bottom * np.isin(column, (0, size - 1)),
        initial=np.arange(size * size) == 0,
    )
    return mdp, grid_coordinates(size, size)


def catch(rows: int = 10, columns: int = 5) -> Task:
    """bsuite's Catch. A paddle moves by -1, 0 or 1 under a falling ball: a catch pays 1, a miss -1."""
    rows, columns = whole_number("rows", rows, least=2), whole_number("columns", columns, least=1)
    cells = (rows, columns, columns)
    pairs, row, ball, paddle, action, _ = outcome_axes(cells, actions=3, outcomes=1)
    moved = (paddle + action - 1).clip(0, columns - 1)
    mdp = TabularMDP._from_outcomes(
        (math.prod(cells), 3),
        pairs,
        chances=1.0,
        targets=np.ravel_multi_index((row + 1, ball, moved), cells, mode="clip"),
        rewards=(row == rows - 2) * np.where(moved == ball, 1, -1),
        terminated=row >= rows - 2,
        initial=((row == 0) * (paddle == columns // 2) * np.ones_like(ball)).ravel() / columns,
    )
    return mdp, grid_coordinates(*cells)


def gridworld(size: int = 8, slip: float = 0.1) -> Task:
    """Walk up, right, down or left from one corner to the opposite one, which pays 1 and ends the episode.

    With probability `slip`, the move is drawn uniformly from all four.
    """
    size, slip = whole_number("size", size, least=2), share("slip", slip)
    pairs, row, column, action, move = outcome_axes((size, size), actions=4, outcomes=4)
    down, across = np.array([[-1, 0, 1, 0], [0, 1, 0, -1]])[:, move]
    goal = size * size - 1
    arrived = pairs // 4 == goal
    targets = np.ravel_multi_index((row + down, column + across), (size, size), mode="clip")
    targets = np.where(arrived, goal, targets)
    mdp = TabularMDP._from_outcomes(
        (size * size, 4),
        pairs,
        chances=(1 - slip) * (move == action) + slip / 4,
        targets=targets,
        rewards=(targets == goal) & ~arrived,
        terminated=targets == goal,
        initial=np.arange(size * size) == 0,
    )
    return mdp, grid_coordinates(size, size)


def linear_mdp(
    states: int = 1000, actions: int = 4, dim: int = 8, misspecification: float = 0.0, seed: int = 0
) -> Task:
    """`LinearMDP`, whose coordinates are the rung and the position on it."""
    dim = whole_number("dim", dim, least=2)
    mdp = LinearMDP(
        whole_number("states", states, least=dim),
        whole_number("actions", actions, least=1),
        dim,
        share("misspecification", misspecification),
        whole_number("seed", seed, least=0),
    )
    rungs, positions = mdp.locate(torch.arange(mdp.n_states))
    return mdp, torch.stack([rungs.double() / (dim - 1), positions], dim=1)


def outcome_axes(cells: tuple[int, ...], actions: int, outcomes: int) -> tuple[np.ndarray, ...]:
    """Pair numbers, then an index along each axis of [*cells, actions, outcomes], shaped to broadcast."""
    pairs = math.prod(cells) * actions
    check_size("The transition table", 6 * pairs * outcomes, "Choose a smaller grid in env.kwargs.")
    return np.arange(pairs).reshape(*cells, actions, 1), *np.indices((*cells, actions, outcomes), sparse=True)


def grid_coordinates(*cells: int) -> Tensor:
    return torch.cartesian_prod(*(torch.linspace(0, 1, n, dtype=torch.float64) for n in cells))


def whole_number(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= int(value) < 2**63:
        raise UserError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def share(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise UserError(f"{name} is {value!r}. Give a number from 0 to 1.")
    return float(value)
