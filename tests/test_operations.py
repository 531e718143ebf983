"""The queue and the inventory, against their rules written out step by step."""

import gymnasium
import numpy as np
import pytest
import torch
from scipy.stats import poisson

from deep_hpmd.envs.finite import finite_mdp
from deep_hpmd.errors import UserError


def queue_step(jobs, opened, arrived):
    waiting = max(jobs - opened, 0) + arrived
    return min(waiting, 5), -2.5 * (jobs / 6) ** 2 - 0.1 * opened**2 - max(waiting - 5, 0)


def inventory_step(stock, lots, asked):
    stock = min(stock + 2 * lots, 5)
    sold = min(stock, asked)
    return stock - sold, sold - 0.5 * 2 * lots - (2 if lots else 0) - 0.05 * (stock - sold)


@pytest.mark.parametrize(
    ("name", "kwargs", "step"),
    [
        ("Queue", {"servers": 2, "arrivals": 1.5}, queue_step),
        ("Inventory", {"lots": 2, "lot": 2, "demand": 1.5}, inventory_step),
    ],
)
def test_the_table_follows_the_rules(name, kwargs, step):
    mdp = finite_mdp(gymnasium.make(f"deep_hpmd/{name}-v0", size=6, **kwargs))
    worth, wanted = np.random.default_rng(0).normal(size=6), np.zeros((6, 3))
    for state, action, events in np.ndindex(6, 3, 30):
        following, reward = step(state, action, events)
        wanted[state, action] += poisson.pmf(events, 1.5) * (reward + 0.9 * worth[following])
    np.testing.assert_allclose(mdp.backup(torch.from_numpy(worth), 0.9), wanted, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [("Queue", "arrivals", -1), ("Queue", "servers", 0), ("Inventory", "demand", float("nan"))],
)
def test_a_bad_argument_is_named(name, key, value):
    with pytest.raises(UserError, match=f"{key} is {value}"):
        gymnasium.make(f"deep_hpmd/{name}-v0", **{key: value})
