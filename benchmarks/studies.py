"""Does lookahead pay, and what does each part add? Each run changes one default, on a fixed budget.

python benchmarks/studies.py                       everything: about an hour on one core
python benchmarks/studies.py --tasks CartPole --changes h=1 h=5

Results are kept under --out, so a stopped study goes on where it was. After a change of code, delete them.
"""

import argparse
from pathlib import Path

import numpy as np
import yaml
from figures import markdown
from protocol import OURS, Job, kept, measure

BUDGETS = {"CartPole": 1000, "Acrobot": 1500, "Pendulum": 700, "HalfCheetah": 5000}
CHANGES = (
    *(f"h={h}" for h in (1, 2, 5, 10)),
    "model.caution=0",
    "model.curiosity=0",
    "model.encoder=identity",
    "model=simulator",
    "policy=distilled",
    "replay.candidates=4",
)


def cell(task, change, seeds, out):
    """The mean of each seed's ten evaluations, which rewards learning early and staying there."""
    settings = {key: yaml.safe_load(value) for key, value in [change.split("=")]} if change else {}
    jobs = [Job(task, OURS, seed, settings, BUDGETS[task]) for seed in range(seeds)]
    curves = np.array([kept(job.path(out), measure, job, apart=False)["curve"] for job in jobs])
    areas = curves[..., 2].mean(1)
    return f"{areas.mean():.0f} ({'; '.join(f'{x:.0f}' for x in areas)}) in {curves[:, -1, 1].mean():.1f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=BUDGETS, default=list(BUDGETS))
    parser.add_argument("--changes", nargs="+", default=CHANGES, metavar="key=value")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("runs/studies"))
    given = parser.parse_args()
    rows = [
        [
            f"`{change}`" if change else "none",
            *(cell(task, change, given.seeds, given.out) for task in given.tasks),
        ]
        for change in ("", *given.changes)
    ]
    print(markdown(["change", *(f"{task}, {BUDGETS[task]:,} steps" for task in given.tasks)], rows))


if __name__ == "__main__":
    main()
