"""Writes that survive a power cut."""

import os
import sys
from contextlib import suppress


def make_durable(descriptor: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's cache, from where it is written in any order."""
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # a network drive has no such cache to flush
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
