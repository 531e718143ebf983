"""Returns of a policy on fixed seeds."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.config.schema import Config
from deep_hpmd.envs.make import CannotCopy, Env, is_simulation, time_limit
from deep_hpmd.envs.simulators.snapshots import global_generators_kept
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.stepping import advance, start_episode
from deep_hpmd.errors import UserError

FIRST_SEED = 10_000
COPIES = 10  # of a known simulator

Act = Callable[[Tensor, Tensor | None], Tensor]  # from observations [B, D] and masks [B, A] to actions


def is_known_simulator(config: Config, env: Env) -> bool:
    """Whether `env` can be opened again and stepped at no cost. Any other may be a real plant."""
    return config.model.name == "simulator" or is_simulation(env)


def evaluation_envs(
    config: Config, env: Env, make_env: Callable[[], Env], episodes: int, stack: ExitStack
) -> list[Env]:
    """New environments, which `stack` closes, or just `env` if there can be no others."""
    envs, copies = list[Env](), config.evaluation.copies
    if copies is None:
        copies = COPIES * is_known_simulator(config, env)
    with suppress(CannotCopy):
        while len(envs) < min(episodes, copies):
            envs.append(stack.enter_context(make_env()))
    return envs or [env]


class Evaluator:
    """Plays an episode in each of `envs` side by side, so that one call of the policy serves several."""

    def __init__(self, envs: list[Env], codec: Codec, episodes: int, max_steps: int) -> None:
        self.envs, self.codec, self.episodes = envs, codec, episodes
        self.max_steps = math.inf if all(map(time_limit, envs)) else max_steps

    def __call__(self, act: Act, count: Callable[[], object] = lambda: None) -> list[float]:
        """The undiscounted return of each episode. `count` is called for each step."""
        returns: list[float] = []
        with global_generators_kept():  # or an environment that draws from them would change training
            while len(returns) < self.episodes:
                envs = self.envs[: self.episodes - len(returns)]
                returns += self._play(act, count, envs, FIRST_SEED + len(returns))
        return returns

    def _play(self, act: Act, count: Callable[[], object], envs: list[Env], seed: int) -> list[float]:
        playing, returns, i, steps = {}, [0.0] * len(envs), 0, 0
        window, states = self.codec.window, None  # of the episodes that go on
        try:
            for i, env in enumerate(envs):
                playing[i] = start_episode(env, self.codec, seed + i)
            while playing and steps < self.max_steps:
                steps += 1
                rows, masks, *_ = zip(*playing.values(), strict=True)
                legal = torch.from_numpy(np.array(masks)) if self.codec.spec.masked else None
                seen = window.rows_from_state(states, torch.from_numpy(np.array(rows)))
                actions, played = act(seen, legal).cpu(), list(playing)
                for i, action in zip(played, self.codec.decode_each(actions), strict=True):
                    count()
                    playing[i] = advance(envs[i], self.codec, action)
                    returns[i] += playing[i].reward
                    if playing[i].last:
                        del playing[i]
                if window.length > 1:
                    states = window.remember(seen, actions)[[j in playing for j in played]]
        except UserError as error:
            raise UserError(
                f"At step {steps} of the evaluation episode seeded {seed + i}: {error}"
            ) from error
        return returns
