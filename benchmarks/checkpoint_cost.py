"""What a checkpoint, loading and a step on disk cost as a run of 4 x 84 x 84 images grows.

python benchmarks/checkpoint_cost.py [--steps 20000]

It runs one iteration before each row, and writes 28 kB a step to the temporary folder.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from gymnasium.spaces import Box, Discrete

import deep_hpmd

SHAPE = (4, 84, 84)
# Few updates on small batches, so that the peak of memory is not the learner's. The networks are full size.
BRIEF = {"model": {"updates": 1, "batch": 8}, "critic": {"updates": 1, "batch": 8}, "sampler": {"states": 8}}
BRIEF |= {"leaf": {"updates": 1, "states": 8}, "checkpoint": {"seconds": 1e9}}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def timed(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=20_000)
    steps, pictures = (
        parser.parse_args().steps,
        np.random.default_rng(0).integers(256, size=(8, *SHAPE), dtype=np.uint8),
    )
    print("| steps | checkpoint s | its MB | peak MB before | after | load s | journal bytes a step |")
    print("|---" * 7 + "|")
    with (
        tempfile.TemporaryDirectory() as folder,
        deep_hpmd.Agent(Box(0, 255, SHAPE, np.uint8), Discrete(4), run_dir=folder, **BRIEF) as agent,
    ):
        for t in range(1, steps + 1):
            agent.observe(pictures[t % 8], t % 4, t % 3, pictures[(t + 1) % 8], False, t % 500 == 0)
            if t in (steps // 20, steps // 4, steps):
                agent.learn(iterations=1)
                before, saving = peak_megabytes(), timed(agent._training.save)
                sizes = [
                    Path(folder, name).stat().st_size for name in ("checkpoint.safetensors", "journal.bin")
                ]
                cells = f"{saving:.2f} | {sizes[0] / 2**20:.1f} | {before:,.0f} | {peak_megabytes():,.0f}"
                print(
                    f"| {t:,} | {cells} | {timed(deep_hpmd.load, folder):.2f} | {sizes[1] / t:,.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
