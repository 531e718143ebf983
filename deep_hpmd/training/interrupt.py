"""Ctrl-C and SIGTERM wait for the end of the iteration, where the run can be saved."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from deep_hpmd.errors import Interrupted

GRACE_SECONDS = 5.0


@dataclass
class Signals:
    received: int | None = None


@contextmanager
def deferred_signals(folder: str | os.PathLike[str] | None = None) -> Iterator[Signals]:
    """Only note the first signal. Raise `Interrupted` on a later Ctrl-C, or `GRACE_SECONDS` after it."""
    signals = Signals()

    def handle(number: int, _frame: object) -> None:
        if signals.received is None:
            signals.received = number
            timer = threading.Timer(GRACE_SECONDS, _signal_main_thread, [signal.SIGINT])
            timer.start()
            cleanup.callback(timer.join)
            cleanup.callback(timer.cancel)
        elif number == signal.SIGINT:  # SIGTERM often comes twice: to the whole job, and from a parent
            raise Interrupted(folder, signals.received)

    with handling_signals(handle), ExitStack() as cleanup:
        yield signals


@contextmanager
def handling_signals(handle: Callable[[int, object], None]) -> Iterator[None]:
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():  # only that thread may set handlers
            for number in (signal.SIGINT, signal.SIGTERM):
                restore.callback(signal.signal, number, signal.signal(number, handle) or signal.SIG_DFL)
        yield


def _signal_main_thread(number: signal.Signals) -> None:
    if sys.platform == "win32":
        _thread.interrupt_main(number)
    else:  # a real signal also wakes an environment that is blocked in a system call
        signal.pthread_kill(threading.main_thread().ident or 0, number)
