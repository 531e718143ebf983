"""Model predictive control with the true model: what a learned policy could at best hope for."""

import copy

import numpy as np
from gymnasium.spaces import Discrete
from scipy.linalg import solve_discrete_are
from scipy.optimize import LinearConstraint, milp

CLEARANCE = 1e-4  # from a limit, which the solver's tolerance and float32 would otherwise cross


def best_plan(plant, quantity, limits, rate=np.inf):
    """The episode's actions with the least absolute error in the attribute `quantity`, from the true state.

    Nothing upsets these plants, so planning again at each step would find the same. It is a linear program,
    in whole numbers for choices. A curved plant is linearised again about each answer.
    """
    space, count, wanted = plant.action_space, plant.LENGTH, getattr(plant, "wanted", 0)
    whole = isinstance(space, Discrete)
    most, nudge = (space.n - 1, 1) if whole else (float(space.high[0]), 1e-4)
    low, high = (end if x is None else x for x, end in zip(limits, (-np.inf, np.inf), strict=True))

    def path(plan):
        twin = copy.copy(plant)
        for action in plan:
            twin.move(action if whole else [action])
            yield getattr(twin, quantity)

    plan, each, none = np.full(count, most / 2), np.eye(count), np.zeros((count, count))
    for _ in range(1 if whole else 4):
        base, *nudged = (np.fromiter(path(x), float) for x in (plan, *(plan + nudge * each)))
        gains = (nudged - base).T / nudge
        free = base - gains @ plan
        constraints = [  # on the actions, and on a bound for each step's error
            LinearConstraint(np.c_[gains, -each], ub=wanted - free),
            LinearConstraint(np.c_[gains, each], lb=wanted - free),
            LinearConstraint(np.c_[gains, none], low + CLEARANCE - free, high - CLEARANCE - free),
            LinearConstraint(np.diff(np.c_[each, none], axis=0), -rate, rate),
        ]
        plan = milp(
            np.repeat([0, 1], count),
            integrality=np.repeat([whole, False], count),
            bounds=(0, np.repeat([most, np.inf], count)),
            constraints=constraints,
            options={"node_limit": 20},  # proving that whole numbers are the best takes minutes
        ).x[:count]
    return plan.round().astype(int) if whole else np.float32(plan[:, None])


class LinearQuadratic:
    """For `loops.Loop`: a Kalman filter, and the least squared error with a `price` on squared moves.

    The state is the reading, the load, and the valves that are on their way, oldest first.
    """

    def __init__(self, plant, price):
        size = 2 + plant.DEAD
        self.step, self.push = np.eye(size, k=1), np.eye(size)[:, -1:]
        self.step[:2, :3], self.step[-1, -1] = [[0.9, 0.0995, 0.1], [0, 0.995, 0]], 1
        read, upset = np.eye(size)[:, :1], plant.LOAD * np.array([0.1, 1])
        value = solve_discrete_are(self.step, self.push, read @ read.T, price)
        self.law = -(self.push.T @ value @ self.step)[0] / (price + value[-1, -1])
        doubt = solve_discrete_are(self.step[:2, :2].T, read[:2], np.outer(upset, upset), plant.NOISE**2)
        self.correction = doubt[0] / (doubt[0, 0] + plant.NOISE**2)
        self.levels = np.arange(size) != 1  # the entries that equal the set point at rest
        self.state = plant.wanted[0] * self.levels

    def __call__(self, observation):
        reading, wanted = observation
        self.state[:2] += self.correction * (reading - self.state[0])
        move = self.law @ (self.state - wanted * self.levels)
        self.state = self.step @ self.state + self.push[:, 0] * move
        self.state[-1] = self.state[-1].clip(0, 100)
        return np.float32(self.state[-1:])
