"""Steps from saved states: the cost of planning in a simulator, on whichever rank is given them."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Env

from deep_hpmd.envs.make import reset
from deep_hpmd.envs.reward import read_reward
from deep_hpmd.envs.simulators.snapshots import Sandbox
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.stepping import read_legal
from deep_hpmd.errors import UserError


class Batch(NamedTuple):
    """Each `block` steps draw from a seed of their own, so a batch gives the same however it is shared."""

    states: list[Any]
    actions: np.ndarray  # the learner's, [B] or [B, n]
    block: int
    seeds: range


class Sampled(NamedTuple):
    states: list[Any]  # None where the episode ended
    rows: np.ndarray  # [B, D + A], observations and any masks
    rewards: np.ndarray  # [B]


class Stepper:
    def __init__(self, sandbox: Sandbox, codec: Codec, packs: bool = False) -> None:
        """If it `packs`, its states are for another process."""
        self.sandbox, self.codec, self._truncates = sandbox, codec, False
        self._take = sandbox.take_packed if packs else sandbox.take

    @classmethod
    def remote(cls, make_env: Callable[[], Env], codec: Codec, fast: bool) -> "Stepper":
        reset(env := make_env(), 1)
        return cls(Sandbox(env, fast), codec, packs=True)

    def __call__(self, batch: Batch) -> Sampled | None:
        """This loop is the cost of planning, so it checks in bulk."""
        if not batch.states:
            return None
        sandbox, codec = self.sandbox, self.codec
        states, observations, rewards, masks = [], [], [], []
        with sandbox.seeded(batch.seeds[0]):
            for i, (state, action) in enumerate(
                zip(batch.states, codec.decode_each(batch.actions), strict=True)
            ):
                if i and not i % batch.block:
                    sandbox.seed(batch.seeds[i // batch.block])
                observation, reward, terminated, truncated, info = self._step(
                    env := sandbox.restore(state), action
                )
                observations.append(observation if sandbox.native else deepcopy(observation))
                rewards.append(read_reward(reward))
                if codec.spec.masked:
                    masks.append(read_legal(env, codec, observation, info, terminated or truncated))
                states.append(None if terminated else self._take())
        columns = [codec.encode(observations)[0].numpy(), *([np.array(masks)] if masks else [])]
        return Sampled(states, np.column_stack(columns), np.array(rewards))

    def close(self) -> None:
        self.sandbox.layers[0].close()

    def _step(self, env: Env, action: Any) -> tuple[Any, ...]:
        try:
            result = env.step(action)
        except Exception as error:
            if not self._truncates:
                raise
            raise UserError(
                f"the environment truncates episodes itself, and lookahead past that raised {error!r}.\n"
                "Leave time limits to the TimeLimit wrapper, or use model=learned."
            ) from error
        if result[3]:
            self._truncates = True
        return result
