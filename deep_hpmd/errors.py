"""The exceptions that users can act on, and the limits past which input is refused.

An action may have 4,096 options in all its choices together, and 4,096 joint actions. In a mixed action,
options times continuous numbers may be 65,536. The default learner tries at most 18 joint actions at a state
and at a node of its search, drawn by the policy, so its Q_h is of the best among those. With a simulator, a
design or another critic, a search tries every action below every action.

One array of an observation may have 8,388,608 numbers, and a category that networks read 2^53 values, or 2^24
beside an image. A linear critic may have 5,000 features.

A table, a search tree, a batch of pairs and a network's layers may have 200 million numbers each. Replay may
come to 16 GiB, which it takes as it fills. What is too large is refused before it is made, with values of the
settings under which it fits.
"""

import errno
import os
import pickle
import shlex
import shutil
import subprocess
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError

MAX_TABLE_ENTRIES = 200_000_000  # numbers in one table, feature matrix or level of a search tree
MAX_OBSERVED = 2**23  # numbers in one array of a space
MAX_JOINT_ACTIONS = 4096
MAX_MIXED = 2**16  # a mixed action's options times its numbers, as each option has a Gaussian of its own
MAX_FEATURES = 5000  # of a linear critic, whose fit is cubic in them
MAX_CONFIG_DEPTH = 20


class UserError(ValueError):
    """The `ValueError` for bad input. Its message is one or two lines: the cause, then the remedy."""


class Interrupted(KeyboardInterrupt):
    """The `KeyboardInterrupt` for a run that Ctrl-C or SIGTERM stopped. Its message says how to resume.

    Attributes:
        folder: The run's folder, a `Path`.
    """

    objects: tuple[str, ...] = ()  # the arguments that were Python objects, which no command can pass again

    def __init__(self, folder: str | os.PathLike[str] | None, signal: int) -> None:
        self.folder, self.signal = None if folder is None else Path(folder), int(signal)
        super().__init__(self.folder, self.signal)

    @property
    def command(self) -> str:
        """The shell command that resumes the run."""
        program = ["deep-hpmd"] if shutil.which("deep-hpmd") else [sys.executable, "-m", "deep_hpmd"]
        join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
        return join([*program, "train", f"resume={self.folder or 'RUN'}"])

    def __str__(self) -> str:
        if self.objects:
            again = "".join(f"{name}={name}, " for name in self.objects).removeprefix("env=")
            return (
                f"Interrupted. Resume from Python, with the same {' and '.join(self.objects)}:\n"
                f"  deep_hpmd.train({again}resume={str(self.folder)!r})"
            )
        return f"Interrupted. Resume with:\n  {self.command}"


def one_line(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def uninstalled(user: str, packages: str) -> UserError:
    """It names the packages themselves, as this one is on no index."""
    return UserError(f"{user} needs a package that is missing. Run: pip install {packages}")


@contextmanager
def needing(user: str, packages: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise uninstalled(user, packages) from error


def sendable(error: Exception, place: str) -> Exception:
    """`error`, fit to be raised in another process. Its traceback goes along as a note."""
    where = f"In {place}:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:  # an exception's own class may refuse that in any way
        error = RuntimeError(repr(error))
    if not isinstance(error, UserError):
        error.add_note(where)
    return error


def check_size(what: str, entries: int, remedy: str) -> None:
    """Refuse an array of `entries` numbers before its memory is taken."""
    if entries > MAX_TABLE_ENTRIES:
        raise UserError(
            f"{what} would hold {entries:,} numbers, above the limit of {MAX_TABLE_ENTRIES:,}. {remedy}"
        )


def damaged(path: Path, place: str = "") -> UserError:
    where = f" at {place}" if place else ""
    return UserError(f"{path} is truncated or damaged{where}. Restore it from a copy, or train again.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the stored file that cannot be read or understood."""
    try:
        yield
    except OSError as error:
        raise UserError(
            f"{path} cannot be read ({error.strerror or error}). Restore it from a copy."
        ) from None
    except (SafetensorError, ValueError, LookupError, TypeError, RecursionError):
        raise damaged(path) from None


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "The disk is full: free some space, then go on with resume=RUN."
        else:
            remedy = "Use a folder that you can write to."
        raise UserError(f"Cannot write to {folder} ({error.strerror}).\n{remedy}") from None
