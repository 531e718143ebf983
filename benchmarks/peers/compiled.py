"""RLtools' SAC, which is compiled for the task and steps the Python environment."""

import os

import numpy as np
import rltools
from gymnasium.wrappers import RescaleAction


def train(job, peer, curve):
    """The compiler's seconds are not in the curve."""

    def scaled(env):
        return RescaleAction(env, np.float32(-1), np.float32(1))

    def make():
        env = scaled(curve.task.make())
        env.reset(seed=job.seed)  # RLtools seeds no environment
        return env

    def act(observations, _):
        return [state.action(np.float32(x)) for x in observations], None

    curve.envs, limit = [scaled(env) for env in curve.envs], curve.envs[0].spec.max_episode_steps
    module = rltools.SAC(
        make, enable_evaluation=False, STEP_LIMIT=peer.steps, EPISODE_STEP_LIMIT=limit, **peer.settings
    )
    compiling = os.times().children_user + os.times().children_system
    curve.start()
    state = module.State(job.seed)
    for steps in range(1, peer.steps + 1):
        state.step()
        curve.watch(steps, lambda: act)
        if curve.over(steps):
            break
    return {"compile_seconds": round(compiling, 1)}
