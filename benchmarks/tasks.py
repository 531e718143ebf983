"""The tasks, with their budgets and references. Importing this loads no torch, which RLtools cannot stand."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium
import plants


class Task(NamedTuple):
    id: str | Callable
    steps: int  # at which the return is read; with a threshold, a third of the budget
    random: float | None = None  # the return of random play, roughly
    threshold: float | None = None
    goal: float | None = None  # the reference, where there is no threshold
    seeds: int = 5
    episodes: int = 10
    every: int = 500  # steps between evaluations, at least
    repeat: int = 1
    history: int | None = None  # as the peers stack frames

    def scaled(self, returns):
        """0 for random play, and 1 for the reference."""
        return (returns - self.random) / ((self.goal or self.threshold) - self.random)

    def unrepeated(self):
        """As a user would bring it: a time limit of ours would change what `gamma=auto` finds."""
        return self.id() if callable(self.id) else gymnasium.make(self.id)

    def make(self):
        env = self.unrepeated()
        return gymnasium.wrappers.RepeatAction(env, self.repeat) if self.repeat > 1 else env


def control(name, random, goal):
    return Task(partial(plants.control_suite, name), 25_000, random, goal=goal, seeds=3, repeat=2)


def minatar(name):
    if f"MinAtar/{name}-v1" not in gymnasium.registry:
        importlib.import_module("minatar.gym").register_envs()
    return gymnasium.make(f"MinAtar/{name}-v1")


CLASSIC = {
    "CartPole": Task("CartPole-v1", 1000, 20, 475, seeds=10, every=100),
    "Acrobot": Task("Acrobot-v1", 1500, -500, -100, seeds=10, every=100),
    "Pendulum": Task("Pendulum-v1", 1000, -1200, -200, seeds=10, every=100),
    "InvertedPendulum": Task("InvertedPendulum-v5", 1000, 5, 950, seeds=10, every=100),
    "LunarLander": Task("LunarLander-v3", 10_000, -200, 200, every=100),
}
HARDER = {
    "MountainCar": Task("MountainCar-v0", 5000, -200, -110),
    "MountainCarContinuous": Task("MountainCarContinuous-v0", 2000, -30, 90),
    "InvertedDoublePendulum": Task("InvertedDoublePendulum-v5", 4000, 50, 9000),
    "DeepSea": Task("deep_hpmd.envs.finite:deep_hpmd/DeepSea-v0", 2000, 0, 0.9, episodes=1, every=250),
    "FrozenLake8x8": Task("FrozenLake8x8-v1", 30_000, 0, goal=0.8, episodes=100),
    "HalfCheetah": Task("HalfCheetah-v5", 50_000, -280, goal=8200, seeds=3),
    "Hopper": Task("Hopper-v5", 50_000, 20, goal=3400, seeds=3),
    "Walker2d": Task("Walker2d-v5", 50_000, 5, goal=3000, seeds=3),
    "cartpole-swingup": control("cartpole-swingup", 100, 860),
    "cheetah-run": control("cheetah-run", 4, 750),
    "walker-walk": control("walker-walk", 35, 940),
    "cartpole-swingup_sparse": control("cartpole-swingup_sparse", 0, 600),
    "Breakout": Task(partial(minatar, "Breakout"), 100_000, 0.5, goal=18, seeds=3, episodes=30),
    "SpaceInvaders": Task(partial(minatar, "SpaceInvaders"), 100_000, 7, goal=40, seeds=3, episodes=30),
    "cartpole-swingup, pixels": Task(plants.filmed_cartpole, 12_000, 120, goal=760, seeds=3, history=3),
}
HELD_OUT = {  # from tuning: they run only when --tasks names them
    "Reacher": Task("Reacher-v5", 4000, -43, goal=-3.75),
    "quadruped-walk": control("quadruped-walk", 155, 637),
    "hopper-stand": control("hopper-stand", 4, 503),
}
REAL = {
    "Motor": Task(plants.Motor, 4000, -137, goal=-9),
    "Pendulum, no velocity": Task(plants.blind_pendulum, 3000, -1200, goal=-200),
    "Reach": Task(plants.Reach, 2000, -50, goal=-4.5),
    "Boiler": Task(plants.Boiler, 2000, -72, goal=-7.5),
    "Dials": Task(plants.Dials, 2000, seeds=3),
    "Chase": Task(plants.Chase, 5000, -21, goal=-4),
    "MiniGrid Empty-8x8": Task(plants.empty_room, 3000, 0, goal=0.9, seeds=3, episodes=1),
    "PointMaze": Task("gymnasium_robotics:PointMaze_UMaze-v3", 5000, seeds=3),
    "FetchReach": Task(plants.fetch_reach, 2000, seeds=3),
}
TASKS = CLASSIC | HARDER | HELD_OUT | REAL
SHORT = {  # the tasks that changes are scored on, with short budgets
    "CartPole": 1500,
    "Acrobot": 1500,
    "Pendulum": 1000,
    "MountainCar": 3000,
    "MountainCarContinuous": 2000,
    "InvertedDoublePendulum": 3000,
    "DeepSea": 1500,
    "FrozenLake8x8": 6000,
    "LunarLander": 8000,
    "cartpole-swingup": 5000,
    "HalfCheetah": 8000,
    "Hopper": 15_000,
    "Walker2d": 15_000,
    "walker-walk": 10_000,
}
