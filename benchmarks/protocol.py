"""How an agent is measured: the tasks, the evaluations, what solved means, and keeping the results."""

import json
import math
import multiprocessing
import resource
import tempfile
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import plants
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers import TimeLimit, TransformObservation, TransformReward

import deep_hpmd
from deep_hpmd.envs.make import env_factory, time_limit

OURS = "deep-hpmd"
LONGEST_EPISODE = 5000  # where a task has no time limit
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
        env = env_factory(self.id, repeat=self.repeat)()
        env = env if time_limit(env) else TimeLimit(env, LONGEST_EPISODE)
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


TASKS = {
    "CartPole": Task("CartPole-v1", 1000, 475),
    "Acrobot": Task("Acrobot-v1", 1500, -100),
    "Pendulum": Task("Pendulum-v1", 1000, -200),
    "InvertedPendulum": Task("InvertedPendulum-v5", 1000, 950),
    "LunarLander": Task("LunarLander-v3", 10_000, 200),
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
REAL = {
    "Motor": Task(plants.Motor, 4000, goal=-9, history="auto"),
    "Pendulum, no velocity": Task(plants.blind_pendulum, 3000, goal=-200, history="auto"),
    "Reach": Task(plants.Reach, 2000, goal=-4.5),
    "Boiler": Task(plants.Boiler, 2000, goal=-7.5),
    "Dials": Task(plants.Dials, 2000, seeds=3),
    "Chase": Task(plants.Chase, 5000, goal=-4),
    "MiniGrid Empty-8x8": Task(plants.empty_room, 3000, goal=0.9, seeds=3, episodes=1),
    "PointMaze": Task("gymnasium_robotics:PointMaze_UMaze-v3", 5000, seeds=3),
    "FetchReach": Task("gymnasium_robotics:FetchReach-v4", 2000, seeds=3),
    "SpaceInvaders": TASKS["Breakout"]._replace(
        id="minatar.gym:MinAtar/SpaceInvaders-v1", goal=50, history="auto"
    ),
}
CHANGED = {f"Pendulum, {change}": TASKS["Pendulum"]._replace(change=change, every=100) for change in CHANGES}
TASKS |= {"Pendulum, unchanged": TASKS["Pendulum"]._replace(every=100)} | CHANGED | REAL
TASKS["Pendulum, history=auto"] = TASKS["Pendulum, unchanged"]._replace(history="auto")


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
    """Rows of steps, seconds and return: `every` steps or 5% apart, or ten in all without a threshold."""

    def __init__(self, task):
        self.task, self.envs, self.rows = task, [task.make() for _ in range(task.episodes)], []

    def due(self, steps):
        last, every = self.rows[-1][0] if self.rows else 0, self.task.every
        if self.task.threshold is None:
            return 10 * steps // self.task.steps > 10 * last // self.task.steps
        return steps // every > last // every and steps >= 1.05 * last

    def add(self, steps, seconds, act):
        """`act` is from all the observations and a policy's state to actions and its next state."""
        observations = [env.reset(seed=10_000 + i)[0] for i, env in enumerate(self.envs)]
        playing, state, total = set(range(len(self.envs))), None, 0.0
        while playing:
            actions, state = act(observations, state)
            for i in sorted(playing):
                observations[i], reward, terminated, truncated, _ = self.envs[i].step(actions[i])
                total += float(reward)
                if terminated or truncated:
                    playing.remove(i)
        unit = CHANGES[self.task.change][1] if self.task.change else 1
        self.rows.append((steps, seconds, total / len(self.envs) / unit))

    def solved_at(self):
        return math.inf if self.task.threshold is None or not self.rows else to_solve(self.task, self.rows)[0]


@dataclass(frozen=True)
class Job:
    """One seed of one agent. Ours has the defaults, under any `settings`."""

    task: str
    agent: str
    seed: int
    settings: dict = field(default_factory=dict)
    steps: int | None = None  # a fixed budget, in place of the task's and of its threshold

    def measured(self):
        task = TASKS[self.task]
        return task._replace(steps=self.steps, threshold=None) if self.steps else task

    def path(self, folder):
        name = f"{self.agent}_{self.seed}"
        if self.settings or self.steps:
            name += f"_{zlib.crc32(json.dumps([self.settings, self.steps]).encode()):08x}"
        return Path(folder) / self.task.replace(", ", "_").replace(" ", "_") / f"{name}.json"


def train_ours(job, curve, folder):
    """With a threshold, a run goes on to three times the steps that it needed, or that we aim at."""
    task, paused = curve.task, 0.0

    def evaluate(row):
        nonlocal paused
        if curve.due(row["env_steps"]):
            stopped, policy = time.process_time(), deep_hpmd.load(folder).policy
            curve.add(
                row["env_steps"],
                stopped - started - paused,
                partial(policy.predict, deterministic=True),
            )
            paused += time.process_time() - stopped
        return row["env_steps"] >= 3 * curve.solved_at()

    budget = task.steps if task.threshold is None else 3 * task.steps
    settings = {
        "seed": job.seed,
        "steps": budget,
        "history": task.history,
        "progress": False,
        "evaluation": {"episodes": 0, "theory": False},
    }
    started = time.process_time()
    return deep_hpmd.train(task.make, run_dir=folder, callback=evaluate, **settings | job.settings)


def train_peer(job, curve):
    from peers import make_peer  # here, so that its imports are not in our memory

    agent, budget, act = make_peer(job.task, curve.task.make, job.agent, job.seed)
    started = time.process_time()

    def callback(*_):
        nonlocal started
        if not curve.due(agent.num_timesteps):
            return True
        paused = time.process_time()
        curve.add(agent.num_timesteps, paused - started, act)
        started += time.process_time() - paused
        return curve.solved_at() == math.inf and agent.num_timesteps < budget

    agent.learn(budget, callback)


def measure(job):
    """Seconds are the processor's, so time spent waiting for a core never counts."""
    torch.set_num_threads(1)
    curve, result = Curve(job.measured()), {"settings": job.settings}
    if job.agent == OURS:
        import deep_hpmd.api  # noqa: F401  # before the clock starts

        with tempfile.TemporaryDirectory() as folder:
            result["simulator_steps"] = train_ours(job, curve, folder).summary["simulator_steps"]
    else:
        train_peer(job, curve)
    return result | {"curve": [(steps, round(time, 2), round(score, 2)) for steps, time, score in curve.rows]}


def kept(path, function, *arguments, apart=True):
    """function(*arguments), or what `path` kept of it. Run `apart`, in a new process, it has `megabytes`."""
    if not path.exists() and not apart:
        _write(path, function(*arguments))
    if not path.exists():
        process = multiprocessing.get_context("spawn").Process(target=_keep, args=(path, function, arguments))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"The run for {path} failed. The others are kept, so the command can go on.")
    return json.loads(path.read_text())


def _keep(path, function, arguments):
    result = function(*arguments)
    result["megabytes"] = round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    _write(path, result)


def _write(path, result):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(json.dumps(result) + "\n")
    path.with_suffix(".part").replace(path)
