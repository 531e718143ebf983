"""Train CartPole far past its usual steps, and print the time, memory and disk use of each tenth.

python benchmarks/long_run.py [--steps 50000] [--keep N]

Replay holds two fifths of the run, so that it fills. The time for a step is also given relative to a fixed
matrix product timed between iterations, which takes out changes in the speed of the machine.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import deep_hpmd
from deep_hpmd.training.run import Training


def yardstick(matrix):
    started = time.perf_counter()
    for _ in range(50):
        (matrix @ matrix).relu_()
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--keep", type=int)
    arguments, iterate, rows, matrix = parser.parse_args(), Training.iterate, [], torch.eye(64)

    def watched(training, measure):
        before = training.last
        iterate(training, measure)
        steps, seconds = training.last["env_steps"], training.last["seconds"] - before["seconds"]
        rows.append((steps - (before := before["env_steps"]), seconds, yardstick(matrix)))
        if steps * 10 // arguments.steps > before * 10 // arguments.steps:
            count, seconds, reference = np.sum(rows, 0)
            sizes = [
                sum(path.stat().st_size for path in folder.glob(files)) / 2**20
                for files in ("critics/*", "checkpoint*", "journal*", "[me]*")
            ]
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            cells = [
                f"{steps:,}",
                f"{1000 * seconds / count:.2f}",
                f"{seconds / count / (reference / len(rows)):.2f}",
                f"{memory:.0f}",
            ]
            print("| " + " | ".join(cells + [f"{size:.1f}" for size in sizes]) + " |", flush=True)
            rows.clear()

    print(
        "| steps | ms a step | relative | peak MB | critics MB | checkpoint MB | journal MB | logs MB |\n"
        + "|---" * 8
        + "|"
    )
    with tempfile.TemporaryDirectory() as temporary, mock.patch.object(Training, "iterate", watched):
        folder = Path(temporary)
        run = deep_hpmd.train(
            "cartpole",
            steps=arguments.steps,
            run_dir=folder,
            progress=False,
            replay={"capacity": arguments.steps * 2 // 5},
            checkpoint={"keep": arguments.keep, "seconds": 5},
            evaluation={"every": arguments.steps // 10},
        )
        print("\nReturns:", *(f"{row['eval_return']:.0f}" for row in run.history if "eval_return" in row))


if __name__ == "__main__":
    main()
