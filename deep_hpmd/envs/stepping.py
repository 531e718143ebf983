"""Checked resets and steps, shared by collection, evaluation and simulation."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Env

from deep_hpmd.envs.make import OLD_GYM, read_mask, reset
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.errors import UserError


class Step(NamedTuple):
    row: np.ndarray  # [D]
    legal: np.ndarray | None  # [A]
    reward: float = 0.0
    terminated: bool = False
    last: bool = False  # terminated or truncated


def start(env: Env, codec: Codec, seed: int) -> Step:
    observation, info = reset(env, seed)
    return Step(codec.row(observation), read_legal(env, codec, info, last=False))


def advance(env: Env, codec: Codec, action: Any) -> Step:
    """One step with the environment's own `action`."""
    try:
        observation, reward, terminated, truncated, info = env.step(action)
    except ValueError as error:
        if "expected 5, got 4" not in str(error):  # raised here or by a wrapper
            raise
        raise UserError(f"The environment's `step` returns 4 values, as in the old gym. {OLD_GYM}") from error
    last = bool(terminated or truncated)
    legal = read_legal(env, codec, info, last)
    return Step(codec.row(observation), legal, read_reward(reward), bool(terminated), last)


def read_reward(reward: Any) -> float:
    try:
        number = float(reward if isinstance(reward, float | int) else np.asarray(reward).item())
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise UserError(f"reward is {reward}. It must be one finite number.")
    return number


def read_legal(env: Env, codec: Codec, info: dict[str, Any], last: bool) -> np.ndarray | None:
    """The legal actions [A]. Where an episode ends with none, all are, so that a softmax stays finite."""
    if not codec.spec.masked:
        if not codec.spec.continuous and isinstance(info, dict) and info.get("action_mask") is not None:
            raise UserError("action_mask was missing at the first reset. Give it there and at every step.")
        return None
    mask = read_mask(env, info)
    legal = None if mask is None else codec.mask(mask).ravel()
    if legal is not None and len(legal) != codec.spec.actions:
        raise UserError(f"action_mask has {len(legal)} entries. Give one for each action.")
    if legal is not None and legal.any():
        return legal
    if last:
        return np.ones(codec.spec.actions, bool)
    if legal is None:
        raise UserError("action_mask is missing. An environment that gives one must give it at every step.")
    raise UserError("action_mask allows no action. End the episode there, or allow one.")
