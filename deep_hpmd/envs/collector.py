"""Real experience: a policy acts in the environment, and its steps go to replay."""

import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import Env
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.envs.stepping import Step, advance, start
from deep_hpmd.errors import UserError

FIRST_SEED = 1_000_001  # smaller seeds are left to evaluation

Act = Callable[[Tensor, Tensor | None], Tensor]


def episode_seed(seed: int, episode: int) -> int:
    draw = int(np.random.SeedSequence(seed, spawn_key=(episode,)).generate_state(1)[0])
    return FIRST_SEED + draw % (2**31 - FIRST_SEED)


class Cut(NamedTuple):
    """A time limit for training that grows from episode to episode."""

    first: int | None = None
    lengthen: float = 0.0

    def applied(self, step: Step, episode: int, length: int) -> Step:
        """`step`, truncated if the episode of that number has reached its limit with `length` steps."""
        over = self.first is not None and length >= self.first + self.lengthen * episode
        return step._replace(last=True) if over else step


UNCUT = Cut()


class Collector:
    """Steps one environment, carrying its episode on from one `gather` to the next.

    An environment's state cannot be saved without pickle, so a journal of actions stands for it. The journal
    covers the latest episode, or every episode in replay if a simulator needs their states.
    """

    def __init__(
        self, env: Env, codec: Codec, replay: Replay, seed: int, simulator: Any = None, cut: Cut = UNCUT
    ) -> None:
        self.env, self.codec, self.replay, self.seed, self.cut = env, codec, replay, seed, cut
        self.steps = self.episodes = 0
        self._recorder = simulator
        self._action = np.dtype((np.float32, (codec.spec.actions,)) if codec.spec.continuous else np.int64)
        self._journal: deque[bytearray] = deque()  # the actions of the latest episodes
        self._journal_start = 0  # `replay.added` when the first of them began
        self._now: Step | None = None  # None between episodes
        self._return = 0.0

    def gather(self, act: Act, steps: int) -> list[float]:
        """Take `steps` steps with act(observation [1, D], legal [1, A] or None). Returns finished returns."""
        returns, device = [], self.replay.device
        for _ in range(steps):
            now = self._now or self._begin()
            legal = None if now.legal is None else torch.from_numpy(now.legal[None]).to(device)
            chosen = act(torch.from_numpy(now.row[None]).to(device), legal)
            action = chosen.numpy(force=True)[0].astype(self._action.base)
            self._record(now, self.replay.added)
            try:
                new = advance(self.env, self.codec, self.codec.decode(action))
            except UserError as error:
                raise UserError(f"At environment step {self.steps + 1}: {error}") from error
            self._journal[-1] += action.tobytes()
            new = self.cut.applied(new, self.episodes - 1, self._length(self._journal[-1]))
            self.replay.add(
                now.row, action, new.reward, new.row, new.terminated, new.last, now.legal, new.legal
            )
            self.steps += 1
            self._return += new.reward
            self._now = None if new.last else new
            if new.last:
                returns.append(self._return)
        return returns

    def states(self, indices: Tensor) -> Tensor:
        """The simulator's states before the steps in replay's rows `indices` [B]."""
        observations, legal = self.replay.observations[indices], self.replay.legal
        assert self._recorder is not None
        return self._recorder.pack(indices, observations, None if legal is None else legal[indices])

    def state_dict(self) -> dict[str, Any]:
        return {
            "replay": self.replay.state_dict(),
            "steps": self.steps,
            "episodes": self.episodes,
            "return": self._return,
            "journal_start": self._journal_start,
            "lengths": torch.tensor([self._length(actions) for actions in self._journal], dtype=torch.int64),
            "actions": torch.from_numpy(np.frombuffer(b"".join(self._journal), self._action).copy()),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.replay.load_state_dict(state["replay"])
        self.steps, self.episodes, self._return = state["steps"], state["episodes"], state["return"]
        episodes = state["actions"].split(state["lengths"].tolist()) if len(state["lengths"]) else ()
        self._journal = deque(bytearray(actions.numpy(force=True).tobytes()) for actions in episodes)
        self._journal_start, self._now = state["journal_start"], None
        with suppress(Exception):  # in another state, the environment may reject an old action in any way
            if self._retrace():
                return
        outcome = "a new episode starts"
        if self._recorder:
            self.replay.clear()
            outcome += " and replay is emptied, since the simulator's states are lost"
        self.replay.last[self.replay.newest(1)] = True
        self._journal.clear()
        self._journal_start, self._now = self.replay.added, None
        warnings.warn(
            f"The environment did not repeat its steps from the same seed and actions, so {outcome}. "
            "The run will differ from one that was not interrupted.",
            stacklevel=2,
        )

    def _begin(self) -> Step:
        needed = self.replay.added - (self.replay.size if self._recorder else 0)
        while self._journal and self._journal_start + self._length(self._journal[0]) <= needed:
            self._journal_start += self._length(self._journal.popleft())
        if not self._journal:
            self._journal_start = self.replay.added
        try:
            self._now = start(self.env, self.codec, episode_seed(self.seed, self.episodes))
        except UserError as error:
            raise UserError(f"At the reset before environment step {self.steps + 1}: {error}") from error
        self._journal.append(bytearray())
        self.episodes += 1
        self._return = 0.0
        return self._now

    def _retrace(self) -> bool:
        """Play the journal again. Returns whether every step came out as replay has it."""
        replay, number = self.replay, self._journal_start
        for episode, actions in enumerate(self._journal, self.episodes - len(self._journal)):
            now = start(self.env, self.codec, episode_seed(self.seed, episode))
            for length, action in enumerate(np.frombuffer(bytes(actions), self._action), 1):
                kept, row = number >= replay.added - replay.size, number % replay.capacity
                if now.last or (kept and not _same(now.row, replay.observations[row])):
                    return False
                if kept:
                    self._record(now, number)
                now = self.cut.applied(
                    advance(self.env, self.codec, self.codec.decode(action)), episode, length
                )
                ending = (replay.rewards[row].item(), replay.last[row].item())
                if kept and not (
                    _same(now.row, replay.next_observations[row]) and ending == (now.reward, now.last)
                ):
                    return False
                number += 1
            self._now = None if now.last else now
        return True

    def _record(self, now: Step, number: int) -> None:
        if self._recorder:
            self._recorder.snapshot(self.env, now.row, now.legal, slot=number % self.replay.capacity)

    def _length(self, actions: bytearray) -> int:
        return len(actions) // self._action.itemsize


def _same(row: np.ndarray, stored: Tensor) -> bool:
    return np.array_equal(row, stored.numpy(force=True))
