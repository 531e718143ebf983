"""Does each special case of the learner pay? It is switched off on tasks where it applies."""

from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import protocol
from protocol import TASKS
from store import Job
from tables import markdown

SEEDS = 100  # the first. These choose the design, so they are the seeds for tuning.
LEARNED = "deep_hpmd.models.learned"
MORE_TASKS = {
    "CartPole, ten of noise": TASKS["CartPole"]._replace(change="ten of noise"),
    "SpaceInvaders": TASKS["SpaceInvaders"]._replace(history=1),
    "Asterix": TASKS["Breakout"]._replace(id="minatar.gym:MinAtar/Asterix-v1"),
    "BipedalWalker": TASKS["Hopper"]._replace(id="BipedalWalker-v3"),
    "Swimmer": TASKS["Hopper"]._replace(id="Swimmer-v5"),
}


def without_flags():
    from deep_hpmd.deep.model.heads import GaussianHead

    def gaussian(self, *arguments, draw=GaussianHead.draw):
        self.flags = self.flags[:0]
        return draw(self, *arguments)

    return patch.object(GaussianHead, "draw", gaussian)


# What switches it off, as settings or a patch, and the steps and seeds of each task.
CASES = {
    "caution where only survival pays": (
        lambda: patch(f"{LEARNED}.outlook.only_survival_pays", lambda _: False),
        {"CartPole": (2000, 3), "InvertedPendulum": (1500, 3)},
    ),
    "damping of noise": (
        lambda: patch(f"{LEARNED}.dependence.MOST_INPUTS", 0),
        {"Pendulum, ten of noise": (1000, 2), "CartPole, ten of noise": (1000, 2)},
    ),
    "drawing flags as one of two values": (
        without_flags,
        {"LunarLander": (6000, 2), "BipedalWalker": (3000, 1)},
    ),
    "cutting episodes": ({"replay.cut": None}, {"HalfCheetah": (4000, 2), "Swimmer": (4000, 2)}),
    "the model for boards": ({"model.encoder": "conv"}, {"SpaceInvaders": (2500, 1), "Asterix": (2500, 1)}),
}
JOBS = [
    (Job(task, settings=settings, steps=steps), range(SEEDS, SEEDS + seeds))
    for name, (_, tasks) in CASES.items()
    for task, (steps, seeds) in tasks.items()
    for settings in ({}, {"without": name})
]


def measure(job):
    """Ten evaluations of three episodes say enough, and take less than the training."""
    off = CASES[job.settings["without"]][0] if job.settings else {}
    settings, patched = (off, nullcontext()) if isinstance(off, dict) else ({}, off())
    with patched, patch.dict(TASKS, {job.task: (TASKS | MORE_TASKS)[job.task]._replace(episodes=3)}):
        return protocol.measure(replace(job, settings=settings))


def report(results):
    def mean(row):
        return np.mean([point[2] for point in row["curve"]])

    rows = [
        [off.job.settings["without"], task, f"{on.job.steps:,}", on.each(mean), off.each(mean)]
        for task, (on, off) in results.by_task().items()
    ]
    return {"special-cases": markdown(["special case", "task", "steps", "with it, by seed", "without"], rows)}
