"""Does lookahead pay, and what does each part add? Each run changes a task's preset, on a fixed budget."""

import numpy as np
from protocol import OURS, TASKS

from deep_hpmd.config.resolve import resolve

DEPTHS = (1, 2, 3, 5, 10)
FACTORS = (0.5, 1, 2)  # on the preset's step size: the one setting that is tuned, alike for every h
# The budget, and the seeds to tune on.
STUDIED = {
    "CartPole": (1000, (100, 101, 102)),
    "Acrobot": (1500, (100, 101, 102)),
    "Pendulum": (500, (100, 101, 102)),
    "HalfCheetah": (8000, (100,)),
}
ABLATED = ("CartPole", "Acrobot", "Pendulum")


def area(result):
    """The mean of a run's ten evaluations, which rewards learning early and staying there."""
    return float(np.mean([score for *_, score in result["curve"]]))


def preset(task):
    return resolve({"env": {"id": TASKS[task].id}})


def depth(run, tasks):
    """For each task and h: the step size that did best on the tuning seeds, and the other seeds' runs."""
    found = {task: {} for task in tasks if task in STUDIED}
    for task, rows in found.items():
        steps, seeds = STUDIED[task]
        for h in DEPTHS:
            tried = [{"h": h, "stepsize.eta": preset(task).stepsize.eta * factor} for factor in FACTORS]
            scores = [sum(map(area, run(task, OURS, seeds, settings=each, steps=steps))) for each in tried]
            best = tried[np.argmax(scores)]
            rows[h] = best["stepsize.eta"], run(task, OURS, settings=best, steps=steps)
    return found


def ablation(run, tasks):
    changes = {
        "the preset: on-demand, learned model, no search to act": {},
        "`policy=distilled`": {"policy": "distilled"},
        "`model.encoder=mlp`": {"model.encoder": "mlp"},
        "`model.encoder=identity`": {"model.encoder": "identity"},
        "`model=simulator`": {"model": "simulator"},
        "`replay.candidates=4`: training acts with search": {"replay.candidates": 4},
    }
    return {
        task: {name: run(task, OURS, settings=each, steps=STUDIED[task][0]) for name, each in changes.items()}
        for task in tasks
        if task in ABLATED
    }
