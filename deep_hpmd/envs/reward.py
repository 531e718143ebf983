"""`reward=`: the user's function in the place of the environment's rewards."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.fields import to_numpy
from deep_hpmd.errors import UserError


@dataclass
class Reward:
    """`function` takes batches of the environment's own observations, actions and next observations."""

    function: Callable[[Any, Any, Any], Any]
    codec: Codec

    def __call__(self, rows: np.ndarray, taken: np.ndarray, next_rows: np.ndarray) -> np.ndarray:
        """Rewards [B] for rows [B, D] and actions [B] or [B, n] as the journal holds them."""
        before, after = map(self.codec.stacked_observations, (rows, next_rows))
        rewards = to_numpy(self.function(before, self.codec.stacked_actions(taken), after))
        if rewards.dtype.kind not in "biuf" or rewards.shape not in ((len(rows),), (len(rows), 1)):
            raise UserError(
                f"Your reward gave {rewards.dtype} of shape {rewards.shape} for {len(rows)} steps. "
                "Return one number for each."
            )
        if not np.isfinite(rewards).all():
            raise UserError(
                "Your reward gave NaN or infinity. Return finite numbers, for predicted steps too."
            )
        return rewards.astype(float).ravel()

    def of_step(self, row: np.ndarray, taken: int | np.ndarray, next_row: np.ndarray) -> float:
        return float(self(row[None], np.array([taken]), next_row[None])[0])

    def imagined(self, rows: Tensor, actions: Tensor, next_rows: Tensor) -> Tensor:
        """The same for the learner's rows and actions."""
        before, after = (to_numpy(self.codec.window.latest(x)) for x in (rows, next_rows))
        actions = self.codec.window.applied(self.codec.window.past_of(rows), actions)
        return torch.from_numpy(self(before, self.codec.unscaled(to_numpy(actions)), after)).to(rows.device)


class OwnReward(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env, function: Callable[[Any, Any, Any], Any]) -> None:
        super().__init__(env)
        reward = Reward(function, codec := Codec(env.observation_space, env.action_space))
        # In closures, which a simulator's snapshot of this wrapper does not copy.
        self._read = lambda observation: codec.row(observation)
        self._paid = lambda row, action, next_row: reward.of_step(row, codec.taken(action), next_row)
        self._row = np.zeros(0)

    def reset(self, **arguments: Any) -> Any:
        observation, info = self.env.reset(**arguments)
        self._row = self._read(observation)
        return observation, info

    def step(self, action: Any) -> Any:
        observation, _, *rest = self.env.step(copy.deepcopy(action))  # which it may change in place
        before, self._row = self._row, self._read(observation)
        return observation, self._paid(before, action, self._row), *rest


def read_reward(reward: Any, name: str = "reward") -> float:
    try:
        number = float(reward if isinstance(reward, float | int) else to_numpy(reward).item())
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise UserError(f"{name} is {reward}. It must be one finite number.")
    return number
