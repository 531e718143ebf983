"""How an agent is measured: the tasks, the evaluations, what solved means, and keeping the results."""

import hashlib
import json
import math
import multiprocessing
import resource
import tempfile
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

import gymnasium
import numpy as np
import torch

import deep_hpmd
from deep_hpmd.config.frozen import ADDED
from deep_hpmd.config.resolve import FREE_ON_RESUME, resolve

OURS = "deep-hpmd"
LONGEST_EPISODE = 5000  # where a task has no time limit
CONFIRMATIONS = 3


class Task(NamedTuple):
    id: str
    steps: int  # in which we aim to solve it; without a threshold, at which the return is read
    threshold: float | None = None
    seeds: int = 5
    episodes: int = 10

    def make(self):
        module, _, name = self.id.rpartition(":")
        if module and name not in gymnasium.registry:
            __import__(module, fromlist=["register_envs"]).register_envs()
        return gymnasium.make(
            name, max_episode_steps=gymnasium.spec(name).max_episode_steps or LONGEST_EPISODE
        )


TASKS = {
    "CartPole": Task("CartPole-v1", 1000, 475),
    "Acrobot": Task("Acrobot-v1", 2500, -100),
    "Pendulum": Task("Pendulum-v1", 1000, -200),
    "InvertedPendulum": Task("InvertedPendulum-v5", 1000, 950),
    "LunarLander": Task("LunarLander-v3", 20_000, 200),
    "HalfCheetah": Task("HalfCheetah-v5", 50_000, seeds=3),
    "Hopper": Task("Hopper-v5", 50_000, seeds=3),
    "Breakout": Task("minatar.gym:MinAtar/Breakout-v1", 100_000, seeds=3, episodes=30),
    "SpaceInvaders": Task("minatar.gym:MinAtar/SpaceInvaders-v1", 100_000, seeds=3, episodes=30),
}


def solved(rows, threshold):
    """The first of three rows (steps, seconds, return) in a row that reach the threshold, or infinities."""
    passes = [row[-1] >= threshold for row in rows]
    for first in range(len(rows) - CONFIRMATIONS + 1):
        if all(passes[first : first + CONFIRMATIONS]):
            return tuple(rows[first][:-1])
    return (math.inf,) * (len(rows[0]) - 1)


class Curve:
    """Rows of steps, seconds and return: 500 steps or 5% apart, or ten in all where there is no threshold."""

    def __init__(self, task):
        self.task, self.envs, self.rows = task, [task.make() for _ in range(task.episodes)], []

    def due(self, steps):
        last = self.rows[-1][0] if self.rows else 0
        if self.task.threshold is None:
            return 10 * steps // self.task.steps > 10 * last // self.task.steps
        return steps >= max(last + 500, 1.05 * last)

    def add(self, steps, seconds, act):
        playing, total = {env: env.reset(seed=10_000 + i)[0] for i, env in enumerate(self.envs)}, 0.0
        while playing:
            for env, action in zip(list(playing), act(np.stack(list(playing.values()))), strict=True):
                playing[env], reward, terminated, truncated, _ = env.step(action)
                total += float(reward)
                if terminated or truncated:
                    del playing[env]
        self.rows.append((steps, seconds, total / len(self.envs)))

    def solved_at(self):
        return math.inf if self.task.threshold is None else solved(self.rows, self.task.threshold)[0]


@dataclass(frozen=True)
class Job:
    """One seed of one agent. Ours has `settings`, laid over the task's preset or the general defaults."""

    task: str
    agent: str
    seed: int
    settings: dict = field(default_factory=dict)
    preset: bool = True
    lasting: bool = True  # whether a solved run goes on to three times the steps; else it stops there
    steps: int | None = None  # a fixed budget, in place of the task's and of its threshold

    def measured(self):
        task = TASKS[self.task]
        return task._replace(steps=self.steps, threshold=None) if self.steps else task

    def our_settings(self):
        task = self.measured()
        steps = task.steps if task.threshold is None else max(3 * task.steps, 0 if self.preset else 10_000)
        quiet = {"progress": False, "evaluation.episodes": 0}
        return {"seed": self.seed, "steps": steps} | quiet | self.settings

    def path(self, folder):
        """Named by every resolved setting, so that a retuned preset is measured again."""
        name = f"{self.agent}_{self.seed}"
        if self.agent == OURS:
            env = {"id": TASKS[self.task].id if self.preset else None}
            config = asdict(resolve(self.our_settings() | {"env": env}))
            for key, old in ADDED.items():  # a new setting that changes nothing keeps the stored results
                section, _, field_name = key.rpartition(".")
                values = config[section] if section else config
                if values[field_name] == old or key in FREE_ON_RESUME:
                    del values[field_name]
            name += (
                "_" + hashlib.sha256(json.dumps([config, self.lasting, self.steps]).encode()).hexdigest()[:10]
            )
        return Path(folder) / self.task / f"{name}.json"


def train_ours(job, curve, folder):
    """Policies are recovered and evaluated after training, so evaluation cannot be in its seconds."""
    task, settings = curve.task, job.our_settings()
    # A wrapper makes it an environment of the user's own, which gets the general defaults.
    env = task.id if job.preset else lambda: gymnasium.wrappers.RecordEpisodeStatistics(task.make())
    budget, stages = settings.pop("steps"), 1 if job.lasting or task.threshold is None else 5
    run, stage = None, 0
    while run is None or run.summary["env_steps"] < budget:
        stage += 1
        steps = min(budget, budget * stage // stages)
        if run is None:
            run = deep_hpmd.train(env, run_dir=folder, steps=steps, **settings)
        else:
            run = deep_hpmd.train(env, resume=folder, steps=steps)
        for row in run.history:
            if curve.due(row["env_steps"]):
                _evaluate(run, row, curve)
        if curve.solved_at() < math.inf:
            if not job.lasting:
                return run
            budget = max(budget, 3 * curve.solved_at())
    if curve.rows[-1][0] < budget:
        _evaluate(run, run.history[-1], curve)
    return run


def _evaluate(run, row, curve):
    policy = run.policy.at(row["iteration"])
    curve.add(row["env_steps"], row["seconds"], lambda x: policy.predict(x, deterministic=True)[0])


def train_peer(job, curve):
    """A peer's seconds are the processor's, so time spent waiting for the core never counts against it."""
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
        return curve.solved_at() == math.inf

    agent.learn(budget, callback)


def measure(job):
    torch.set_num_threads(1)
    curve, result = Curve(job.measured()), {"settings": job.settings, "preset": job.preset}
    if job.agent == OURS:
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
