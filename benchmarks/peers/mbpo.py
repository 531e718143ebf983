"""MBPO from mbrl-lib, with the settings that it ships for InvertedPendulum.

It is given the task's true rule for termination, as in its paper. The library pins an old Hydra and
Gymnasium, but runs on ours: pip install --no-deps mbrl==0.2.0 termcolor
"""

from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import gymnasium
import numpy as np
import torch
from mbrl.algorithms import mbpo
from mbrl.env import termination_fns
from omegaconf import OmegaConf

PARTS = {"algorithm": "mbpo", "overrides": "mbpo_inv_pendulum", "dynamics_model": "gaussian_mlp_ensemble"}
ENDS = {"Pendulum": termination_fns.no_termination, "InvertedPendulum": termination_fns.inverted_pendulum}


class Over(Exception):
    pass


def configuration(job, peer):
    shipped = Path(mbpo.__file__).parents[1] / "examples" / "conf"
    config = OmegaConf.create({key: OmegaConf.load(shipped / key / f"{x}.yaml") for key, x in PARTS.items()})
    config.merge_with(
        {"seed": job.seed, "device": "cpu", "overrides": {"num_steps": peer.steps}}, peer.settings
    )
    # Its Hydra left nested parts as they were, and read a missing value as None.
    config.algorithm.agent._recursive_ = config.dynamics_model._recursive_ = False
    config.dynamics_model.in_size = config.dynamics_model.out_size = None
    return config


def train(job, peer, curve):
    agents, wrap = [], mbpo.SACAgent

    def kept(sac):
        agents.append(wrap(sac))
        return agents[0]

    def act(observations, _):
        return agents[0].act(np.array(observations), batched=True), None

    class Watched(gymnasium.Wrapper):
        steps = 0

        def step(self, action):
            curve.watch(self.steps, lambda: act)
            if curve.over(self.steps) or self.steps >= peer.steps:
                raise Over
            self.steps += 1
            return super().step(action)

    torch.set_num_threads(1)
    torch.manual_seed(job.seed)
    curve.start()
    env = Watched(curve.task.make())
    env.reset(seed=job.seed)
    # Its own evaluation is replaced by one that is never the best, so that it saves nothing.
    with (
        patch.object(mbpo, "SACAgent", kept),
        patch.object(mbpo, "evaluate", lambda *_: -np.inf),
        suppress(Over),
    ):
        mbpo.train(env, None, ENDS[job.task], configuration(job, peer), silent=True)
    return {}
