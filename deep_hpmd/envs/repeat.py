"""`env.repeat`: one action held for several of the environment's steps."""

from typing import Any

import gymnasium


class ActionRepeat(gymnasium.Wrapper):
    """The reward is the sum over the steps, and an episode's end stops them early."""

    def __init__(self, env: gymnasium.Env, repeat: int) -> None:
        super().__init__(env)
        self.repeat = repeat

    def step(self, action: Any) -> Any:
        total: Any = 0.0
        for _ in range(self.repeat):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total = total + reward
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, info
