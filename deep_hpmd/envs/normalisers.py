"""Finding the wrappers that rescale observations or rewards by running statistics.

What they give for one state drifts, so stored steps contradict each other, a return is in no fixed unit, and
a policy means nothing without the statistics. The learner scales both itself, so it goes without them.
"""

import re
import warnings
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium import Env, ObservationWrapper, RewardWrapper, Wrapper, wrappers
from torch.utils._pytree import tree_leaves, tree_map

from deep_hpmd.envs.layers import layers
from deep_hpmd.envs.spaces.fields import to_numpy

OBSERVATIONS, REWARDS = 0, 1  # their places in what `step` returns
KNOWN = {wrappers.NormalizeObservation: OBSERVATIONS, wrappers.NormalizeReward: REWARDS}
# Any other wrapper is tried out only if its name or an attribute's suggests it, since it may have effects.
HINTS = re.compile("norm|standard|whiten|running|mean|var|std|rms|m2|scale", re.IGNORECASE)
TINY, LARGE, HUGE = 1e-3, 1e3, 1e5
STEPS = 50


def normalisers(env: Env) -> list[Env]:
    """Those wrappers, and the ones around them that clip or transform what was normalised."""
    found: list[Env] = []
    rescaled: set[int] = set()
    for layer in reversed(layers(env)[:-1]):
        assert isinstance(layer, Wrapper)
        own = _rescaled(layer)
        follows = (REWARDS in rescaled and isinstance(layer, RewardWrapper)) or (
            OBSERVATIONS in rescaled and isinstance(layer, ObservationWrapper) and _clips(layer)
        )
        found += [layer] if own or follows else []
        rescaled |= own
    return found


def warn_of(found: list[Env]) -> None:
    warnings.warn(
        f"Left out, as the learner does its own scaling: {', '.join(type(x).__name__ for x in found)}. "
        "Returns are in the task's own units, and the policy takes observations that are not normalised.",
        stacklevel=2,
    )


def _rescaled(layer: Wrapper) -> set[int]:
    """A normaliser gives the same for numbers of any size, and remembers that size past a reset."""
    for kind, place in KNOWN.items():
        if isinstance(layer, kind):  # frozen statistics are a fixed function, like any other wrapper
            return {place} if layer.update_running_mean else set()  # type: ignore[attr-defined]
    if not HINTS.search(" ".join([type(layer).__name__, *vars(layer)])):
        return set()
    with suppress(Exception):  # a wrapper that needs more of its environment than numbers does more
        (given, large), (_, huge), (_, mixed) = (
            _tried(layer, *sizes) for sizes in ((LARGE, LARGE), (HUGE, HUGE), (HUGE, LARGE))
        )
        changed = {i for i in (OBSERVATIONS, REWARDS) if not _alike(given[i], large[i])}
        if layer.action_space == layer.env.action_space and all(
            _alike(large[i], huge[i]) and not _alike(large[i], mixed[i]) for i in changed
        ):
            return changed
    return set()


def _clips(layer: Wrapper) -> bool:
    with suppress(Exception):
        small, large = (
            _alike(*(step[OBSERVATIONS] for step in _tried(layer, size, size))) for size in (TINY, LARGE)
        )
        return small and not large
    return False


def _tried(layer: Wrapper, before: float, last: float) -> list[list[np.ndarray]]:
    """What a copy of `layer` is given and gives at a step of size `last`, after an episode of `before`."""
    noise = _Noise(layer.env, before)
    twin, action = deepcopy(layer, {id(x): noise for x in layers(layer.env)}), noise.action_space.sample()
    twin.reset()
    for _ in range(STEPS):
        twin.step(action)
    noise.size = last
    twin.reset()
    result = twin.step(action)
    return [
        [np.concatenate([to_numpy(x).ravel() for x in tree_leaves(part)]) for part in step[:2]]
        for step in (noise.given, result)
    ]


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.abs(a - b).max() <= 0.05 * np.abs(a).max()


class _Noise(Env):
    """Stands in for the environment, with the same random numbers at any `size`."""

    def __init__(self, like: Env, size: float) -> None:
        self.observation_space, self.action_space = deepcopy((like.observation_space, like.action_space))
        self.size, self._draws, self._shapes = size, np.random.default_rng(0), self.observation_space.sample()

    def reset(self, **_: Any) -> Any:
        return self.step(None)[0], {}

    def step(self, action: Any) -> Any:
        self.given = tree_map(lambda x: self._draws.normal(0, self.size, np.shape(x)), (self._shapes, 0))
        return *deepcopy(self.given), False, False, {}
