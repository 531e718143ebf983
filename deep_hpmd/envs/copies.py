"""The environments that training steps: one in this process, or `env.copies` in processes of their own."""

import ctypes
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol

import torch
from gymnasium import Env

from deep_hpmd.envs.portable import Portable
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.envs.stepping import Arrival
from deep_hpmd.errors import UserError

CLOSING_SECONDS = 5.0  # that a copy gets to close its environment
DIED = (
    "A copy of the environment died. Run with env.copies=1 to see why.\n"
    'On macOS and Windows, a script must call train under `if __name__ == "__main__":`.'
)
PR_SET_PDEATHSIG = 1

Move = Callable[[Env, Codec, Any], Arrival]  # a reset with a seed, or a step with an action


class Copies(Protocol):
    count: int

    def __call__(self, move: Move, arguments: dict[int, Any]) -> Iterator[tuple[int, Arrival]]:
        """Make the move in some copies, and give each result as it comes. A fault is raised after them."""


@dataclass
class OneCopy:
    env: Env
    codec: Codec
    count = 1

    def __call__(self, move: Move, arguments: dict[int, Any]) -> Iterator[tuple[int, Arrival]]:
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

    def __call__(self, move: Move, arguments: dict[int, Any]) -> Iterator[tuple[int, Arrival]]:
        for copy, argument in arguments.items():
            self._busy[self._pipes[copy]] = copy
            with suppress(OSError):  # a dead copy shows when its answer is read
                self._pipes[copy].send((move, argument))
        fault = None
        while self._busy:
            for pipe in wait(list(self._busy)):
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
                answer = _sendable(error)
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


def _sendable(error: Exception) -> Exception:
    where = "In a copy of the environment:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:  # an exception's own class may refuse that in any way
        error = RuntimeError(repr(error))
    if not isinstance(error, UserError):
        error.add_note(where)
    return error
