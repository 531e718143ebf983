"""Kill runs at random moments, fill their disk, and compare what they resume to with a run left alone.

python tests/faults.py [--kills 50] [--steps 600] [--methods deep mcts ...] [--disk FOLDER]

`--disk` is an empty folder on a file system of 10 to 100 megabytes, which the script fills. As root on Linux,
`mount -t tmpfs -o size=16m tmpfs FOLDER` makes one. Without it, a limit on file sizes stands in.
"""

import argparse
import itertools
import json
import multiprocessing
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import torch

import deep_hpmd.api
from deep_hpmd.errors import UserError
from deep_hpmd.store.folder import ARRAYS

SMALL = {"width": 16, "updates": 2}
ONLINE = {"steps": 600, "replay": {"warmup": 0, "gather": 10, "capacity": 300}, "sampler": {"states": 16}}
RUNS = {
    "deep": (
        "CartPole-v1",
        ONLINE | {"model": SMALL, "critic": SMALL, "leaf": SMALL | {"states": 8, "horizon": 3}},
    ),
    "mcts": (
        "Blackjack-v1",
        ONLINE | {"h": 2, "lookahead": {"simulations": 2, "samples": 2}, "leaf": {"rollouts": 1}},
    ),
    "linear": (
        "linear_mdp",
        {"iterations": 30, "h": 1, "lookahead": {"samples": 4}, "leaf": {"rollouts": 2, "horizon": 4}},
    ),
    "monte_carlo": ("FrozenLake-v1", {"iterations": 60, "leaf": {"horizon": 20}}),
    "exact": ("Taxi-v4", {"iterations": 100, "h": 1}),
}
REFUSED = 2


def train(method, folder, file_limit):
    """Start the run in `folder`, or resume it. It saves at every iteration, so kills land in saves."""
    env, settings = RUNS[method]

    def limit_files(row):
        # Only from the first row on: a design is written earlier, and may be larger than the files that grow.
        if file_limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))

    try:
        if (folder / "config.yaml").exists():
            deep_hpmd.train(resume=folder)
        else:
            quiet = {
                "progress": False,
                "checkpoint": {"seconds": 0},
                "evaluation": {"episodes": 1, "every": 0},
            }
            deep_hpmd.train(env, method=method, run_dir=folder, callback=limit_files, **settings, **quiet)
    except UserError as error:
        print(error, file=sys.stderr, flush=True)
        sys.exit(REFUSED if "disk is full" in str(error) else 1)


def start(method, folder, file_limit=None):
    # Forked after the imports, so that the random moments fall in the run and not in Python's start-up.
    process = multiprocessing.get_context("fork").Process(target=train, args=(method, folder, file_limit))
    process.start()
    return process


def finish(process, expected=0):
    process.join()
    if process.exitcode != expected:
        raise SystemExit(f"A run ended with status {process.exitcode}, not {expected}.")


def outcome(folder):
    """Every metric that no clock decides, and every stored parameter."""
    rows = [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]
    rows = [{key: value for key, value in row.items() if "second" not in key} for row in rows]
    return rows, [path.read_bytes() for path in sorted((folder / "critics").iterdir())]


def compare(folder, expected):
    if outcome(folder) != expected:
        raise SystemExit(f"{folder.name} differs from the run that was left alone.")


def kill(method, work, expected, seconds, kills, draws):
    """Send `kills` SIGKILLs, to as many runs as it takes. Returns how many runs that was."""
    for runs in itertools.count(1):
        folder = work / f"{method}-killed-{runs}"
        while kills:
            process = start(method, folder)
            process.join(draws.uniform(0, seconds / 2))
            process.kill()
            process.join()
            if process.exitcode != -signal.SIGKILL:
                finish(process)
                break
            kills -= 1
        finish(start(method, folder))
        compare(folder, expected)
        if not kills:
            return runs


def fill(method, work, expected, disk):
    """Let the disk run out in mid-run, free it, and resume."""
    alone, folder = work / method, (disk or work) / f"{method}-full"
    if disk:
        room = os.statvfs(disk)
        used = sum(path.stat().st_blocks * 512 for path in alone.rglob("*"))
        (disk / "filler").write_bytes(bytes(room.f_bavail * room.f_frsize - used * 3 // 4))
    growing = [path for path in alone.iterdir() if path.name != ARRAYS]
    limit = None if disk else max(path.stat().st_size for path in growing) * 3 // 4
    finish(start(method, folder, limit), REFUSED)
    if disk:
        (disk / "filler").unlink()
    stopped = deep_hpmd.load(folder).policy.iteration
    finish(start(method, folder))
    compare(folder, expected)
    shutil.rmtree(folder)
    return stopped


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--steps", type=int, default=ONLINE["steps"], help="of the runs that take steps")
    parser.add_argument("--methods", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--disk", type=Path)
    arguments, draws = parser.parse_args(), random.Random(0)
    for _, settings in RUNS.values():
        if "steps" in settings:  # replay overflows in mid-run
            settings.update(
                steps=arguments.steps, replay=settings["replay"] | {"capacity": arguments.steps // 2}
            )
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as temporary:
        work, methods = Path(temporary), arguments.methods
        for i, method in enumerate(methods):
            started = time.perf_counter()
            finish(start(method, work / method))
            seconds, expected = time.perf_counter() - started, outcome(work / method)
            kills = len(range(i, arguments.kills, len(methods)))
            runs = kill(method, work, expected, seconds, kills, draws)
            stopped = fill(method, work, expected, arguments.disk)
            faults = f"{kills} kills of {runs} runs, and a full disk at iteration {stopped}"
            print(f"- `{method}`: the same result after {faults}.", flush=True)


if __name__ == "__main__":
    main()
