"""One run over many processes, on `torch.distributed`. Rank 0 is the run, and the others work for it.

The backend is gloo. Only rank 0 writes to the folder and the screen. The work is shared like this:

- Steps of a Gymnasium simulator: each batch, in the search and its rollouts, is split into at most 128 blocks
  of at least 4 steps. So more than 128 ranks, or more than a quarter of a batch, stand idle.
- The search of `method=deep`: the ranks get the learned model at each iteration, and a part of the pairs
  each.
- Real steps, with `env.copies`: copy c runs beside rank c modulo the ranks. A round of steps is stored when
  all ranks have answered, so a lost rank can cost each copy one step.
- Fitting, a finite MDP's table, your own model or lookahead, and evaluation stay on rank 0. A table is
  sampled faster than it could be sent.

A rank that dies ends the run at the next exchange, and one that hangs after `rank_timeout`. The message names
it. The hung rank ends itself 10 seconds later, and prints where it was. If rank 0 hangs, the others name it
and exit, and the launcher ends it. A rank that gets SIGTERM leaves 10 seconds later, so that rank 0 can save.
"""

import atexit
import faulthandler
import functools
import itertools
import os
import pickle
import secrets
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, NoReturn

import cloudpickle
import torch
from torch import distributed

from deep_hpmd.errors import UserError, one_line, sendable
from deep_hpmd.system import variables_set

RENDEZVOUS, INTERFACE = "DEEP_HPMD_RENDEZVOUS", "GLOO_SOCKET_IFNAME"
JOINING_SECONDS = 600.0
LINGERING_SECONDS = 10.0  # that a rank stays after a signal, or after its time is up, for rank 0 to save

Worker = Callable[[Any], Any]  # from a request to its answer


