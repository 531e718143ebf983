"""What an environment's `step` gives: five values, or six with a cost."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import gymnasium

from deep_hpmd.envs.reward import read_reward
from deep_hpmd.errors import UserError


def in_five(result: Any) -> Any:
    """Safety-Gymnasium's cost, which follows the reward, goes into `info`."""
    return (*result[:2], *result[3:5], {**result[5], "cost": result[2]}) if len(result) == 6 else result


def read_cost(info: Any) -> float:
    """NaN stands for none, which only a `cost_limit` minds: `info` may hold anything under that name."""
    try:
        return read_reward(info["cost"]) if isinstance(info, Mapping) and "cost" in info else math.nan
    except UserError:
        return math.nan


class ActionRepeat(gymnasium.wrappers.RepeatAction):
    """Gymnasium's own loses all costs but the last, and cannot add up rewards that are arrays."""

    def __init__(self, env: gymnasium.Env, repeat: int) -> None:
        super().__init__(env, repeat)
        self.repeat = repeat

    def step(self, action: Any) -> Any:
        paid = cost = 0.0
        for _ in range(self.repeat):
            # A copy, because the environment may change its action in place.
            observation, reward, *ends, info = in_five(self.env.step(copy.deepcopy(action)))
            paid, cost = paid + read_reward(reward), cost + read_cost(info)
            if any(ends):
                break
        return observation, paid, *ends, info if math.isnan(cost) else {**info, "cost": cost}
