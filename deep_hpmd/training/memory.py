"""Keeping glibc's heap quick and small. Neither call changes what any other code computes or may allocate."""

import ctypes
import functools
import sys
from contextlib import suppress

import torch


@functools.cache
def reuse_memory() -> None:
    """glibc keeps freed blocks for reuse only up to the largest that it has seen, which may be 32 MiB.

    It hands others back, and the system then clears their pages at every use: a quarter of a search's time.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def release_memory() -> None:
    """glibc keeps the holes that large tensors leave in its heap: on images, a megabyte an iteration."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
