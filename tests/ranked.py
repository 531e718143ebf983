"""What `test_ranks.py` launches as several ranks."""

import os
import sys
import time
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from toys import TINY

import deep_hpmd


class Drift(gymnasium.Env):
    """A walk with chance from two generators. Each step leaves a byte in its rank's file under `tally`."""

    observation_space, action_space = Discrete(7), Discrete(2)

    def __init__(self, tally=None, fault=None):
        self.tally, self.fault = tally, fault

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 3
        return self.place, {}

    def step(self, action):
        rank = os.environ.get("RANK", "0")
        if self.tally:
            with open(Path(self.tally, rank), "ab") as file:
                file.write(b".")
        if self.fault and rank == "1" and os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") == "0":
            {"dies": lambda: os._exit(9), "hangs": lambda: time.sleep(60), "raises": lambda: 1 / 0}[
                self.fault
            ]()
        self.place += (2 * action - 1) * (1 if self.np_random.random() < 0.8 else -1)
        return self.place, (self.place == 6) + 0.1 * np.random.random(), self.place in (0, 6), False, {}


gymnasium.register("Drift-v0", Drift, max_episode_steps=20)
SEARCH = {"h": 2, "lookahead.samples": 2, "leaf.rollouts": 2, "leaf.horizon": 4, "sampler.states": 6}
QUIET = {"progress": False, "evaluation.episodes": 0}
MCTS = {"method": "mcts", "replay.gather": 5, "lookahead.simulations": 2} | SEARCH
RUNS = {
    "mcts": ("ranked:Drift-v0", MCTS | {"steps": 15}),
    "linear": (
        "FrozenLake-v1",
        {"method": "linear", "iterations": 2, "leaf.horizon": 4, "lookahead.samples": 2},
    ),
    "native": (
        "Blackjack-v1",
        {
            "method": "linear",
            "iterations": 2,
            "sampler.pool": 20,
            "features.order": 1,
            "features": "polynomial",
            "lookahead.samples": 2,
            "leaf.rollouts": 2,
        },
    ),
    "deep": ("Pendulum-v1", TINY | {"steps": 10, "h": "auto", "model.outcomes": 1}),
    "copies": (
        "CartPole-v1",
        TINY | {"steps": 12, "env.copies": 3, "replay.warmup": 12, "model.outcomes": 1},
    ),
}


def train(name, folder, **more):
    env, settings = RUNS[name]
    return deep_hpmd.train(env, run_dir=Path(folder, name), **settings | QUIET | more)


if __name__ == "__main__":
    for name in RUNS:
        train(name, "shared", **{"env.kwargs.tally": "."} if name == "mcts" else {})
    try:
        train("mcts", "raised", **{"env.kwargs.fault": "raises"})
    except ZeroDivisionError as error:
        print(error.__notes__[0].splitlines()[0])
    deep_hpmd.train(resume=sys.argv[1], steps=15)
