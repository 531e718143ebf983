"""Returns of a policy on fixed seeds, and how many of a plant's steps they may cost.

A known simulator is made only of Gymnasium's classes or this package's, or is one that `model=simulator`
plans in. `RecordVideo` and a frozen normaliser rule out the first kind, since they remember.

Elsewhere, each evaluation keeps within a quarter of `steps`, unless `evaluation.episodes` or `target_return`
is given. One episode is always played. Without a time limit it is cut at that quarter, with a note.

`evaluation.copies` above 0 plays in that many more instances, side by side. That is refused for an instance
that cannot be copied. With 0 it plays in the instance that trains, and a wrapper that logs sees its steps
too. No training episode is cut for it: one that is due waits for the episode's end, plays the newest policy,
and is added to that policy's row. `callback` gets the row only then, so the run can end a few steps after it.

Episodes have the seeds 10000, 10001, and so on. Training's have seeds above 1,000,000.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.config.schema import Config
from deep_hpmd.data.limits import Limits
from deep_hpmd.envs.make import CannotCopy, Env, is_simulation, time_limit
from deep_hpmd.envs.simulators.snapshots import global_generators_kept
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.stepping import advance, start_episode
from deep_hpmd.errors import UserError

FIRST_SEED = 10_000
EVERY, EPISODES, COPIES = 500, 10, 10  # where steps cost nothing
PLANT_SHARE = 4  # on a plant, evaluation takes at most the budget over this

Act = Callable[[Tensor, Tensor | None], Tensor]  # from observations [B, D] and masks [B, A] to actions


def is_known_simulator(config: Config, env: Env) -> bool:
    """Whether `env` can be opened again and stepped at no cost. Any other may be a real plant."""
    return config.model.name == "simulator" or is_simulation(env)


@dataclass(frozen=True)
class EvaluationPlan:
    every: int  # of the budget between evaluations; 0 is only at the end
    episodes: int
    before_steps: bool  # whether the policy that logs alone gave is evaluated too
    share: float  # the steps that it may take: in all, or each time if the user has asked for more times

    guarded: bool = False  # whether its actions pass the guard, as a plant's must

    @classmethod
    def of(cls, config: Config, env: Env) -> "EvaluationPlan":
        """A plant's steps are dear, so it is evaluated more only where a setting asks for that."""
        asked = config.evaluation
        free = bool(config.env.name) or is_known_simulator(config, env) or config.target_return is not None
        every = EVERY * free if asked.every is None else asked.every
        limited = not free and asked.episodes is None
        share = (config.steps or 0) // PLANT_SHARE if limited else math.inf
        episodes = EPISODES if asked.episodes is None else asked.episodes
        return cls(every, episodes, free or every > 0, share, not is_known_simulator(config, env))

    def is_due(self, spent: int, evaluated: int, budget: int) -> bool:
        """For the policy made with `spent` of the budget, if the last that was evaluated had `evaluated`."""
        return spent >= budget or (self.every > 0 and spent // self.every > evaluated // self.every)

    def allowance(self, taken: int) -> float:
        """The steps of the next evaluation, after those that earlier ones have `taken`."""
        return max(self.share - (0 if self.every else taken), 1)


def evaluation_envs(
    config: Config, env: Env, make_env: Callable[[], Env], episodes: int, stack: ExitStack
) -> list[Env]:
    """New environments, which `stack` closes, or just `env` if there are to be no others."""
    envs, asked = list[Env](), config.evaluation.copies
    try:
        while len(envs) < min(episodes, COPIES * is_known_simulator(config, env) if asked is None else asked):
            envs.append(stack.enter_context(make_env()))
    except CannotCopy:
        if asked:
            raise UserError(
                f"{type(env.unwrapped).__name__} cannot be copied for evaluation.copies. "
                "Pass a function that makes a new environment at each call, or leave that out."
            ) from None
    return envs or [env]


class Evaluator:
    """Plays an episode in each of `envs` side by side, so that one call of the policy serves several."""

    def __init__(
        self, envs: list[Env], codec: Codec, episodes: int, max_steps: int, limits: Limits | None = None
    ) -> None:
        self.envs, self.codec, self.episodes, self.limit = envs, codec, episodes, time_limit(envs[0])
        self.max_steps = math.inf if self.limit else max_steps
        self.limits, self.costs, self.violations = limits, list[float](), 0  # of the last call's episodes
        self.cut_at: int | None = None  # the length at which its allowance cut the only episode, if it did

    def __call__(
        self, act: Act, count: Callable[[], object] = lambda: None, allowance: float = math.inf
    ) -> list[float]:
        """The undiscounted return of each episode. `count` is called for each step.

        One episode is always played. Others are only if the `allowance` of steps has room for them whole.
        """
        returns, longest, self.cut_at = list[float](), self.limit or 0, None
        self.costs, self.violations = [], 0
        with global_generators_kept():  # or an environment that draws from them would change training
            while len(returns) < self.episodes and (not returns or longest <= allowance):
                envs = self.envs[: self.episodes - len(returns) if allowance == math.inf else 1]
                most = self.max_steps if self.limit else min(self.max_steps, allowance)
                found, steps, ended = self._play(act, count, envs, FIRST_SEED + len(returns), most)
                if not ended and steps < self.max_steps:
                    self.cut_at = None if returns else steps
                    return returns or found
                returns, allowance, longest = returns + found, allowance - steps, max(longest, steps)
        return returns

    def _play(
        self, act: Act, count: Callable[[], object], envs: list[Env], seed: int, most: float
    ) -> tuple[list[float], int, bool]:
        """The returns, the steps of the longest episode, and whether all of them ended."""
        playing, returns, i, steps = {}, [0.0] * len(envs), 0, 0
        costs, first = self.costs, len(self.costs)
        costs += [0.0] * len(envs)
        window, states = self.codec.window, None  # of the episodes that go on
        try:
            for i, env in enumerate(envs):
                playing[i] = start_episode(env, self.codec, seed + i)
            while playing and steps < most:
                steps += 1
                rows, masks = zip(
                    *((x.next_observation, x.next_legal) for x in playing.values()), strict=True
                )
                legal = torch.from_numpy(np.array(masks)) if self.codec.spec.masked else None
                seen = window.rows_from_state(states, torch.from_numpy(np.array(rows)))
                actions, played = window.applied(window.past_of(seen), act(seen, legal).cpu()), list(playing)
                for i, action in zip(played, self.codec.decode_each(actions), strict=True):
                    count()
                    playing[i] = advance(envs[i], self.codec, action)
                    returns[i] += playing[i].reward
                    costs[first + i] += playing[i].cost
                    self.violations += bool(
                        self.limits and self.limits.are_crossed(playing[i].next_observation)
                    )
                    if playing[i].last:
                        del playing[i]
                if window.length > 1:
                    states = window.remember(seen, actions)[[j in playing for j in played]]
        except UserError as error:
            raise UserError(
                f"At step {steps} of the evaluation episode seeded {seed + i}: {error}"
            ) from error
        return returns, steps, not playing
