"""How an agent is measured: the tasks, the evaluations, and what solved means.

Importing it loads no torch, which RLtools cannot share a process with.
"""

import importlib
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium
import numpy as np
import plants
from gymnasium.spaces import Box
from gymnasium.wrappers import TimeLimit, TransformObservation, TransformReward
from store import OURS

LONGEST_EPISODE = 5000  # of an evaluation
CONFIRMATIONS = 3


class Task(NamedTuple):
    id: str | Callable
    steps: int  # in which we aim to solve it; without a threshold, at which the return is read
    threshold: float | None = None
    goal: float | None = None  # the return that we aim at, where there is no threshold
    seeds: int = 5
    episodes: int = 10
    every: int = 500  # steps between evaluations, at least
    repeat: int = 1
    change: str | None = None  # a key of CHANGES
    history: int | str = 1  # the one setting that a user has to ask for

    def make(self):
        """As a user would bring it: a time limit of ours would change what `gamma=auto` finds."""
        if self.id in gymnasium.registry and self.repeat == 1:
            env = gymnasium.make(self.id)
        else:
            from deep_hpmd.envs.make import env_factory

            env = env_factory(self.id, repeat=self.repeat)()
        return CHANGES[self.change][0](env) if self.change else env


def observed_as(env, function, more=0):
    space = Box(-np.inf, np.inf, (env.observation_space.shape[0] + more,), np.float64)
    return TransformObservation(env, function, space)


def with_noise(env):
    draws = np.random.default_rng(0)
    return observed_as(env, lambda x: np.append(x, draws.normal(size=10)), 10)


# A wrapper that should not matter, and the factor that it puts on returns.
CHANGES = {
    "rewards x 1e-4": (lambda env: TransformReward(env, lambda reward: 1e-4 * reward), 1e-4),
    "rewards x 1e5": (lambda env: TransformReward(env, lambda reward: 1e5 * reward), 1e5),
    "observations + 1000": (lambda env: observed_as(env, lambda x: x.astype(float) + 1000), 1),
    "ten of noise": (with_noise, 1),
}


def control(name, goal):
    return Task(f"dm_control/{name}-v0", 25_000, goal=goal, seeds=3, repeat=2)


SUITE = {
    "CartPole": Task("CartPole-v1", 1000, 475, every=100),
    "Acrobot": Task("Acrobot-v1", 1500, -100, every=100),
    "Pendulum": Task("Pendulum-v1", 1000, -200, every=100),
    "InvertedPendulum": Task("InvertedPendulum-v5", 1000, 950, every=100),
    "LunarLander": Task("LunarLander-v3", 10_000, 200, every=100),
    "MountainCar": Task("MountainCar-v0", 5000, -110),
    "MountainCarContinuous": Task("MountainCarContinuous-v0", 2000, 90),
    "InvertedDoublePendulum": Task("InvertedDoublePendulum-v5", 4000, 9000),
    "DeepSea": Task("deep_hpmd/DeepSea-v0", 2000, 0.9, episodes=1, every=250),
    "FrozenLake8x8": Task("FrozenLake8x8-v1", 30_000, goal=0.7, episodes=100),
    "HalfCheetah": Task("HalfCheetah-v5", 50_000, goal=6800, seeds=3),
    "Hopper": Task("Hopper-v5", 50_000, goal=3000, seeds=3),
    "cartpole-swingup": control("cartpole-swingup", 860),
    "cheetah-run": control("cheetah-run", 550),
    "walker-walk": control("walker-walk", 900),
    "cartpole-swingup_sparse": control("cartpole-swingup_sparse", 600),
    "Breakout": Task("minatar.gym:MinAtar/Breakout-v1", 100_000, goal=18, seeds=3, episodes=30),
}
RANDOM = {  # the return of random play, roughly
    "CartPole": 20,
    "Acrobot": -500,
    "Pendulum": -1200,
    "MountainCar": -200,
    "MountainCarContinuous": -30,
    "InvertedDoublePendulum": 50,
    "DeepSea": 0,
    "FrozenLake8x8": 0,
    "LunarLander": -200,
    "cartpole-swingup": 100,
    "HalfCheetah": -280,
    "Hopper": 20,
    "walker-walk": 35,
    "InvertedPendulum": 5,
    "cheetah-run": 4,
    "cartpole-swingup_sparse": 0,
    "Breakout": 0.5,
}
CLASSIC = list(SUITE)[:5]
REAL = {
    "Motor": Task(plants.Motor, 4000, goal=-9, history="auto"),
    "Pendulum, no velocity": Task(plants.blind_pendulum, 3000, goal=-200, history="auto"),
    "Reach": Task(plants.Reach, 2000, goal=-4.5),
    "Boiler": Task(plants.Boiler, 2000, goal=-7.5),
    "Dials": Task(plants.Dials, 2000, seeds=3),
    "Chase": Task(plants.Chase, 5000, goal=-4),
    "MiniGrid Empty-8x8": Task(plants.empty_room, 3000, goal=0.9, seeds=3, episodes=1),
    "PointMaze": Task("gymnasium_robotics:PointMaze_UMaze-v3", 5000, seeds=3),
    "FetchReach": Task(plants.fetch_reach, 2000, seeds=3),
}
CHANGED = {f"Pendulum, {change}": SUITE["Pendulum"]._replace(change=change) for change in CHANGES}
TASKS = SUITE | CHANGED | REAL
TASKS["SpaceInvaders"] = TASKS["Breakout"]._replace(
    id="minatar.gym:MinAtar/SpaceInvaders-v1", goal=50, seeds=5, history="auto"
)
TASKS["cartpole-swingup, pixels"] = Task(plants.filmed_cartpole, 12_000, goal=759, seeds=3, history=3)


