"""Hindsight (Andrychowicz et al., 2017): a step that missed its goal is also a step towards another.

With a learned model, each step enters replay a second time when its episode ends, or every 1,000 steps of a
long one. These copies are not stored, and never count as real steps. Logs, an `Agent` and a run with
`reward=` are not relabelled, so relabelling stops, with a warning, when `Agent.open` takes over a run.

`compute_reward` and any `compute_terminated` are called with an empty `info`. There is a warning and no
relabelling if they fail on it, or do not give the rewards that an episode had. The same holds if
`env.repeat`, a `RewardWrapper` or another of Gymnasium's wrappers changes the rewards, unless it has its own
`compute_reward`.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium import Env, RewardWrapper
from gymnasium.spaces import Dict
from gymnasium.wrappers import MaxAndSkipObservation, NormalizeReward, RepeatAction
from torch.utils._pytree import tree_leaves, tree_map

from deep_hpmd.data.step import RELABELLED, Step
from deep_hpmd.envs.layers import layers
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.fields import to_numpy
from deep_hpmd.errors import UserError

ACHIEVED, DESIRED = "achieved_goal", "desired_goal"
CHANGE_REWARDS = (RewardWrapper, NormalizeReward, RepeatAction, MaxAndSkipObservation)

Rule = Callable[[Any, Any, dict[str, Any]], Any]  # of an achieved goal, a desired one and an info


def has_goals(space: Any) -> bool:
    return isinstance(space, Dict) and {ACHIEVED, DESIRED} <= space.spaces.keys()


@dataclass
class Goals:
    """The rules of an environment that follows Gymnasium-Robotics' GoalEnv."""

    codec: Codec
    compute_reward: Rule
    compute_terminated: Rule | None

    @classmethod
    def of(cls, env: Env, codec: Codec) -> "Goals | None":
        space: Any = env.observation_space
        if not has_goals(space):
            return None
        reward, ends = (
            env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
            for name in ("compute_reward", "compute_terminated")
        )
        if not reward or space[ACHIEVED].shape != space[DESIRED].shape:
            return None
        # Real rewards cannot show what these do to a prize that no step has won yet.
        for layer in takewhile(lambda x: not hasattr(x, "compute_reward"), layers(env)):
            if isinstance(layer, CHANGE_REWARDS):
                name = "env.repeat" if isinstance(layer, RepeatAction) else type(layer).__name__
                _refused(
                    f"compute_reward does not know how {name} changes rewards",
                    "Leave that out, or use a wrapper that has a compute_reward of its own.",
                )
                return None
        return cls(codec, reward, ends)

    def relabelled(self, steps: Sequence[Step], seed: int) -> list[Step]:
        """Each of an episode's `steps` once more, with a goal that it or a later one achieved.

        There are none if the rules do not give the rewards and ends that the steps really had.
        """
        later = np.random.default_rng(seed).integers(np.arange(len(steps)), len(steps))
        before, after = (
            self.codec.stacked_observations(np.array([getattr(step, name) for step in steps]))
            for name in ("observation", "next_observation")
        )
        goals = tree_map(itemgetter(later), after[ACHIEVED])
        try:
            # Where a goal moves once it is reached, the reward is for the one that was aimed at.
            real = self._outcomes(after[ACHIEVED], before[DESIRED])
            rewards, ends = self._outcomes(after[ACHIEVED], goals)
        except _RuleFailed as error:
            return _refused(str(error))
        if not np.allclose(real[0], [step.reward for step in steps], rtol=1e-4, atol=1e-6):
            return _refused("compute_reward does not give the rewards that the steps had")
        if not np.isfinite(rewards).all():
            return _refused("compute_reward gave NaN or infinity")
        # An end that the rules do not explain is the state's own, such as a fall, unless the goal was met.
        unexplained = np.array([step.terminated for step in steps]) & ~real[1]
        ends |= unexplained & (real[0] < self._outcomes(after[ACHIEVED], after[ACHIEVED])[0])
        try:
            rows, next_rows = (self.codec.encode(x | {DESIRED: goals})[0].numpy() for x in (before, after))
        except UserError:
            return _refused(f"compute_reward takes achieved goals that do not fit {DESIRED}")
        return [
            replace(
                step,
                observation=row,
                next_observation=following,
                reward=reward,
                terminated=end,
                truncated=True,
                copy=RELABELLED,
            )
            for step, row, following, reward, end in zip(steps, rows, next_rows, rewards, ends, strict=True)
        ]

    def _outcomes(self, achieved: Any, desired: Any) -> tuple[np.ndarray, np.ndarray]:
        """Rewards and ends [B]. One pair at a time, as `step` asks, since not every rule takes a batch."""
        count, name = len(tree_leaves(achieved)[0]), "compute_reward"
        pairs: list[tuple[Any, Any]] = [tree_map(itemgetter(i), (achieved, desired)) for i in range(count)]
        try:
            rewards = np.array([to_numpy(self.compute_reward(*pair, {})).item() for pair in pairs], float)
            name, ends = "compute_terminated", np.zeros(count, bool)
            with suppress(NotImplementedError):  # GoalEnv's own, which a subclass may leave
                if self.compute_terminated:
                    ends = np.array([bool(self.compute_terminated(*pair, {})) for pair in pairs])
        except Exception as error:  # the user's rules may need an info, which is not stored
            raise _RuleFailed(f"{name} raised {error!r} when given an empty info") from error
        return rewards, ends


class _RuleFailed(Exception):
    pass


def _refused(fault: str, remedy: str = "Make it a function of the two goals alone.") -> list[Step]:
    warnings.warn(
        f"The environment's {fault}, so steps are not relabelled with other goals. {remedy}", stacklevel=2
    )
    return []
