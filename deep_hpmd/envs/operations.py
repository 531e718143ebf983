"""The built-in tasks from operations research. A state is a count, and the first one is uniform."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from deep_hpmd.envs.grids import Task, grid_coordinates, outcome_axes, whole_number
from deep_hpmd.errors import UserError
from deep_hpmd.mdp.tabular import TabularMDP

WAITING, STAFFING, REFUSAL = 2.5, 0.1, 1.0  # the queue's costs
PRICE, UNIT_COST, DELIVERY, STORAGE = 1.0, 0.5, 2.0, 0.05  # the inventory's
MOST_EVENTS = 1000  # in a step, on average


def queue(size: int = 50, servers: int = 4, arrivals: float = 2.0) -> Task:
    """Open 0 to `servers` servers, which finish a job each. Then a Poisson number of jobs arrive.

    A step costs WAITING (jobs / size)^2 + STAFFING servers^2, and REFUSAL for each job that finds no room.
    """
    size, servers = whole_number("size", size, least=2), whole_number("servers", servers, least=1)
    chances = _poisson("arrivals", arrivals)
    pairs, jobs, opened, arrived = outcome_axes((size,), servers + 1, len(chances))
    wanting = (jobs - opened).clip(0) + arrived
    kept = wanting.clip(max=size - 1)
    costs = WAITING * (jobs / size) ** 2 + STAFFING * opened**2 + REFUSAL * (wanting - kept)
    mdp = TabularMDP._from_outcomes((size, servers + 1), pairs, chances, kept, -costs, terminated=False)
    return mdp, grid_coordinates(size)[:, None]


def inventory(size: int = 50, lots: int = 4, lot: int = 5, demand: float = 6.0) -> Task:
    """Order 0 to `lots` lots, which come at once. What finds no room is lost, as is unmet Poisson demand.

    A unit sells for PRICE, and costs UNIT_COST, and STORAGE for each night. An order costs DELIVERY.
    """
    size, lots = whole_number("size", size, least=2), whole_number("lots", lots, least=1)
    lot, chances = whole_number("lot", lot, least=1), _poisson("demand", demand)
    pairs, stock, ordered, asked = outcome_axes((size,), lots + 1, len(chances))
    units = ordered * float(lot)
    offered = (stock + units).clip(max=size - 1)
    left = (offered - asked).clip(0)
    profits = PRICE * (offered - left) - UNIT_COST * units - DELIVERY * (ordered > 0) - STORAGE * left
    mdp = TabularMDP._from_outcomes((size, lots + 1), pairs, chances, left, profits, terminated=False)
    return mdp, grid_coordinates(size)[:, None]


def _poisson(name: str, mean: Any) -> np.ndarray:
    """The chances of 0, 1, ... events, up to where the rest is below 1e-9."""
    if isinstance(mean, bool) or not isinstance(mean, Real) or not 0 <= float(mean) <= MOST_EVENTS:
        raise UserError(f"{name} is {mean!r}. Give a number from 0 to {MOST_EVENTS}.")
    rate, counts = float(mean), np.arange(2 * MOST_EVENTS)
    chances = np.exp(xlogy(counts, rate) - rate - gammaln(counts + 1))
    return chances[: chances.cumsum().searchsorted(1 - 1e-9) + 1]