def normalised(name, returns):
    """0 for random play, and 1 for the task's aim."""
    return (returns - RANDOM[name]) / ((TASKS[name].goal or TASKS[name].threshold) - RANDOM[name])


def solved(rows, threshold, span=0):
    """The first of three rows (steps, seconds, return) in a row, over `span` steps, that reach the threshold.

    Gives its steps and seconds, or infinities.
    """
    first = None
    for i, row in enumerate(rows):
        first = None if row[-1] < threshold else i if first is None else first
        if first is not None and i - first >= CONFIRMATIONS - 1 and row[0] - rows[first][0] >= span:
            return tuple(rows[first][:-1])
    return (math.inf,) * (len(rows[0]) - 1)


def to_solve(task, rows):
    """Closer evaluations have to pass over as many steps as three that are 500 apart."""
    return solved(rows, task.threshold, 1000 * (task.every < 500))


class Curve:
    """Rows of steps, seconds and return: `every` steps or 5% apart, or ten in all on a fixed budget.

    Seconds are the processor's, so time spent waiting for a core never counts. Nor does evaluation.
    """

    def __init__(self, job):
        task = TASKS[job.task]
        fixed = job.steps or (job.seconds and 10**7)
        self.task = task._replace(steps=fixed, threshold=None) if fixed else task
        self.envs = [TimeLimit(task.make(), LONGEST_EPISODE) for _ in range(task.episodes)]
        self.rows, self.limit = [], job.seconds
        self.start()

    def start(self):
        self.origin = time.process_time()

    @property
    def seconds(self):
        return time.process_time() - self.origin

    def due(self, steps):
        (last, then, _), every = self.rows[-1] if self.rows else (0, 0, 0), self.task.every
        if self.limit:
            return 10 * self.seconds // self.limit > 10 * then // self.limit
        if self.task.threshold is None:
            return 10 * steps // self.task.steps > 10 * last // self.task.steps
        return steps // every > last // every and steps >= 1.05 * last

    def watch(self, steps, policy):
        """Evaluate `policy()`, if that is due.

        It maps all the observations and its own state to actions and its next state.
        """
        if self.due(steps):
            seconds = self.seconds
            self.rows.append((steps, seconds, self.play(policy())))
            self.origin = time.process_time() - seconds

    def play(self, act):
        observations = [env.reset(seed=10_000 + i)[0] for i, env in enumerate(self.envs)]
        playing, state, total = set(range(len(self.envs))), None, 0.0
        while playing:
            actions, state = act(observations, state)
            for i in sorted(playing):
                observations[i], reward, terminated, truncated, _ = self.envs[i].step(actions[i])
                total += float(reward)
                if terminated or truncated:
                    playing.remove(i)
        return total / len(self.envs) / (CHANGES[self.task.change][1] if self.task.change else 1)

    def solved_at(self):
        return math.inf if self.task.threshold is None or not self.rows else to_solve(self.task, self.rows)[0]

    def over(self, steps, beyond=1):
        """Whether the time is up, or the run has taken `beyond` times the steps that solved the task."""
        if self.limit:
            return bool(self.rows) and self.rows[-1][1] >= self.limit
        if self.rows and self.rows[-1][0] != self._judged[0]:
            self._judged = self.rows[-1][0], self.solved_at()
        return steps >= beyond * self._judged[1]

    _judged = 0, math.inf  # kept, because a peer asks at every step


def train_ours(job, curve, beyond):
    import torch

    import deep_hpmd.api

    def policy():
        return partial(deep_hpmd.load(folder).policy.predict, deterministic=True)

    def evaluate(row):
        curve.watch(row["env_steps"], policy)
        return curve.over(row["env_steps"], beyond)

    task = curve.task
    settings = {"steps": task.steps if task.threshold is None else 3 * task.steps, "history": task.history}
    quiet = {"seed": job.seed, "progress": False, "evaluation": {"episodes": 0, "theory": False}}
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        curve.start()
        run = deep_hpmd.train(task.make, run_dir=folder, callback=evaluate, **settings | quiet | job.settings)
        depths = [row["lookahead/depth"] for row in run.history if "lookahead/depth" in row]
        return {
            "setup": settings | job.settings,
            "simulator_steps": run.summary["simulator_steps"],
            "depth": round(float(np.mean(depths)), 2),
            "history": run.history[-1].get("model/history"),
        }


def measure(job, beyond=3):
    """With a threshold, ours goes on to three times the steps that it needed, or that we aim at."""
    curve = Curve(job)
    if job.agent == OURS:
        result = train_ours(job, curve, beyond)
    else:
        result = importlib.import_module("peers").train(job, curve)
    rows = [(steps, round(seconds, 2), round(score, 2)) for steps, seconds, score in curve.rows]
    return result | {"episodes": curve.task.episodes, "every": curve.task.every, "curve": rows}


until_solved = partial(measure, beyond=1)
