"""Logged steps in the learner's terms, and the Gymnasium spaces that they imply."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Space, Tuple

from deep_hpmd.data.logs import Bounds, Choices
from deep_hpmd.data.step import Step
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.levels import Levels
from deep_hpmd.errors import UserError


def as_space(implied: Any) -> Space:
    if isinstance(implied, Space):
        return implied
    if isinstance(implied, Bounds):
        low, high = np.asarray(implied.low), np.asarray(implied.high)
        return Box(low, high, low.shape, low.dtype.type)
    if isinstance(implied, Choices):
        if any(values[-1] - values[0] >= len(values) for values in implied.values):
            return Levels(implied.values, implied.shape)
        counts, starts = np.reshape([(len(x), x[0]) for x in implied.values], (-1, 2)).T
        if not implied.shape:
            return Discrete(int(counts[0]), start=int(starts[0]))
        return MultiDiscrete(counts.reshape(implied.shape), start=starts.reshape(implied.shape))
    if isinstance(implied, Mapping):
        return Dict({key: as_space(part) for key, part in implied.items()})
    return Tuple(map(as_space, implied))


def encoded(logged: Transitions, codec: Codec) -> Step:
    """The steps as the journal holds them, with only the masks that the observations show."""
    try:
        before, after = (
            codec.encode(_shaped(x, codec.observation_space))[0].numpy()
            for x in (logged.observations, logged.next_observations)
        )
        actions = codec.all_taken(_shaped(logged.actions, codec.action_space))
        if len(before) != len(logged) or actions.ndim != 1 + codec.spec.continuous:
            raise UserError("They have other shapes.")
    except UserError as error:
        raise UserError(f"The given steps do not fit the environment's spaces.\n{error}") from None
    legal, next_legal = (
        codec.spec.legal_in(torch.from_numpy(x)).numpy() if codec.spec.mask_columns else None
        for x in (before, after)
    )
    return Step(
        observation=before,
        legal=legal,
        action=actions,
        reward=logged.rewards,
        cost=np.full(len(logged), np.nan) if logged.costs is None else logged.costs,
        next_observation=after,
        next_legal=next_legal,
        terminated=logged.terminated,
        truncated=logged.truncated,
    )


def _shaped(values: Any, space: Space) -> Any:
    """A table gives a vector for each step, whatever shape the space has."""
    if isinstance(values, np.ndarray) and values.ndim <= 2 and space.shape is not None:
        fits = values[:1].size == np.prod(space.shape)
        return values.reshape(len(values), *space.shape) if fits else values
    return values