class Ranks:
    """This process's place among those of a run."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size, self.timeout = rank, size, JOINING_SECONDS
        self._names, self._in_step = itertools.count(), True

    def create_workers(self, make: Callable[[], Worker]) -> int:
        """Have each other rank make a worker, and give the name that they have. `close_workers` ends it."""
        name = next(self._names)
        self._exchange("make", name, lambda _: None, [make] * self.size)
        return name

    def share(self, name: int, own: Worker, requests: Sequence[Any]) -> list[Any]:
        """The answer of each rank's worker to its request. Rank 0's is `own`."""
        return self._exchange("call", name, own, requests)

    def close_workers(self) -> None:
        """Drop all workers, and close those that can be."""
        if self._in_step:
            self._exchange("close", 0, lambda _: None, [None] * self.size)

    def serve(self) -> NoReturn:
        """Answer rank 0 until its process ends."""
        _exit_after_signals()
        torch.set_num_threads(1)
        workers: dict[int, Any] = {}
        try:
            while message := self._receive(0):
                verb, name, self.timeout, request = pickle.loads(message)
                # No Python is needed for this, so it ends even native code that hangs, and shows where.
                faulthandler.dump_traceback_later(self.timeout + LINGERING_SECONDS, exit=True)
                answer = _dumps(_answer(workers, verb, name, request))
                faulthandler.cancel_dump_traceback_later()
                self._send(0, answer)
        except UserError as error:
            sys.exit(f"error: {error}")
        sys.exit(0)

    def leave(self) -> None:
        for rank in range(1, self.size) if self._in_step else ():
            with suppress(UserError):
                self._send(rank, b"")

    def _exchange(self, verb: str, name: int, own: Worker, requests: Sequence[Any]) -> list[Any]:
        if not self._in_step:
            raise UserError("The ranks were cut off inside an exchange. Launch them again, with resume=RUN.")
        try:
            messages = [_dumps((verb, name, self.timeout, _dumps(request))) for request in requests[1:]]
        except (TypeError, pickle.PicklingError) as error:
            raise UserError(
                f"The task cannot be sent to another rank ({one_line(error)}).\n"
                "Give an id or a function that makes it, and get_state() and set_state() with plain values."
            ) from error
        self._in_step = self.size == 1  # an interrupt in here leaves answers unread
        for rank, message in enumerate(messages, 1):
            self._send(rank, message)
        try:
            answers = [own(requests[0])]
        except Exception as error:  # the others' answers have to be read first
            answers = [error]
        answers += [pickle.loads(self._receive(rank)) for rank in range(1, self.size)]
        self._in_step = True
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return answers

    def _send(self, rank: int, message: bytes) -> None:
        self._move(distributed.send_object_list, rank, message)

    def _receive(self, rank: int) -> bytes:
        return self._move(distributed.recv_object_list, rank)

    def _move(self, operation: Callable[..., Any], rank: int, message: bytes = b"") -> bytes:
        """With one rank at a time, as a collective call could not name the rank that is lost.

        Messages are pickled beforehand, since torch's pickling takes no function that lacks a name.
        """
        started, messages = time.monotonic(), [message]
        assert distributed.group.WORLD is not None
        distributed.group.WORLD.set_timeout(timedelta(seconds=self.timeout))
        try:
            operation(messages, rank)
        except RuntimeError:
            if time.monotonic() - started < 0.99 * self.timeout:
                raise UserError(f"Rank {rank} died, or left the run. Go on with resume=RUN.") from None
            raise UserError(
                f"Rank {rank} has not answered for {self.timeout:g} s. Go on with resume=RUN, and if it was "
                "only slow, raise rank_timeout."
            ) from None
        return messages[0]


@functools.cache
def join() -> Ranks:
    """The ranks that this process was launched with. On any but rank 0 it does not return."""
    found = os.environ
    rank = int(found.get("RANK") or found.get("SLURM_PROCID") or 0)
    size = int(found.get("WORLD_SIZE") or found.get("SLURM_STEP_NUM_TASKS") or 1)
    url = found.get(RENDEZVOUS) or ("env://" if "MASTER_ADDR" in found else "none")
    if size == 1 or url == "none" or distributed.is_initialized():  # the last is the user's own group
        return Ranks(0, 1)
    one_node = found.get("LOCAL_WORLD_SIZE") == str(size) or found.get("SLURM_NNODES") == "1"
    loopback = {INTERFACE: found.get(INTERFACE, "lo")} if one_node and sys.platform == "linux" else {}
    try:
        timeout = timedelta(seconds=JOINING_SECONDS)
        store = next(distributed.rendezvous(url, rank, size, timeout=timeout))[0]
        store = distributed.PrefixStore(_attempt(store, rank, size), store)
        with variables_set(loopback):
            distributed.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timeout)
    except (RuntimeError, ValueError) as error:
        raise UserError(
            f"Rank {rank} of {size} cannot join the others ({one_line(error)}).\n"
            f"Check MASTER_ADDR and MASTER_PORT, or set {RENDEZVOUS}=file://FILE on a shared disk."
        ) from None
    ranks = Ranks(rank, size)
    if rank:
        ranks.serve()
    atexit.register(ranks.leave)
    return ranks


def _attempt(store: distributed.Store, rank: int, size: int) -> str:
    """A new name that all living ranks agree on.

    The store may outlast an attempt, and still hold the keys of its dead ranks. Each node counts restarts for
    itself, so the counts cannot tell attempts apart. Rank 0 answers each rank under a token that is new.
    """
    token, deadline = secrets.token_hex(8), time.monotonic() + JOINING_SECONDS
    if rank:
        store.set(f"asks/{rank}", token)
        name = store.get(f"answer/{token}").decode()
        store.add(f"joined/{name}", 1)
        return name
    answered = set[str]()
    while store.add(f"joined/{token}", 0) < size - 1:
        for asked in {store.get(f"asks/{other}").decode() for other in range(1, size)} - answered:
            store.set(f"answer/{asked}", token)
            answered.add(asked)
        if time.monotonic() > deadline:
            raise RuntimeError("not all have come")
        time.sleep(0.05)
    return token


def _answer(workers: dict[int, Any], verb: str, name: int, message: bytes) -> Any:
    try:
        request = pickle.loads(message)
        if verb == "call":
            return workers[name](request)
        if verb == "make":
            workers[name] = request()
        while verb == "close" and workers:
            getattr(workers.popitem()[1], "close", tuple)()
    except Exception as error:
        return sendable(error, f"rank {distributed.get_rank()}")
    return None


def _dumps(value: Any) -> bytes:
    """By name where that works, which is several times quicker."""
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, AttributeError):
        return cloudpickle.dumps(value)


def _exit_after_signals() -> None:
    """In a thread, because Python runs no handler while the main one waits inside gloo."""
    stopping, ends = (signal.SIGINT, signal.SIGTERM), socket.socketpair()

    def watch() -> None:
        while ends[0].recv(1)[0] not in stopping:
            pass
        time.sleep(LINGERING_SECONDS)
        os._exit(1)

    def restore() -> None:  # a process that the environment forks is stopped as usual, and stops no rank
        signal.set_wakeup_fd(-1)
        for number in stopping:
            signal.signal(number, signal.SIG_DFL)

    if sys.platform != "win32":
        os.register_at_fork(after_in_child=restore)
    ends[1].setblocking(False)
    signal.set_wakeup_fd(ends[1].fileno())
    for number in stopping:
        signal.signal(number, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()
