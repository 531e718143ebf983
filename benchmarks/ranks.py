"""How one run scales over ranks, on a simulator whose step computes or sleeps. It needs idle cores.

python benchmarks/ranks.py computes 1 2
python benchmarks/ranks.py sleeps 1 8 --milliseconds 4
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from tables import markdown, number

import deep_hpmd
from deep_hpmd.parallel.ranks import join

SETTINGS = {"method": "mcts", "h": 2, "steps": 50, "lookahead.simulations": 2, "lookahead.samples": 2}
SETTINGS |= {"leaf.horizon": 3, "evaluation.episodes": 0, "progress": False}


class Slow(gymnasium.Env):
    """A random walk on a ring. It has no get_state, so whole copies of it pass between the ranks."""

    observation_space, action_space = Discrete(50), Discrete(2)

    def __init__(self, kind, seconds):
        self.kind, self.seconds = kind, seconds

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return self.place, {}

    def step(self, action):
        until = time.thread_time() + self.seconds
        while self.kind == "computes" and time.thread_time() < until:
            pass
        time.sleep(self.seconds * (self.kind == "sleeps"))
        self.place = int(self.place + 2 * action - 1 + self.np_random.integers(-3, 4)) % 50
        return self.place, float(np.cos(self.place / 8)), False, False, {}


def as_rank(kind, seconds, folder):
    run = deep_hpmd.train(lambda: Slow(kind, seconds), run_dir=Path(folder, "run"), **SETTINGS)
    found = {key: run.summary[key] for key in ("seconds", "simulator_steps", "iterations")}
    found |= {"bytes": join().exchanged, "policy": run.policy.probabilities(np.arange(50)).tolist()}
    Path(folder, "found.json").write_text(json.dumps(found))


def measure(count):
    with tempfile.TemporaryDirectory() as folder:
        shared = os.environ | dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(count))
        shared |= {"DEEP_HPMD_RENDEZVOUS": Path(folder, "store").as_uri(), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, *sys.argv, "--folder", folder]
        for rank in [subprocess.Popen(command, env=shared | {"RANK": str(i)}) for i in range(count)]:
            rank.wait()
        return json.loads(Path(folder, "found.json").read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=("computes", "sleeps"))
    parser.add_argument("counts", nargs="+", type=int)
    parser.add_argument("--milliseconds", type=float, default=1.0)
    parser.add_argument("--folder", help=argparse.SUPPRESS)
    given, first = parser.parse_args(), None
    if given.folder:
        return as_rank(given.kind, given.milliseconds / 1000, given.folder)
    rows = []
    for count in given.counts:
        found = measure(count)
        first = first or found
        faster, megabytes = first["seconds"] / found["seconds"], found["bytes"] / found["iterations"] / 1e6
        cells = map(number, (found["seconds"], faster, found["simulator_steps"], megabytes))
        rows.append([count, *cells, "the same" if found["policy"] == first["policy"] else "ANOTHER"])
    step = f"ranks, for a step that {given.kind} for {given.milliseconds:g} ms"
    print(markdown([step, "seconds", "times as fast", "calls", "MB exchanged", "policy"], rows))


if __name__ == "__main__":
    main()
