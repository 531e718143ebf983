"""How an agent is evaluated, and what solved and steady mean."""

import importlib
import math
import tempfile
import time
from functools import partial

import numpy as np
from gymnasium.wrappers import TimeLimit
from store import OURS
from tasks import TASKS

LONGEST_EPISODE = 5000  # of an evaluation
CONFIRMATIONS, SPAN = 3, 1000  # evaluations in a row, and the steps that close ones must pass over
LARGEST_FALL = 0.15  # of the way from random play to the task's reference
# `Curve` evaluates every agent alike, so the learner's own evaluation is off. Its iterations still end at
# multiples of `every`.
QUIET = {"progress": False, "evaluation.every": 500, "evaluation.episodes": 0, "evaluation.theory": False}


def solved(task, curve):
    """The steps and seconds from which the curve stays at the threshold for long enough, or infinities."""
    first, span = None, SPAN * (task.every < 500)
    for i, (steps, _, score) in enumerate(curve):
        first = None if score < task.threshold else i if first is None else first
        if first is not None and i - first >= CONFIRMATIONS - 1 and steps - curve[first][0] >= span:
            return tuple(curve[first][:2])
    return math.inf, math.inf


def steady(task, curve):
    """Whether no evaluation in the last third of the steps is far below the best one before it."""
    steps, _, returns = np.array(curve).T
    falls = np.maximum.accumulate(task.scaled(returns)) - task.scaled(returns)
    return bool(falls[steps > 2 * steps[-1] / 3].max() <= LARGEST_FALL)


class Curve:
    """Rows of steps, seconds and return: `every` steps or 5% apart, or ten in all on a fixed budget.

    Seconds are the processor's, so time spent waiting for a core never counts. Nor does evaluation.
    """

    def __init__(self, job):
        task = TASKS[job.task]
        fixed = job.steps or (job.seconds and 10**7)
        self.task = task._replace(steps=fixed, threshold=None) if fixed else task
        if self.task.threshold is None:
            self.task = self.task._replace(steps=job.settings.get("steps", self.task.steps))
        self.envs = [TimeLimit(task.make(), LONGEST_EPISODE) for _ in range(task.episodes)]
        self.rows, self.limit, self.solved_at = [], job.seconds, math.inf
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
        """Evaluate `policy()`, if that is due. It maps observations and a state to actions and a state."""
        if self.due(steps):
            seconds = self.seconds
            self.rows.append((steps, seconds, self.play(policy())))
            if self.task.threshold is not None:
                self.solved_at = solved(self.task, self.rows)[0]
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
        return total / len(self.envs)

    def over(self, steps, beyond=1):
        """Whether the time is up, or the run has taken `beyond` times the steps that solved the task."""
        if self.limit:
            return bool(self.rows) and self.rows[-1][1] >= self.limit
        return steps >= beyond * self.solved_at


def train_ours(job, curve, beyond):
    import deep_hpmd

    def policy():
        return partial(deep_hpmd.load(folder).policy.predict, deterministic=True)

    def evaluate(row):
        curve.watch(row["env_steps"], policy)
        return curve.over(row["env_steps"], beyond)

    task, train = curve.task, deep_hpmd.train  # which imports torch, before the clock starts
    settings = {"steps": task.steps if task.threshold is None else 3 * task.steps, "env.repeat": task.repeat}
    settings |= ({"history": task.history} if task.history else {}) | job.settings
    with tempfile.TemporaryDirectory() as folder:
        curve.start()
        run = train(task.unrepeated, seed=job.seed, run_dir=folder, callback=evaluate, **QUIET | settings)
    alarmed = any(row.get("model/changed") for row in run.history)  # falsely: no task here changes
    return {"setup": settings, "history": run.history[-1].get("model/history"), "alarmed": alarmed}


def measure(job, beyond=3):
    """Ours goes on after it has solved a task, to show whether it keeps what it has learned."""
    curve = Curve(job)
    if job.agent == OURS:
        result = train_ours(job, curve, beyond)
    else:
        result = importlib.import_module("peers").train(job, curve)
    if not curve.rows:
        raise RuntimeError("The run ended before its first evaluation. Give it more steps.")
    rows = [(steps, round(seconds, 2), round(score, 2)) for steps, seconds, score in curve.rows]
    return result | {"episodes": curve.task.episodes, "every": curve.task.every, "curve": rows}


until_solved = partial(measure, beyond=1)
