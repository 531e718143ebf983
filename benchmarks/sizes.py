"""What a step of training costs as observations and actions grow: about six minutes on one core.

python benchmarks/sizes.py
python benchmarks/sizes.py "84 x 84 x 3 pixels"

The steps are a run's first, where iterations are closest together. Results are kept under --out.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import plants
from figures import markdown
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TransformAction, TransformObservation
from protocol import TASKS, kept

import deep_hpmd.api


def wide(count):
    """Pendulum, seen through `count` random mixtures of its three numbers."""
    mixtures = np.random.default_rng(0).normal(size=(3, count))
    return TransformObservation(
        TASKS["Pendulum"].make(), lambda x: np.float32(x @ mixtures), plants.numbers(count)
    )


def numbered(count):
    """Pendulum's angle, as one of `count` states."""

    def state(observation):
        return int((np.arctan2(*observation[:2]) / (2 * np.pi)) % 1 * (count - 1))

    return TransformObservation(TASKS["Pendulum"].make(), state, Discrete(count))


def stepped(count):
    """Pendulum with `count` torques."""
    return TransformAction(TASKS["Pendulum"].make(), lambda a: [4 * a / (count - 1) - 2], Discrete(count))


CASES = {  # the environment, and the steps that are timed
    "100 numbers": (partial(wide, 100), 300),
    "10,000 numbers": (partial(wide, 10_000), 300),
    "100,000 states": (partial(numbered, 100_000), 300),
    **{f"{count:,} actions": (partial(stepped, count), 300) for count in (10, 100, 1000)},
    **{f"{side} x {side} x 3 pixels": (partial(plants.Chase, side), 2000) for side in (48, 84)},
}


def measure(name):
    (make, steps), started = CASES[name], time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        deep_hpmd.train(make, steps=steps, run_dir=folder, progress=False, evaluation={"episodes": 0})
    return {"milliseconds": 1000 * (time.process_time() - started) / steps}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"from: {'; '.join(CASES)}")
    parser.add_argument("--out", type=Path, default=Path("runs/sizes"))
    given, rows = parser.parse_args(), []
    for name in given.cases or CASES:
        result = kept(given.out / f"{name.replace(' ', '_')}.json", measure, name)
        rows.append([name, f"{CASES[name][1]:,}", f"{result['milliseconds']:.0f}", result["megabytes"]])
    print(markdown(["task", "steps", "ms for a step", "peak MB"], rows))


if __name__ == "__main__":
    main()
