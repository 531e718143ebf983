"""Letting `act` go before a learner that runs in another thread."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.overrides import TorchFunctionMode

PACED = 0.002  # seconds between a loop's actions, under which waiting for them would starve the learner


class PauseLearner(TorchFunctionMode):
    """A thread inside this mode waits before each tensor operation, while another is `acting`.

    Otherwise the two hand Python's lock back and forth at every operation, which triples an action's time.
    """

    def __init__(self) -> None:
        super().__init__()
        self._free, self._left = threading.Event(), 0.0
        self._free.set()

    def __torch_function__(self, function: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self._free.is_set():
            self._free.wait()
        return function(*args, **kwargs or {})

    @contextmanager
    def acting(self) -> Iterator[None]:
        try:
            if time.perf_counter() - self._left > PACED:
                self._free.clear()
            yield
        finally:
            self._free.set()
            self._left = time.perf_counter()
