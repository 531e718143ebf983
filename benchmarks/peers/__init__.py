"""The peers of each task, and their settings.

Stable-Baselines3 and SBX have RL Zoo's settings, and on InvertedPendulum those of Pendulum. The Zoo has none
for MinAtar or for the plants here: those are common ones, not tuned. On the plants a peer gets as many steps
as we do.
"""

import importlib
from typing import NamedTuple

from tasks import TASKS

# By a peer's first word: the module here that runs it, and the package whose version is the peer's.
LIBRARIES = {
    "SB3": ("baselines", "stable-baselines3"),
    "SBX": ("baselines", "sbx-rl"),
    "MBRL-Lib": ("mbpo", "mbrl"),
    "d3rlpy": (None, "d3rlpy"),  # from_logs.py runs it
    "RLtools": ("compiled", "rltools"),
}


class Peer(NamedTuple):
    steps: int
    settings: dict
    copies: int = 1  # of the environment
    normalised: bool = False


WIDE = {"net_arch": [256, 256]}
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
    learning_rate=1e-3,
    clip_range=0.2,
    falling=("learning_rate", "clip_range"),
)
PENDULUM_PPO = dict(n_steps=1024, gamma=0.9, learning_rate=1e-3, use_sde=True, sde_sample_freq=4)
LUNAR_LANDER_PPO = dict(n_steps=1024, batch_size=64, n_epochs=4, gamma=0.999, gae_lambda=0.98, ent_coef=0.01)
MINATAR_PPO = dict(n_steps=128, batch_size=256, n_epochs=4, learning_rate=1e-3, ent_coef=0.01)
MINATAR_DQN = dict(
    learning_rate=2.5e-4,
    batch_size=32,
    buffer_size=100_000,
    learning_starts=5000,
    train_freq=1,
    target_update_interval=1000,
    exploration_fraction=0.3,
    exploration_final_eps=0.05,
)
SAC = dict(learning_rate=1e-3)
DROQ = dict(
    gradient_steps=20,
    policy_delay=20,
    qf_learning_rate=1e-3,
    policy_kwargs=dict(dropout_rate=0.01, layer_norm=True),
)
CROSSQ = dict(policy_kwargs=WIDE)  # its default critic is 1,024 wide, which is meant for a GPU
QUICK_SAC = SAC | dict(gamma=0.95)
QUICK_PPO = dict(n_steps=100, batch_size=50, learning_rate=1e-3, gamma=0.95)
HER = QUICK_SAC | dict(learning_starts=301, buffer_size=10**4)  # it needs a whole episode first


def in_both(**peers):
    return {f"{library} {name}": peer for library in ("SB3", "SBX") for name, peer in peers.items()}


def off_policy(steps, sac=SAC, **rltools):
    return in_both(SAC=Peer(steps, sac)) | {
        "SBX CrossQ": Peer(steps, CROSSQ),
        "SBX DroQ": Peer(steps // 4, DROQ),
        "RLtools SAC": Peer(steps, rltools),
    }


# It ships with 5,000 steps before the first update, which is more than these tasks need in all.
MBPO = {"MBRL-Lib MBPO": Peer(10_000, {"algorithm": {"initial_exploration_steps": 100}})}
MINATAR = {"SB3 PPO": Peer(100_000, MINATAR_PPO, 8), "SB3 DQN": Peer(100_000, MINATAR_DQN)}
PEERS = {
    "CartPole": in_both(PPO=Peer(100_000, CARTPOLE_PPO, 8), DQN=Peer(50_000, CARTPOLE_DQN)),
    "Acrobot": in_both(
        PPO=Peer(200_000, dict(n_steps=256, n_epochs=4, gae_lambda=0.94), 16, normalised=True),
        DQN=Peer(100_000, ACROBOT_DQN),
    ),
    "Pendulum": {"SB3 PPO": Peer(100_000, PENDULUM_PPO, 4)} | off_policy(20_000) | MBPO,
    "InvertedPendulum": off_policy(30_000) | MBPO,
    "LunarLander": in_both(PPO=Peer(1_000_000, LUNAR_LANDER_PPO, 16), DQN=Peer(100_000, ACROBOT_DQN)),
    "HalfCheetah": off_policy(
        10**6, {}, ACTOR_HIDDEN_DIM=256, CRITIC_HIDDEN_DIM=256, ACTOR_BATCH_SIZE=256, CRITIC_BATCH_SIZE=256
    ),
    "Breakout": MINATAR,
    "SpaceInvaders": MINATAR,
}
for _tasks, _peers in (
    (["Motor", "Pendulum, no velocity"], {"SB3 RecurrentPPO": QUICK_PPO, "SB3 SAC stacked": QUICK_SAC}),
    (["Reach", "PointMaze", "FetchReach"], {"SB3 SAC HER": HER}),
    (["Boiler"], {"SB3 SAC": QUICK_SAC}),
    (["Dials", "Chase", "MiniGrid Empty-8x8"], {"SB3 PPO": QUICK_PPO}),
):
    for _task in _tasks:
        PEERS[_task] = {
            name: Peer(TASKS[_task].steps, settings, normalised=_task == "Boiler")
            for name, settings in _peers.items()
        }


def package(agent):
    return LIBRARIES[agent.split()[0]][1]


def train(job, curve):
    peer = PEERS[job.task][job.agent]
    peer = peer._replace(steps=job.steps or peer.steps)
    module = importlib.import_module(f"peers.{LIBRARIES[job.agent.split()[0]][0]}")
    return {"setup": peer._asdict()} | module.train(job, peer, curve)
