"""Checked resets and steps, shared by collection, evaluation and simulation."""

import random
from typing import Any

import numpy as np
import torch
from gymnasium import Env

from deep_hpmd.data.step import Step
from deep_hpmd.envs.make import OLD_GYM, read_mask, reset
from deep_hpmd.envs.results import in_five, read_cost
from deep_hpmd.envs.reward import read_reward
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.fields import to_numpy
from deep_hpmd.errors import UserError

FIRST_SEED = 1_000_001  # of training episodes; smaller seeds are left to evaluation


def episode_seed(seed: int, episode: int) -> int:
    draw = int(np.random.SeedSequence(seed, spawn_key=(episode,)).generate_state(1)[0])
    return FIRST_SEED + draw % (2**31 - FIRST_SEED)


def start(env: Env, codec: Codec, seed: int) -> Step:
    observation, info = reset(env, seed)
    return Step(
        next_observation=codec.row(observation),
        next_legal=read_legal(env, codec, observation, info, last=False),
    )


def start_episode(env: Env, codec: Codec, seed: int) -> Step:
    """`start`, also seeding the global generators that some environments draw from."""
    for reseed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
        reseed(seed)
    return start(env, codec, seed)


def advance(env: Env, codec: Codec, action: Any) -> Step:
    """What followed the environment's own `action`. The caller knows where the step began."""
    try:
        observation, reward, terminated, truncated, info = in_five(env.step(action))
    except ValueError as error:
        if "expected 5, got 4" not in str(error):  # raised here or by a wrapper
            raise
        raise UserError(f"The environment's `step` returns 4 values, as in the old gym. {OLD_GYM}") from error
    legal = read_legal(env, codec, observation, info, bool(terminated or truncated))
    return Step(
        next_observation=codec.row(observation),
        next_legal=legal,
        reward=read_reward(reward),
        cost=read_cost(info),
        terminated=bool(terminated),
        truncated=bool(truncated),
    )


def read_legal(
    env: Env, codec: Codec, observation: Any, info: dict[str, Any], last: bool
) -> np.ndarray | None:
    if not codec.spec.masked:
        chooses = codec.spec.choices or not codec.spec.continuous
        if chooses and isinstance(info, dict) and info.get("action_mask") is not None:
            raise UserError("action_mask was missing at the first reset. Give it there and at every step.")
        return None
    return checked_mask(codec, read_mask(env, info), observation, last, "action_mask")


def checked_mask(codec: Codec, mask: Any, observation: Any, last: bool, name: str) -> np.ndarray:
    """The legal actions [A]. Where an episode ends with none, all are, so that a softmax stays finite."""
    if codec.spec.choices:
        raise UserError(f"{name} was missing at the run's first step. Give masks there and at every step.")
    legal = codec.mask_in(observation) if mask is None else codec.mask(mask).ravel()
    if legal is not None and len(legal) != codec.spec.actions:
        raise UserError(f"{name} has {len(legal)} entries. Give one for each action.")
    if legal is not None and legal.any():
        return legal
    if last:
        return np.ones(codec.spec.actions, bool)
    if legal is None:
        raise UserError(f"{name} is missing. Where one step has a mask, give one at every step.")
    raise UserError(f"{name} allows no action. End the episode there, or allow one.")


def read_flag(flag: Any, name: str) -> bool:
    array = to_numpy(flag)
    if array.size != 1 or array.item() not in (0, 1):
        raise UserError(f"{name} is {flag!r}. It must be True or False.")
    return bool(array.item())
