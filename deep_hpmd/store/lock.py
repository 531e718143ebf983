"""One writer to a folder.

The system frees the lock when its holder dies. On a file system without `flock`, filelock writes the holder's
process and host into the file instead, and cannot tell whether one on another host is alive.

Then a job that Slurm requeues takes over its own lock, and any other is told to delete the file if no run is
alive. Reading takes no lock. Windows cannot replace a file that a reader has open, so a save there waits up
to five seconds for it.
"""

import errno
import os
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from deep_hpmd.errors import UserError


def locked(folder: Path) -> FileLock:
    path, owner = folder / ".lock", folder / ".lock-job"
    job, attempt = os.environ.get("SLURM_JOB_ID", ""), os.environ.get("SLURM_RESTART_COUNT") or "0"
    held_by, _, then = _text(owner).partition(" ")
    if job and held_by == job and then != attempt and _text(path):  # Slurm ends an attempt before the next
        path.unlink(missing_ok=True)
    lock = FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        holder = " on ".join(_text(path).split()[:2])
        raise UserError(
            f"{folder} is in use by a run{f' (process {holder})' * bool(holder)}. Wait for it, or stop it.\n"
            f"If none is alive, its file system keeps stale locks: delete {path}."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOTSUP):
            raise
        raise UserError(
            f"{path} cannot be locked ({error.strerror}).\nUse a folder on a file system that has locks."
        ) from None
    if _text(path):
        owner.write_text(f"{job} {attempt}")
    return lock


def _text(path: Path) -> str:
    with suppress(OSError):  # it is absent, or Windows hides it while it is locked
        return path.read_text(errors="replace")[:200]
    return ""
