"""Returns of a policy on fixed seeds, in environments that training never touches."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from gymnasium import Env

from deep_hpmd.envs.collector import Act
from deep_hpmd.envs.make import CannotCopy, has_time_limit
from deep_hpmd.envs.snapshots import global_generators_kept
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.envs.stepping import advance, start
from deep_hpmd.errors import UserError

FIRST_SEED = 10_000
MAX_COPIES = 10


class Evaluator:
    """Plays episodes side by side, so that one call of the policy serves several."""

    def __init__(self, make_env: Callable[[], Env], codec: Codec, episodes: int, max_steps: int) -> None:
        self.codec, self.episodes = codec, episodes
        self.envs = [make_env()] if episodes else []
        with suppress(CannotCopy):
            while len(self.envs) < min(episodes, MAX_COPIES):
                self.envs.append(make_env())
        self.max_steps = math.inf if all(map(has_time_limit, self.envs)) else max_steps

    def __call__(self, act: Act) -> list[float]:
        """The undiscounted return of each episode under act(observations [B, D], legal [B, A] or None)."""
        returns: list[float] = []
        with global_generators_kept():  # or an environment that draws from them would change training
            while len(returns) < self.episodes:
                envs = self.envs[: self.episodes - len(returns)]
                returns += self._play(act, envs, FIRST_SEED + len(returns))
        return returns

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def _play(self, act: Act, envs: list[Env], seed: int) -> list[float]:
        playing, returns, i, steps = {}, [0.0] * len(envs), 0, 0
        try:
            for i, env in enumerate(envs):
                playing[i] = start(env, self.codec, seed + i)
            while playing and steps < self.max_steps:
                steps += 1
                rows, masks, *_ = zip(*playing.values(), strict=True)
                legal = torch.from_numpy(np.array(masks)) if self.codec.spec.masked else None
                actions = self.codec.decode_each(act(torch.from_numpy(np.array(rows)), legal))
                for i, action in zip(list(playing), actions, strict=True):
                    playing[i] = advance(envs[i], self.codec, action)
                    returns[i] += playing[i].reward
                    if playing[i].last:
                        del playing[i]
        except UserError as error:
            raise UserError(
                f"At step {steps} of the evaluation episode seeded {seed + i}: {error}"
            ) from error
        return returns
