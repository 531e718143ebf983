"""A user's Gymnasium environment behind the model interface.

At start-up, 60 steps of random play must repeat exactly in a second, restored environment. They count in
`simulator_steps`. If no generator is drawn from meanwhile, one sample serves for a step from then on.

Ended states and illegal actions never reach the environment. Time limits do not end a lookahead, so an
environment that returns `truncated` itself must allow further steps.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import Env
from torch import Tensor

from deep_hpmd.data.step import FIELD_NAMES, Step
from deep_hpmd.envs.make import reset
from deep_hpmd.envs.portable import Portable
from deep_hpmd.envs.simulators.sampling import Batch, Stepper
from deep_hpmd.envs.simulators.snapshots import Packed, Sandbox
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.stepping import advance, episode_seed, start
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.protocols import Simulator, Transition
from deep_hpmd.parallel.ranks import Ranks

CHECKED_STEPS = 60  # of random play, which a restored environment must repeat
CHECKED_EPISODE = 25  # they are cut into episodes, because resets set state too
POOL_EPISODE = 1000  # where random play is cut if the environment has no time limit
BLOCKS, LEAST_BLOCK = 128, 4  # a batch of steps is shared in blocks: the most of them, and their least size

# Handles: the journal's steps count up from 0, other lasting states from FIRST_FREE, the rest down from -2.
ENDED, FIRST_FREE = -1, 2**40


class _Trial(NamedTuple):
    """One step of random play."""

    saved: Any
    before: Step
    action: Any
    seed: int
    after: Step
    draws: list[float]  # what the generators gave next


class GymSimulator(Simulator):
    """Steps a private environment. A state is a float64 row [W]: snapshot handle, observation, mask."""

    def __init__(
        self,
        make_env: Callable[[], Env],
        codec: Codec,
        device: torch.device | str,
        ranks: Ranks | None = None,
    ) -> None:
        self.codec, self.device, self._ranks = codec, torch.device(device), ranks or Ranks(0, 1)
        self.calls = 0
        self._lasting: dict[int, Any] = {}
        self._scratch: dict[int, Any] = {}
        self._equal: dict[Any, int] = {}  # equal snapshots get one handle, so that a search can share them
        self._free = FIRST_FREE
        self._envs = [make_env(), make_env()]
        self._limit = getattr(self._envs[0].spec, "max_episode_steps", None) or POOL_EPISODE
        for fast in (True, False):
            for seed, env in enumerate(self._envs):
                reset(env, seed)
            self._player, self._sandbox = (Sandbox(env, fast) for env in self._envs)
            if not (fault := self._verify()):
                self._stepper = Stepper(self._sandbox, codec)
                self._others = self._ranks.create_workers(
                    partial(Stepper.remote, Portable(make_env), codec, fast)
                )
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
        try:
            if handles:
                rows[live], rewards[live] = self._sample(
                    handles, actions.numpy(force=True)[live], _seed(generator)
                )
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
            [
                self._keep(trial.saved, trial.before.next_observation, trial.before.next_legal)
                for trial in trials
            ]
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

    def _sample(self, handles: list[int], actions: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Next states [B, W] and rewards [B]. The ranks take equal runs of blocks."""
        block = max(-(-len(handles) // BLOCKS), LEAST_BLOCK)
        blocks, size, batches = -(-len(handles) // block), self._ranks.size, []
        for rank in range(size):
            first, last = (-(-blocks * i // size) for i in (rank, rank + 1))
            part = slice(first * block, last * block)
            held = {x: self._scratch[x] if x < 0 else self._lasting[x] for x in handles[part]}
            held = {x: self._sandbox.pack(state) for x, state in held.items()} if rank else held
            seeds = range(seed + first, seed + last)
            batches.append(Batch([held[x] for x in handles[part]], actions[part], block, seeds))
        parts = filter(None, self._ranks.share(self._others, self._stepper, batches))
        states, rows, rewards = zip(*parts, strict=True)
        results = [ENDED if saved is None else self._store(saved) for part in states for saved in part]
        return np.column_stack([results, np.concatenate(rows)]), np.concatenate(rewards)

    def _store(self, saved: Any) -> int:
        handle = -2 - len(self._scratch)
        if self.codec.spec.countable and not isinstance(saved, Packed):  # a copy equals no other either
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
                allowed = spec.actions if now.next_legal is None else np.flatnonzero(now.next_legal)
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
                if not all(
                    np.array_equal(getattr(again, x), getattr(trial.after, x))
                    for x in FIELD_NAMES
                    if x != "cost"
                ):
                    return "a restored copy steps differently"
        except UserError as error:
            raise UserError(f"In the simulator: {error}") from error
        except Exception as error:  # a half-copied environment may raise anything
            return f"a copy raised {error!r}"
        return None


def _seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))
