"""Train, resume and export every method on a device, and time two tasks there beside the CPU.

python benchmarks/devices.py --device cuda

It takes under eight minutes, because each timing stops after `--seconds`.
"""

import argparse
import sys
import tempfile
import time
import traceback
from pathlib import Path

import loops
import numpy as np
import plants
from tables import markdown, number

QUIET = {"progress": False, "evaluation.episodes": 0}
SEA = {"env.kwargs.size": 4}
TIMED = {"HalfCheetah": "HalfCheetah-v5", "Chase, from pixels": plants.Chase}


def pi_log():
    import deep_hpmd

    plant = loops.Loop(0)
    steps, never = loops.run(plant, plant.controller(), 600), np.zeros(600, bool)
    return {"path": deep_hpmd.Transitions(*steps, never, never), "low": 0, "high": 100}


def cases():
    """Each has an environment, settings, and the name and size of its first budget."""
    return {
        "deep, discrete": ("CartPole-v1", {}, "steps", 100),
        "deep, continuous": ("Pendulum-v1", {}, "steps", 100),
        "deep, mixed actions": (plants.Boiler, {}, "steps", 100),
        "deep, memory and limits": (
            plants.Heater,
            {"limits": {0: (None, 80)}, "rate_limit": 5},
            "steps",
            100,
        ),
        "deep, pixels": (plants.Chase, {}, "steps", 100),
        "deep, linear feedback": (None, {"data": pi_log()}, "iterations", 2),
        "mcts": ("deep_sea", {"method": "mcts"} | SEA, "steps", 50),
        "linear": ("deep_sea", {"method": "linear"} | SEA, "iterations", 2),
        "monte_carlo": ("deep_sea", {"method": "monte_carlo"} | SEA, "iterations", 2),
        "exact": ("deep_sea", {"method": "exact"} | SEA, "iterations", 2),
    }


def checked(device, env, settings, budget, size):
    """What went wrong, if anything did."""
    import deep_hpmd

    with tempfile.TemporaryDirectory() as folder:
        try:
            first = deep_hpmd.train(env, device=device, run_dir=folder, **QUIET | settings | {budget: size})
            run = deep_hpmd.train(None if isinstance(env, str) else env, resume=folder, **{budget: 2 * size})
            assert len(run.history) > len(first.history), "Resuming added no iteration."
            run.policy.export(Path(folder, "policy.pt2"))
        except Exception as error:
            traceback.print_exc()
            return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return None


def milliseconds(env, device, seconds):
    """Of the wall clock for a step, from the third iteration on: the first ones start the device."""
    import deep_hpmd

    marks = []

    def mark(row):
        marks.append((time.perf_counter(), row["env_steps"]))
        return len(marks) > 3 and marks[-1][0] - marks[2][0] > seconds

    with tempfile.TemporaryDirectory() as folder:
        deep_hpmd.train(env, device=device, steps=50_000, run_dir=folder, callback=mark, **QUIET)
    elapsed, steps = np.subtract(marks[-1], marks[2])
    return 1000 * elapsed / steps


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--seconds", type=float, default=45, help="for each task on each device")
    given = parser.parse_args()
    faults = {name: checked(given.device, *case) for name, case in cases().items()}
    print(
        markdown(
            ["method", f"on {given.device}"],
            [[x, y or "trains, resumes, exports"] for x, y in faults.items()],
        )
    )
    if any(faults.values()):
        sys.exit(1)
    times = {
        x: [milliseconds(env, y, given.seconds) for y in ("cpu", given.device)] for x, env in TIMED.items()
    }
    rows = [[name, number(near), number(far), number(near / far)] for name, (near, far) in times.items()]
    print(f"\n{markdown(['task', 'ms a step on one core', f'on {given.device}', 'times as fast'], rows)}")


if __name__ == "__main__":
    main()
