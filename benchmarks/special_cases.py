"""Does each special case of the learner pay? It is switched off on tasks where it applies.

python benchmarks/special_cases.py                 everything: about 15 minutes on one core
python benchmarks/special_cases.py wariness flags

Results are kept under --out, so a stopped study goes on where it was. After a change of code, delete them.
"""

import argparse
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
from figures import markdown
from protocol import OURS, TASKS, Job, kept, measure

from deep_hpmd.models.learned import dependence, heads, outlook

FIRST_SEED = 100  # these choose the design, so they are the seeds for tuning
TASKS["CartPole, ten of noise"] = TASKS["CartPole"]._replace(change="ten of noise")
TASKS["SpaceInvaders"] = TASKS["SpaceInvaders"]._replace(history=1)
TASKS["Asterix"] = TASKS["SpaceInvaders"]._replace(id="minatar.gym:MinAtar/Asterix-v1")
TASKS["BipedalWalker"] = TASKS["Hopper"]._replace(id="BipedalWalker-v3")
for _name in TASKS:  # ten evaluations of three episodes say enough, and take less than the training
    TASKS[_name] = TASKS[_name]._replace(episodes=3)


def without_flags(draw):
    def gaussian(self, *arguments):
        self.flags = self.flags[:0]
        return draw(self, *arguments)

    return gaussian


# What switches it off, as settings or a patch, and the steps and seeds of each task.
CASES = {
    "wariness": (
        patch.object(outlook, "only_survival_pays", lambda _: False),
        {"CartPole": (2000, 3), "InvertedPendulum": (1500, 3)},
    ),
    "damping": (
        patch.object(dependence, "MOST_INPUTS", 0),
        {"Pendulum, ten of noise": (1000, 2), "CartPole, ten of noise": (1000, 2)},
    ),
    "flags": (
        patch.object(heads.Numbers, "draw", without_flags(heads.Numbers.draw)),
        {"LunarLander": (6000, 2), "BipedalWalker": (3000, 1)},
    ),
    "cut": ({"replay.cut": None}, {"HalfCheetah": (4000, 2), "cartpole-swingup": (2000, 2)}),
    "board": ({"model.encoder": "conv"}, {"SpaceInvaders": (2500, 1), "Asterix": (2500, 1)}),
}


def cell(task, steps, seeds, off, out):
    """The mean of each seed's ten evaluations."""
    settings, patched = (off, nullcontext()) if isinstance(off, dict) else ({}, off)
    jobs = [Job(task, OURS, FIRST_SEED + i, settings, steps) for i in range(seeds)]
    with patched:
        curves = [kept(job.path(out), measure, job, apart=False)["curve"] for job in jobs]
    return "; ".join(f"{np.mean([row[-1] for row in curve]):.3g}" for curve in curves)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"from: {', '.join(CASES)}")
    parser.add_argument("--out", type=Path, default=Path("runs/special_cases"))
    given, rows = parser.parse_args(), []
    for name in given.cases or CASES:
        off, tasks = CASES[name]
        for task, size in tasks.items():
            cells = cell(task, *size, {}, given.out / "with"), cell(task, *size, off, given.out / name)
            rows.append([name, task, f"{size[0]:,}", *cells])
    print(markdown(["special case", "task", "steps", "with it, by seed", "without"], rows))


if __name__ == "__main__":
    main()
