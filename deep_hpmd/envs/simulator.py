"""A user's Gymnasium environment behind the model interface."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import deepcopy
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import Env
from torch import Tensor

from deep_hpmd.envs.make import reset
from deep_hpmd.envs.snapshots import Sandbox
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.envs.stepping import Arrival, advance, episode_seed, read_legal, read_reward, start
from deep_hpmd.errors import UserError
from deep_hpmd.models.base import Simulator, Transition

CHECKED_STEPS = 60  # of random play, which a restored environment must repeat
CHECKED_EPISODE = 25  # they are cut into episodes, because resets set state too
POOL_EPISODE = 1000  # where random play is cut if the environment has no time limit

# Handles: the journal's steps count up from 0, other lasting states from FIRST_FREE, the rest down from -2.
ENDED, FIRST_FREE = -1, 2**40


class _Trial(NamedTuple):
    """One step of random play."""

    saved: Any
    before: Arrival
    action: Any
    seed: int
    after: Arrival
    draws: list[float]  # what the generators gave next


class GymSimulator(Simulator):
    """Steps a private environment. A state is a float64 row [W]: snapshot handle, observation, mask."""

    def __init__(self, make_env: Callable[[], Env], codec: Codec, device: torch.device | str) -> None:
        self.codec, self.device = codec, torch.device(device)
        self.calls = 0
        self._lasting: dict[int, Any] = {}
        self._scratch: dict[int, Any] = {}
        self._equal: dict[Any, int] = {}  # equal snapshots get one handle, so that a search can share them
        self._free = FIRST_FREE
        self._truncates = False
        self._envs = [make_env(), make_env()]
        self._limit = getattr(self._envs[0].spec, "max_episode_steps", None) or POOL_EPISODE
        for fast in (True, False):
            for seed, env in enumerate(self._envs):
                reset(env, seed)
            self._player, self._sandbox = (Sandbox(env, fast) for env in self._envs)
            if not (fault := self._verify()):
                return
        raise UserError(
            f"model=simulator cannot restore a {type(self._envs[0].unwrapped).__name__}: {fault}.\n"
            "Give it get_state() and set_state(state) that cover all its state, or use model=learned."
        )

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        """A sample for states [B, W]. An ended state or an illegal action gives reward 0 and discount 0."""
        rows, actions = states.numpy(force=True).copy(), actions.cpu()
        live = rows[:, 0] != ENDED
        if self.codec.spec.masked:
            live &= rows[np.arange(len(rows)), 1 + self.codec.spec.width + actions.numpy()] > 0
        rewards, handles = np.zeros(len(rows)), rows[live, 0].astype(np.int64).tolist()
        rows[:, 0] = ENDED
        with self._sandbox.seeded(_seed(generator)):
            try:
                if handles:
                    chosen = self.codec.decode_each(actions.numpy(force=True)[live])
                    rows[live], rewards[live] = self._sample(handles, chosen)
            except UserError as error:
                raise UserError(f"In the simulator: {error}") from error
        self.calls += len(handles)
        discounts = (rows[:, 0] != ENDED).astype(float)
        return Transition(*(torch.from_numpy(array).to(self.device) for array in (rows, rewards, discounts)))

    def observe(self, states: Tensor) -> Tensor:
        return states[:, 1 : 1 + self.codec.spec.width].to(self.codec.spec.dtype)

    def legal(self, states: Tensor) -> Tensor | None:
        return states[:, 1 + self.codec.spec.width :] > 0 if self.codec.spec.masked else None

    def pool(self, size: int, generator: torch.Generator) -> Tensor:
        """Lasting states [size, W] from uniformly random play."""
        trials = islice(self._play(_seed(generator), self._limit), size)
        return torch.stack(
            [self._keep(trial.saved, trial.before.row, trial.before.legal) for trial in trials]
        )

    def snapshot(
        self, env: Env, row: np.ndarray, legal: np.ndarray | None, slot: int | None = None
    ) -> Tensor:
        """The state [W] of the real `env`. In a `slot` it lasts until `forget`, and otherwise for ever."""
        return self._keep(self._sandbox.capture(env), row, legal, slot)

    def forget(self, before: int) -> None:
        """Free the slots below `before`."""
        for slot in [slot for slot in self._lasting if slot < before]:
            del self._lasting[slot]

    def pack(self, slots: Tensor, observations: Tensor, legal: Tensor | None) -> Tensor:
        """The states [B, W] in `slots` [B], given their observations [B, D] and masks [B, A]."""
        parts = (slots[:, None], observations, legal)
        return torch.cat([part.to(self.device, torch.float64) for part in parts if part is not None], dim=1)

    def release(self) -> None:
        """Free every state that `step` has made."""
        self._scratch.clear()
        self._equal.clear()

    def close(self) -> None:
        for env in self._envs:
            env.close()

    def _sample(self, handles: list[int], actions: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Next states [B, W] and rewards [B]. This loop is the cost of planning, so it checks in bulk."""
        sandbox, scratch, lasting, spec = self._sandbox, self._scratch, self._lasting, self.codec.spec
        results, observations, rewards, masks = [], [], [], []
        for handle, action in zip(handles, actions, strict=True):
            env = sandbox.restore(scratch[handle] if handle < 0 else lasting[handle])
            try:
                observation, reward, terminated, truncated, info = env.step(action)
            except Exception as error:
                if not self._truncates:
                    raise
                raise UserError(
                    f"the environment truncates episodes itself, and lookahead past that raised {error!r}.\n"
                    "Leave time limits to the TimeLimit wrapper, or use model=learned."
                ) from error
            if truncated:
                self._truncates = True
            observations.append(observation if sandbox.native else deepcopy(observation))
            rewards.append(read_reward(reward))
            if spec.masked:
                masks.append(read_legal(env, self.codec, observation, info, terminated or truncated))
            results.append(ENDED if terminated else self._store(sandbox.take()))
        columns = [results, self.codec.encode(observations)[0].numpy(), *([masks] if masks else [])]
        return np.column_stack(columns), np.array(rewards)  # type: ignore[arg-type]

    def _store(self, saved: Any) -> int:
        handle = -2 - len(self._scratch)
        if self.codec.spec.countable:
            with suppress(TypeError):  # unhashable
                handle = self._equal.setdefault(saved, handle)
        self._scratch[handle] = saved
        return handle

    def _keep(self, saved: Any, row: np.ndarray, legal: np.ndarray | None, slot: int | None = None) -> Tensor:
        if slot is None:
            slot, self._free = self._free, self._free + 1
        self._lasting[slot] = saved
        state = np.concatenate([[slot], row, [] if legal is None else legal], dtype=float)
        return torch.from_numpy(state).to(self.device)

    def _play(self, seed: int, limit: int) -> Iterator[_Trial]:
        """Uniformly random play in the second private environment, which is never restored."""
        player, spec, choices = self._player, self.codec.spec, np.random.default_rng(seed)
        env = player.layers[0]
        while True:
            with player.seeded(int(choices.integers(2**63))):
                now = start(env, self.codec, episode_seed(int(choices.integers(2**63)), 0))
            for _ in range(limit):
                allowed = spec.actions if now.legal is None else np.flatnonzero(now.legal)
                choice = choices.uniform(-1, 1, spec.actions) if spec.continuous else choices.choice(allowed)
                saved, seed = player.capture(env), int(choices.integers(2**63))
                with player.seeded(seed):
                    after = advance(player.shuffle(), self.codec, self.codec.decode(choice))
                    draws = player.peek()
                self.calls += 1
                yield _Trial(saved, now, choice, seed, after, draws)
                if (now := after).last:
                    break

    def _verify(self) -> str | None:
        """Why restored states do not repeat real steps, if they do not. Measures `deterministic` too."""
        sandbox, self.deterministic = self._sandbox, True
        try:
            # Backwards, so that what one step leaves behind cannot stand in for state that was not saved.
            for trial in reversed(list(islice(self._play(0, CHECKED_EPISODE), CHECKED_STEPS))):
                with sandbox.seeded(trial.seed):
                    sandbox.restore(trial.saved)
                    self.deterministic &= sandbox.peek() == trial.draws
                with sandbox.seeded(trial.seed):
                    again = advance(sandbox.restore(trial.saved), self.codec, self.codec.decode(trial.action))
                self.calls += 1
                if not all(map(np.array_equal, again, trial.after)):  # type: ignore[arg-type]
                    return "a restored copy steps differently"
        except UserError as error:
            raise UserError(f"In the simulator: {error}") from error
        except Exception as error:  # a half-copied environment may raise anything
            return f"a copy raised {error!r}"
        return None


def _seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))
