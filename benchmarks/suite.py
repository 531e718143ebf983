"""Score the learner as it is now on a cut-down suite: 20 to 55 minutes on one core.

python benchmarks/suite.py                         the defaults
python benchmarks/suite.py policy.beta=0.7 h=2     with other settings

A run scores the mean of its ten evaluations, where 0 is random play and 1 the task's goal, so it gains by
learning early and staying there. The seeds are those for tuning. Keep a change only if it raises the score.
cheetah-run, cartpole-swingup_sparse and Breakout are held out, and never scored here.
"""

import argparse

import numpy as np
import yaml
from protocol import measure, normalised
from store import OURS, Job

FIRST_SEED = 100
SUITE = {  # steps and seeds
    "CartPole": (1500, 3),
    "Acrobot": (1500, 3),
    "Pendulum": (1000, 3),
    "MountainCar": (3000, 2),
    "MountainCarContinuous": (2000, 2),
    "InvertedDoublePendulum": (3000, 2),
    "DeepSea": (1500, 2),
    "FrozenLake8x8": (6000, 1),
    "LunarLander": (8000, 2),
    "cartpole-swingup": (5000, 2),
    "HalfCheetah": (8000, 2),
    "Hopper": (15_000, 1),
    "walker-walk": (10_000, 1),
}


def score(name, settings):
    steps, seeds = SUITE[name]
    jobs = [Job(name, OURS, seed, settings, steps) for seed in range(FIRST_SEED, FIRST_SEED + seeds)]
    returns = np.array([[row[-1] for row in measure(job)["curve"]] for job in jobs])
    return normalised(name, returns).clip(0, 1).mean(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("settings", nargs="*", metavar="key=value")
    parser.add_argument("--tasks", nargs="+", choices=SUITE, default=list(SUITE))
    given = parser.parse_args()
    settings = {key: yaml.safe_load(value) for key, value in (text.split("=", 1) for text in given.settings)}
    means = {}
    for name in given.tasks:
        scores = score(name, settings)
        means[name] = scores.mean()
        print(f"{name}: {means[name]:.2f}, by seed", *(f"{x:.2f}" for x in scores), flush=True)
    worst = min(means, key=means.get)
    print(f"Score: {np.mean(list(means.values())):.3f}. Worst: {worst}, {means[worst]:.2f}.")


if __name__ == "__main__":
    main()
