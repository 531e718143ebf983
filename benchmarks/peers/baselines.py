"""Stable-Baselines3 and sb3-contrib, and SBX, which has their interface on JAX."""

import copy
import os
from functools import partial

import numpy as np
import store
import torch
from filelock import Timeout
from gymnasium.spaces import Box, Dict, flatten, flatten_space
from gymnasium.wrappers import TransformAction, TransformObservation
from stable_baselines3 import DQN, PPO, SAC, HerReplayBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from torch import nn
from torch.utils._pytree import tree_map

STACKED = 5  # frames


class MinAtarFeatures(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 128)
        self.layers = nn.Sequential(
            nn.Conv2d(space.shape[-1], 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(16 * 8 * 8, 128), nn.ReLU()
        )

    def forward(self, observations):
        return self.layers(observations.permute(0, 3, 1, 2))


def burner_and_valve(action):
    """The boiler for an agent that takes no mixed action: a first number picks the burner."""
    return {"burner": min(int(3 * action[0]), 2), "valve": action[1:]}


def adapted(task, env):
    if task == "Boiler":
        return TransformAction(env, burner_and_valve, Box(0, 1, (2,), np.float32))
    if task.startswith("MiniGrid"):  # its 7 x 7 view is too small for the library's convolutions
        space = env.observation_space
        return TransformObservation(env, partial(flatten, space), flatten_space(space))
    return env


def hold_one_core():
    """JAX has no setting for its threads. Gives a lock, which keeps other jobs of JAX off that core."""
    cores = sorted(os.sched_getaffinity(0))
    for core in cores:
        try:
            held = store.lock("core", core).acquire(blocking=core == cores[-1])
        except Timeout:
            continue
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), {core})
        return held


def algorithm(library, name):
    if name == "RecurrentPPO":
        from sb3_contrib import RecurrentPPO

        return partial(RecurrentPPO, device="cpu")
    if library == "SB3":
        return partial({"PPO": PPO, "DQN": DQN, "SAC": SAC}[name], device="cpu")
    os.environ["JAX_PLATFORMS"] = "cpu"
    import sbx

    return getattr(sbx, {"DroQ": "SAC"}.get(name, name))


def arguments(job, peer):
    settings = copy.deepcopy(peer.settings)
    for key in settings.pop("falling", ()):  # linearly, with the share of the budget that is left
        settings[key] = partial(np.multiply, settings[key])
    if job.agent.endswith("HER"):
        settings["replay_buffer_class"] = HerReplayBuffer
    if job.task in ("Breakout", "SpaceInvaders"):
        settings["policy_kwargs"] = {"features_extractor_class": MinAtarFeatures, "net_arch": []}
    return settings


def train(job, peer, curve):
    library, name, *variant = job.agent.split()
    _held = library == "SBX" and hold_one_core()
    kind, stacks = algorithm(library, name), variant == ["stacked"]
    torch.set_num_threads(1)
    curve.envs = [adapted(job.task, env) for env in curve.envs]
    curve.start()
    envs = DummyVecEnv([lambda: adapted(job.task, curve.task.make())] * peer.copies)
    policy = (
        "MultiInput" if isinstance(envs.observation_space, Dict) else "Cnn" if job.task == "Chase" else "Mlp"
    )
    envs = VecNormalize(envs) if peer.normalised else VecFrameStack(envs, STACKED) if stacks else envs
    agent = kind(
        policy + "Lstm" * (name == "RecurrentPPO") + "Policy", envs, seed=job.seed, **arguments(job, peer)
    )
    agent.set_logger(Logger(None, []))

    def act(observations, state):
        batch = tree_map(lambda *parts: np.stack(parts), *observations)
        if stacks:
            state = np.zeros((len(batch), *envs.observation_space.shape)) if state is None else state
            batch = np.concatenate([state[:, batch.shape[1] :], batch], 1)
            return agent.predict(batch, deterministic=True)[0], batch
        return agent.predict(
            envs.normalize_obs(batch) if peer.normalised else batch, state, deterministic=True
        )

    def callback(*_):
        steps = agent.num_timesteps - peer.copies  # it is called before the update on the newest
        curve.watch(steps, lambda: act)
        return steps < peer.steps and not curve.over(steps)

    agent.learn(peer.steps + peer.copies, callback)
    return {}
