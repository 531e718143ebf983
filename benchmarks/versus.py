"""Steps and seconds to solve a task: deep-hpmd beside Stable-Baselines3, one process and one thread each.

python benchmarks/versus.py [--seeds 5] [--tasks CartPole-v1 ...]

The return is the mean of deterministic episodes seeded 10000 to 10009. A task is solved at the first of three
evaluations in a row that reach its threshold, 500 steps or 5% apart. Seconds leave out imports and
evaluation. Results are kept in runs/versus, so a stopped benchmark goes on where it was.
"""

import argparse
import json
import math
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import figures
import gymnasium
import numpy as np
import torch
from peers import PEERS, make_peer

import deep_hpmd

OURS = "deep-hpmd"
TASKS = {  # the threshold, and our budget of steps
    "CartPole-v1": (475, 5000),
    "Acrobot-v1": (-100, 5000),
    "Pendulum-v1": (-200, 2000),
    "InvertedPendulum-v5": (950, 5000),
}


class Curve:
    """Rows of steps, seconds and return, on the protocol's schedule."""

    def __init__(self, task):
        self.envs, self.threshold, self.rows = [gymnasium.make(task) for _ in range(10)], TASKS[task][0], []

    def due(self, steps):
        last = self.rows[-1][0] if self.rows else 0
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

    def solved(self):
        """The steps and seconds, which are infinite if it never was."""
        passes = [score >= self.threshold for *_, score in self.rows]
        first = next((i for i in range(len(passes) - 2) if all(passes[i : i + 3])), None)
        return (math.inf, math.inf) if first is None else self.rows[first][:2]


def train_ours(task, seed, curve):
    with tempfile.TemporaryDirectory() as folder:
        run = deep_hpmd.train(
            task, seed=seed, steps=TASKS[task][1], run_dir=folder, progress=False, evaluation={"episodes": 0}
        )
        for row in run.history:
            if curve.due(row["env_steps"]) and curve.solved()[0] == math.inf:
                policy = run.policy.at(row["iteration"])
                curve.add(
                    row["env_steps"],
                    row["seconds"],
                    lambda x, policy=policy: policy.predict(x, deterministic=True)[0],
                )


def train_peer(task, name, seed, curve):
    agent, budget, act = make_peer(task, name, seed)
    started = time.perf_counter()

    def callback(*_):
        nonlocal started
        if not curve.due(agent.num_timesteps):
            return True
        paused = time.perf_counter()
        curve.add(agent.num_timesteps, paused - started, act)
        started += time.perf_counter() - paused
        return curve.solved()[0] == math.inf

    agent.learn(budget, callback)


def measure(task, name, seed, path):
    torch.set_num_threads(1)
    curve = Curve(task)
    train_ours(task, seed, curve) if name == OURS else train_peer(task, name, seed, curve)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    path.write_text(json.dumps({"curve": curve.rows, "solved": curve.solved(), "megabytes": megabytes}))


def result(task, name, seed, out):
    path = out / f"{task}_{name}_{seed}.json"
    if not path.exists():
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(task, name, seed, path))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"{name} failed on {task}, seed {seed}.")
    return json.loads(path.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--out", type=Path, default=Path("runs/versus"))
    arguments, rows = parser.parse_args(), []
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure, axes = figures.panels(2, len(arguments.tasks))
    for task, column in zip(arguments.tasks, axes.T, strict=True):
        names = [OURS, *PEERS[task]]
        # Seed by seed, so that a change in the machine's speed falls on every agent.
        by_seed = [
            [result(task, name, seed, arguments.out) for name in names] for seed in range(arguments.seeds)
        ]
        for name, results in zip(names, zip(*by_seed, strict=True), strict=True):
            steps, seconds = np.array([x["solved"] for x in results]).T
            every = " ".join("never" if x == math.inf else f"{x:,.0f}" for x in steps)
            rows.append(
                [
                    task,
                    name,
                    every,
                    figures.spread(steps),
                    figures.spread(seconds),
                    f"{max(x['megabytes'] for x in results):.0f}",
                ]
            )
            colour = {OURS: "C3", "PPO": "C0"}.get(name, "C2")
            for seed, curve in enumerate(np.array(x["curve"]) for x in results):
                for panel, x in zip(column, curve.T, strict=False):
                    panel.plot(x, curve[:, 2], color=colour, lw=1, alpha=0.7, label=None if seed else name)
        for panel, unit in zip(column, ("steps", "seconds"), strict=True):
            panel.axhline(TASKS[task][0], color="grey", ls=":")
            panel.set(xscale="log", xlabel=unit, ylabel="return")
        column[0].set_title(task)
        column[0].legend(loc="lower right", fontsize=7)
    header = ["task", "agent", "steps of each seed", "steps to solved", "seconds to solved", "peak MB"]
    figures.table("Medians, with the range", header, rows)
    figures.save(figure, figures.FIGURES, "versus")


if __name__ == "__main__":
    main()
