"""The environments that training steps: one in this process, or `env.copies` in processes of their own.

The copies share each iteration's `replay.gather` steps, and `steps` counts them all. No transition crosses a
reset. A copy's process ends when the run's does, and may start processes of its own. On macOS and Windows it
is a new interpreter, which is sent the registered ids and the function that makes the environment.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol

import torch
from gymnasium import Env

from deep_hpmd.data.step import Step
from deep_hpmd.envs.portable import Portable
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError, sendable
from deep_hpmd.parallel.ranks import Ranks

CLOSING_SECONDS = 5.0  # that a copy gets to close its environment
MOST_WAITED = 63 if sys.platform == "win32" else None  # pipes, in one call of the system
DIED = (
    "A copy of the environment died. Run with env.copies=1 to see why.\n"
    'On macOS and Windows, a script must call train under `if __name__ == "__main__":`.'
)
PR_SET_PDEATHSIG = 1

Move = Callable[[Env, Codec, Any], Step]  # a reset with a seed, or a step with an action


class Copies(Protocol):
    count: int

    def __call__(self, move: Move, arguments: dict[int, Any]) -> Iterator[tuple[int, Step]]:
        """Make the move in some copies, and give each result as it comes. A fault is raised after them."""


@dataclass
class OneCopy:
    env: Env
    codec: Codec
    count = 1

    def __call__(self, move: Move, arguments: dict[int, Any]) -> Iterator[tuple[int, Step]]:
        for copy, argument in arguments.items():
            yield copy, move(self.env, self.codec, argument)


class Workers:
    """Gymnasium's vector environment would drop the steps of all copies when one of them fails or hangs."""

    def __init__(self, make_env: Callable[[], Env], codec: Codec, count: int) -> None:
        self.count, self._pipes, self._processes = count, list[Any](), list[multiprocessing.Process]()
        self._busy: dict[Any, int] = {}  # the copies that owe an answer, by their pipe
        if multiprocessing.current_process().daemon:
            raise UserError("A worker of a process pool cannot start copies. Use env.copies=1 there.")
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            for _ in range(count):
                ours, theirs = multiprocessing.Pipe()
                # No daemon, because the environment may start processes of its own.
                process = multiprocessing.Process(target=_serve, args=(theirs, Portable(make_env), codec))
                process.start()
                theirs.close()
                self._pipes.append(ours)
                self._processes.append(process)
            on_failure.pop_all()

    def __call__(self, move: Move, arguments: dict[int, Any]) -> Iterator[tuple[int, Step]]:
        for copy, argument in arguments.items():
            self._busy[self._pipes[copy]] = copy
            with suppress(OSError):  # a dead copy shows when its answer is read
                self._pipes[copy].send((move, argument))
        fault = None
        while self._busy:
            for pipe in wait(list(self._busy)[:MOST_WAITED]):
                copy = self._busy.pop(pipe)
                try:
                    answer = self._pipes[copy].recv()
                except (EOFError, OSError):
                    answer = UserError(DIED)
                if isinstance(answer, Exception):
                    fault = fault or answer
                else:
                    yield copy, answer
        if fault:
            raise fault

    def close(self) -> None:
        for pipe in self._pipes:
            with suppress(OSError):
                pipe.send(None)
        for pipe, process in zip(self._pipes, self._processes, strict=True):
            process.join(0 if pipe in self._busy else CLOSING_SECONDS)  # a busy copy may never answer
            process.kill()
            process.join()
            pipe.close()


class DistributedEnvs:
    """Copy c is on rank c % size. A rank's steps are stored once all ranks have answered."""

    def __init__(self, make_env: Callable[[], Env], codec: Codec, count: int, ranks: Ranks) -> None:
        self.count, self._ranks = count, ranks
        make = partial(_RankEnvs, Portable(make_env), codec, count, ranks.size)
        self._others, self._own = ranks.create_workers(make), make()
        self.close = self._own.close

    def __call__(self, move: Move, arguments: dict[int, Any]) -> Iterator[tuple[int, Step]]:
        size = self._ranks.size
        requests = [(move, {c: x for c, x in arguments.items() if c % size == rank}) for rank in range(size)]
        answers = self._ranks.share(self._others, self._own, requests)
        for arrivals, _ in answers:
            yield from arrivals
        for _, fault in answers:
            if fault:
                raise fault


class _RankEnvs:
    """One rank's copies. They start when they are first asked to move."""

    def __init__(self, make_env: Callable[[], Env], codec: Codec, count: int, size: int) -> None:
        self._make, self._count, self._size = partial(Workers, make_env, codec), count, size
        self._workers: Workers | None = None

    def __call__(self, request: tuple[Move, dict[int, Any]]) -> tuple[list[Any], Exception | None]:
        (move, arguments), arrivals, size = request, [], self._size
        if not arguments:
            return [], None
        rank = min(arguments) % size
        self._workers = self._workers or self._make(len(range(rank, self._count, size)))
        try:
            for place, arrival in self._workers(move, {c // size: x for c, x in arguments.items()}):
                arrivals.append((place * size + rank, arrival))
        except Exception as fault:  # it must not cost the steps of the other copies
            return arrivals, fault
        return arrivals, None

    def close(self) -> None:
        if self._workers:
            self._workers.close()


def _serve(pipe: Connection, make_env: Callable[[], Env], codec: Codec) -> None:
    _on_signals(lambda *_: None)  # it outlives a signal to the whole job, for the run to save
    if sys.platform != "win32":  # the environment's own processes do not
        os.register_at_fork(after_in_child=lambda: _on_signals(signal.SIG_DFL))
    if sys.platform == "linux":  # the thread below cannot run while native code hangs with Python's lock
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    torch.set_num_threads(1)
    env = None
    with suppress(EOFError, OSError):
        while request := pipe.recv():
            move, argument = request
            try:
                env = make_env() if env is None else env
                answer: Any = move(env, codec, argument)
            except Exception as error:
                answer = sendable(error, "a copy of the environment")
            pipe.send(answer)
    if env is not None:
        env.close()


def _on_signals(handler: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _end_with_parent() -> None:
    """Even if the environment hangs, and the parent was killed."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
