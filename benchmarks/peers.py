"""Stable-Baselines3 agents with RL Zoo's settings. SAC on InvertedPendulum has Pendulum's."""

import gymnasium
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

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

# For each task and algorithm: copies of the environment, the budget of steps, and the settings.
PEERS = {
    "CartPole-v1": {"PPO": (8, 100_000, CARTPOLE_PPO), "DQN": (1, 50_000, CARTPOLE_DQN)},
    "Acrobot-v1": {
        "PPO": (16, 200_000, dict(n_steps=256, n_epochs=4, gae_lambda=0.94)),
        "DQN": (1, 100_000, ACROBOT_DQN),
    },
    "Pendulum-v1": {"PPO": (4, 100_000, PENDULUM_PPO), "SAC": (1, 20_000, dict(learning_rate=1e-3))},
    "InvertedPendulum-v5": {"SAC": (1, 30_000, dict(learning_rate=1e-3))},
}
NORMALISED = {("Acrobot-v1", "PPO")}


def make_peer(task, name, seed):
    """The agent, its budget, and its act(observations) for evaluation."""
    copies, budget, settings = PEERS[task][name]
    envs = DummyVecEnv([lambda: gymnasium.make(task)] * copies)
    if (task, name) in NORMALISED:
        envs = VecNormalize(envs)
    agent = {"PPO": PPO, "DQN": DQN, "SAC": SAC}[name]("MlpPolicy", envs, seed=seed, device="cpu", **settings)
    normalise = getattr(envs, "normalize_obs", lambda observations: observations)
    return agent, budget, lambda observations: agent.predict(normalise(observations), deterministic=True)[0]
