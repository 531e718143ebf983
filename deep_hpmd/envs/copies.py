"""`env.copies`: real experience from several processes at once, through Gymnasium's vector API."""

import random
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import Env
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from deep_hpmd.data.replay import Replay
from deep_hpmd.envs.collector import Act, Cut, episode_seed
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.envs.stepping import Step, advance, start
from deep_hpmd.errors import UserError


class _Worker(Env):
    """One copy. It takes the learner's actions, or NaN to wait, and puts a checked `Step` in its info."""

    def __init__(self, make_env: Callable[[], Env], codec: Codec) -> None:
        self.env, self.codec, self.retracing = make_env(), codec, False
        size = codec.spec.actions if codec.spec.continuous else 1
        self.observation_space, self.action_space = Discrete(1), Box(-np.inf, np.inf, (size,), np.float32)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        # Only a copy's own process comes here. It outlives a signal to the whole job, so the run can save.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        torch.set_num_threads(1)
        # Forked copies would all draw the same numbers from the global generators.
        for reseed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
            reseed(seed)
        return 0, _reported(start, self.env, self.codec, seed)

    def step(self, action: np.ndarray) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if np.isnan(action[0]):
            return 0, 0.0, False, False, {}
        chosen = self.codec.decode(action if self.codec.spec.continuous else int(action[0]))
        if not self.retracing:
            return 0, 0.0, False, False, _reported(advance, self.env, self.codec, chosen)
        step = Step(np.empty(0), None, last=True)
        with suppress(Exception):  # in another state, the environment may reject an old action in any way
            step = advance(self.env, self.codec, chosen)
        return 0, 0.0, False, False, {"step": step}

    def close(self) -> None:
        self.env.close()


def _reported(function: Callable[..., Step], *arguments: Any) -> dict[str, Any]:
    try:
        return {"step": function(*arguments)}
    except UserError as error:  # Gymnasium would print a traceback
        return {"refusal": str(error)}


class Copies:
    """A `Collector` for several copies. They never reset themselves, so no transition crosses a reset.

    Each copy's steps of one `gather` enter replay together, so that rows which follow each other belong to
    one episode. As in `Collector`, an episode's seed and actions stand for its state in a checkpoint.
    """

    def __init__(
        self,
        make_env: Callable[[], Env],
        codec: Codec,
        replay: Replay,
        seed: int,
        count: int,
        cut: Cut,
    ) -> None:
        self.codec, self.replay, self.seed, self.count, self.cut = codec, replay, seed, count, cut
        makers = [partial(_Worker, make_env, codec)] * count
        self.vector = AsyncVectorEnv(makers, shared_memory=False, autoreset_mode=AutoresetMode.DISABLED)
        self.steps = self.episodes = 0
        self._waiting = np.full(self.vector.action_space.shape or (), np.nan, np.float32)
        self._now: dict[int, Step] = {}  # of the copies that are in an episode
        self._numbers, self._returns = [0] * count, [0.0] * count
        self._journals: list[list[np.ndarray]] = [[] for _ in range(count)]
        self._busy = self._started = False

    def gather(self, act: Act, steps: int) -> list[float]:
        """Take `steps` steps in all with act(observations [B, D], legal [B, A] or None)."""
        returns, taken, device = [], [list[Any]() for _ in range(self.count)], self.replay.device
        end = self.steps + steps
        while self.steps < end:
            moving = [(self.steps + i) % self.count for i in range(min(self.count, end - self.steps))]
            self._begin([i for i in moving if i not in self._now])
            rows, masks, *_ = zip(*(self._now[i] for i in moving), strict=True)
            legal = torch.from_numpy(np.array(masks)).to(device) if self.codec.spec.masked else None
            chosen = act(torch.from_numpy(np.array(rows)).to(device), legal).numpy(force=True)
            if np.isnan(chosen).any():
                raise FloatingPointError("The policy chose an action that is NaN.")
            actions = self._waiting.copy()
            actions[moving] = chosen.reshape(len(moving), -1)
            arrived = self._ask(self.vector.step, actions)
            for i, action in zip(moving, chosen, strict=True):
                self._journals[i].append(actions[i])
                new = self.cut.applied(arrived[i], self._numbers[i], len(self._journals[i]))
                taken[i].append((self._now.pop(i), action, new))
                self._returns[i] += new.reward
                if new.last:
                    returns.append(self._returns[i])
                else:
                    self._now[i] = new
            self.steps += len(moving)
        for own in taken:
            for t, (now, action, new) in enumerate(own, 1):
                last = new.last or t == len(own)
                self.replay.add(
                    now.row, action, new.reward, new.row, new.terminated, last, now.legal, new.legal
                )
        return returns

    def state_dict(self) -> dict[str, Any]:
        playing = {
            str(i): {
                "episode": self._numbers[i],
                "return": self._returns[i],
                "actions": torch.from_numpy(np.array(self._journals[i])),
                "row": torch.from_numpy(now.row),
            }
            for i, now in self._now.items()
        }
        counts = {"steps": self.steps, "episodes": self.episodes}
        return counts | {"replay": self.replay.state_dict(), "playing": playing}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.replay.load_state_dict(state["replay"])
        self.steps, self.episodes = state["steps"], state["episodes"]
        playing = {int(i): saved for i, saved in state["playing"].items()}
        for i, saved in playing.items():
            self._numbers[i], self._returns[i] = saved["episode"], saved["return"]
            self._journals[i] = list(saved["actions"].numpy())
        self._now = self._reset(list(playing))
        self.vector.set_attr("retracing", True)
        for t in range(max((len(self._journals[i]) for i in playing), default=0)):
            actions = self._waiting.copy()
            for i, now in self._now.items():
                if t < len(self._journals[i]) and not now.last:
                    actions[i] = self._journals[i][t]
            self._now |= self._ask(self.vector.step, actions)
        self.vector.set_attr("retracing", False)
        for i, saved in playing.items():
            if self._now[i].last or not np.array_equal(self._now[i].row, saved["row"].numpy()):
                del self._now[i]
        if len(self._now) < len(playing):
            warnings.warn(
                "The environment did not repeat its steps from the same seed and actions, so new episodes "
                "start. The run will differ from one that was not interrupted.",
                stacklevel=2,
            )

    def close(self) -> None:
        if not self._busy:  # else a copy has failed or hangs, and would never answer
            with suppress(OSError, EOFError):
                self.vector.close()
        for process in self.vector.processes:
            process.kill()
            process.join()
        self.vector.closed = True

    def _begin(self, copies: list[int]) -> None:
        for i in copies:
            self._numbers[i], self._returns[i], self._journals[i] = self.episodes, 0.0, []
            self.episodes += 1
        self._now |= self._reset(copies)

    def _reset(self, copies: list[int]) -> dict[int, Step]:
        if not copies:
            return {}
        # Gymnasium can reset some copies only after it has reset all.
        mask, self._started = np.isin(np.arange(self.count), copies) | (not self._started), True
        seeds = [episode_seed(self.seed, number) for number in self._numbers]
        first = self._ask(self.vector.reset, seed=seeds, options={"reset_mask": mask})
        return {i: first[i] for i in copies}

    def _ask(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> dict[int, Step]:
        self._busy = True
        try:
            infos = method(*arguments, **keywords)[-1]
        except (EOFError, ConnectionError) as error:
            raise UserError("A copy of the environment died. Run with env.copies=1 to see why.") from error
        self._busy = False
        for refusal in filter(None, infos.get("refusal", ())):
            raise UserError(f"After {self.steps} environment steps, in one of the copies: {refusal}")
        return {i: step for i, step in enumerate(infos.get("step", ())) if step is not None}
