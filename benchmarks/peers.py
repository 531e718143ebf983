"""Stable-Baselines3 agents with RL Zoo's settings. SAC on InvertedPendulum has Pendulum's.

The Zoo has none for MinAtar or for the plants here: those are common ones, not tuned. On the plants a peer
gets as many steps as we do.
"""

import numpy as np
from gymnasium.spaces import Box, Dict
from gymnasium.wrappers import TransformAction
from protocol import TASKS
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, HerReplayBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from torch import nn
from torch.utils._pytree import tree_map

WIDE = {"net_arch": [256, 256]}


def falling(value):
    """Linear in the share of the budget that is left."""
    return lambda left: value * left


ACROBOT_DQN = dict(
    learning_rate=6.3e-4,
    batch_size=128,
    buffer_size=50_000,
    learning_starts=0,
    target_update_interval=250,
    train_freq=4,
    gradient_steps=4,
    exploration_fraction=0.12,
    exploration_final_eps=0.1,
    policy_kwargs=WIDE,
)
CARTPOLE_DQN = dict(
    learning_rate=2.3e-3,
    batch_size=64,
    buffer_size=100_000,
    learning_starts=1000,
    target_update_interval=10,
    train_freq=256,
    gradient_steps=128,
    exploration_fraction=0.16,
    exploration_final_eps=0.04,
    policy_kwargs=WIDE,
)
CARTPOLE_PPO = dict(
    n_steps=32,
    batch_size=256,
    n_epochs=20,
    gamma=0.98,
    gae_lambda=0.8,
    learning_rate=falling(1e-3),
    clip_range=falling(0.2),
)
PENDULUM_PPO = dict(n_steps=1024, gamma=0.9, learning_rate=1e-3, use_sde=True, sde_sample_freq=4)
LUNAR_LANDER_PPO = dict(n_steps=1024, batch_size=64, n_epochs=4, gamma=0.999, gae_lambda=0.98, ent_coef=0.01)


class MinAtarFeatures(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 128)
        self.layers = nn.Sequential(
            nn.Conv2d(space.shape[-1], 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(16 * 8 * 8, 128), nn.ReLU()
        )

    def forward(self, observations):
        return self.layers(observations.permute(0, 3, 1, 2))


SMALL_IMAGES = {"features_extractor_class": MinAtarFeatures, "net_arch": []}
MINATAR_PPO = dict(
    n_steps=128, batch_size=256, n_epochs=4, learning_rate=1e-3, ent_coef=0.01, policy_kwargs=SMALL_IMAGES
)
MINATAR_DQN = dict(
    learning_rate=2.5e-4,
    batch_size=32,
    buffer_size=100_000,
    learning_starts=5000,
    train_freq=1,
    target_update_interval=1000,
    exploration_fraction=0.3,
    exploration_final_eps=0.05,
    policy_kwargs=SMALL_IMAGES,
)
MINATAR = {"PPO": (8, 100_000, MINATAR_PPO), "DQN": (1, 100_000, MINATAR_DQN)}

# For each task and algorithm: copies of the environment, the budget of steps, and the settings.
PEERS = {
    "CartPole": {"PPO": (8, 100_000, CARTPOLE_PPO), "DQN": (1, 50_000, CARTPOLE_DQN)},
    "Acrobot": {
        "PPO": (16, 200_000, dict(n_steps=256, n_epochs=4, gae_lambda=0.94)),
        "DQN": (1, 100_000, ACROBOT_DQN),
    },
    "Pendulum": {"PPO": (4, 100_000, PENDULUM_PPO), "SAC": (1, 20_000, dict(learning_rate=1e-3))},
    "InvertedPendulum": {"SAC": (1, 30_000, dict(learning_rate=1e-3))},
    "LunarLander": {"PPO": (16, 1_000_000, LUNAR_LANDER_PPO), "DQN": (1, 100_000, ACROBOT_DQN)},
    "Breakout": MINATAR,
    "SpaceInvaders": MINATAR,
}
QUICK_SAC = dict(learning_rate=1e-3, gamma=0.95)
QUICK_PPO = dict(n_steps=100, batch_size=50, learning_rate=1e-3, gamma=0.95)
HER = QUICK_SAC | dict(learning_starts=301, replay_buffer_class=HerReplayBuffer, buffer_size=10**4)
for _tasks, _agents in (
    (["Motor", "Pendulum, no velocity"], {"RecurrentPPO": QUICK_PPO, "SAC stacked": QUICK_SAC}),
    (["Reach", "PointMaze", "FetchReach"], {"SAC HER": HER}),
    (["Boiler"], {"SAC": QUICK_SAC}),
    (["Dials", "Chase"], {"PPO": QUICK_PPO}),
):
    PEERS |= {task: {name: (1, TASKS[task].steps, x) for name, x in _agents.items()} for task in _tasks}
NORMALISED = {("Acrobot", "PPO"), ("Boiler", "SAC")}
STACKED = 5  # frames


def as_box(env):
    """The boiler for an agent that takes no mixed action: a first number picks the burner."""
    return TransformAction(env, burner_and_valve, Box(0, 1, (2,), np.float32))


def burner_and_valve(action):
    return {"burner": min(int(3 * action[0]), 2), "valve": action[1:]}


def make_peer(task, make_env, name, seed):
    """The agent, its budget, and its act(observations, state) for evaluation."""
    (copies, budget, settings), mixed = PEERS[task][name], task == "Boiler"
    envs = DummyVecEnv([lambda: as_box(make_env()) if mixed else make_env()] * copies)
    space = envs.observation_space
    if (task, name) in NORMALISED:
        envs = VecNormalize(envs)
    if stacks := name.endswith("stacked"):
        envs = VecFrameStack(envs, STACKED)
    kind = {"PPO": PPO, "DQN": DQN, "SAC": SAC, "RecurrentPPO": RecurrentPPO}[name.split()[0]]
    policy = "MultiInput" if isinstance(space, Dict) else "Cnn" if task == "Chase" else "Mlp"
    agent = kind(
        policy + "Lstm" * (kind is RecurrentPPO) + "Policy", envs, seed=seed, device="cpu", **settings
    )
    agent.set_logger(Logger(None, []))
    normalise = envs.normalize_obs if isinstance(envs, VecNormalize) else lambda observations: observations

    def act(observations, state):
        batch = tree_map(lambda *parts: np.stack(parts), *observations)
        if stacks:
            state = np.zeros((len(batch), *envs.observation_space.shape)) if state is None else state
            batch = np.concatenate([state[:, batch.shape[1] :], batch], 1)
            return agent.predict(batch, deterministic=True)[0], batch
        actions, state = agent.predict(normalise(batch), state, deterministic=True)
        return list(map(burner_and_valve, actions)) if mixed else actions, state

    return agent, budget, act
