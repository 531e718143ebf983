"""Kill a run on a plant at random moments, fill its disk, and count the steps on the plant's side.

python tests/plant_faults.py [--kills 50]

The plant is CartPole behind a wrapper of the user's own, at a millisecond a step, so the defaults take it for
real. A limit on file sizes stands in for the full disk.
"""

import argparse
import multiprocessing
import random
import resource
import signal
import sys
import tempfile
import time
from pathlib import Path

import gymnasium
import torch
from faults import REFUSED, RUNS, finish

import deep_hpmd.api
from deep_hpmd.envs.stepping import FIRST_SEED
from deep_hpmd.errors import UserError

FORK = multiprocessing.get_context("fork")
TRAINING, EVALUATION = 0, 1
STEPS_A_KILL = 150


class Plant(gymnasium.Wrapper):
    completed = FORK.RawArray("q", 2)  # steps, in memory that outlives a killed run

    def __init__(self):
        super().__init__(gymnasium.make("CartPole-v1"))

    def reset(self, *, seed=None, options=None):
        self.purpose = TRAINING if seed >= FIRST_SEED else EVALUATION
        return super().reset(seed=seed)

    def step(self, action):
        time.sleep(0.001)
        result = super().step(action)
        self.completed[self.purpose] += 1
        return result


def train(folder, budget, file_limit):
    if file_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    settings = RUNS["deep"][1] | {"steps": budget, "progress": False, "checkpoint": {"seconds": 0.2}}
    settings |= {"evaluation": {"episodes": 1, "every": 100}, "replay": {"gather": 50}}
    for part in ("model", "critic", "leaf"):  # so that the journal, and not a checkpoint, fills the disk
        settings[part] = settings[part] | {"width": 4}
    settings["model"] |= {"latents": 2, "outcomes": 1}
    try:
        deep_hpmd.train(
            Plant, **settings, **{"resume" if (folder / "config.yaml").exists() else "run_dir": folder}
        )
    except UserError as error:
        sys.exit(REFUSED if "disk is full" in str(error) else str(error))


def start(folder, budget, file_limit=None):
    process = FORK.Process(target=train, args=(folder, budget, file_limit))
    process.start()
    return process


def require(holds, what):
    if not holds:
        raise SystemExit(f"It is not true that {what}.")


def lost(folder):
    """Training steps that the plant has completed and the folder does not hold."""
    return Plant.completed[TRAINING] - len(deep_hpmd.load(folder).transitions())


def kill(folder, kills):
    draws, budget, history, missing = random.Random(0), STEPS_A_KILL * kills + 500, [], 0
    for _ in range(kills):
        process, moment = start(folder, budget), Plant.completed[TRAINING] + draws.randint(1, STEPS_A_KILL)
        while Plant.completed[TRAINING] < moment and process.is_alive():
            time.sleep(0.001)
        time.sleep(draws.uniform(0, 0.05))
        process.kill()
        finish(process, -signal.SIGKILL)
        before, history = history, deep_hpmd.load(folder).history
        require(
            all(old.items() <= new.items() for old, new in zip(before, history, strict=False)), "rows stay"
        )
        require(len(history) >= len(before), "no iteration is lost")
        require(missing <= lost(folder) <= missing + 1, "a kill loses at most the step that was returning")
        missing = lost(folder)
    finish(start(folder, budget))
    summary, (trained, evaluated) = deep_hpmd.load(folder).summary, Plant.completed
    require(summary["env_steps"] == budget == trained - missing, "only the rest of the budget is taken")
    require(0 <= summary["evaluation_steps"] - evaluated <= kills, "every evaluation step is counted")
    print(
        f"- After {kills} kills, the plant completed {trained:,} training steps for a budget of {budget:,},"
    )
    print(f"  and {evaluated:,} evaluation steps. The run reports {summary['evaluation_steps']:,} as begun.")


def fill(folder):
    Plant.completed[:] = [0, 0]
    finish(start(folder, 10**6, file_limit=60_000), REFUSED)
    require(Plant.completed[TRAINING] > 0, "the disk fills in mid-run")
    require(not lost(folder), "a full disk loses no step")
    budget = (stopped := Plant.completed[TRAINING]) + 100
    finish(start(folder, budget))
    require(Plant.completed[TRAINING] == budget and not lost(folder), "only the rest of the budget is taken")
    print(f"- A full disk at step {stopped:,} lost none.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    kills = parser.parse_args().kills
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as work:
        kill(Path(work, "killed"), kills)
        fill(Path(work, "full"))


if __name__ == "__main__":
    main()
