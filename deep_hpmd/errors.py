"""The exceptions that users can act on, and the limits past which input is refused."""

import os
import shlex
import shutil
import sys
from pathlib import Path

MAX_TABLE_ENTRIES = 200_000_000  # numbers in one table, feature matrix or level of a search tree
MAX_JOINT_ACTIONS = 4096
MAX_FEATURES = 5000  # of a linear critic, whose fit is cubic in them
MAX_CONFIG_DEPTH = 20


class UserError(ValueError):
    """Bad input. The message is one or two lines: the cause, then the remedy."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run in `folder`."""

    def __init__(self, folder: str | os.PathLike[str] | None, signal: int) -> None:
        self.folder, self.signal = None if folder is None else Path(folder), int(signal)
        super().__init__(self.folder, self.signal)

    @property
    def command(self) -> str:
        """The shell command that resumes the run."""
        program = ["deep-hpmd"] if shutil.which("deep-hpmd") else [sys.executable, "-m", "deep_hpmd"]
        return shlex.join([*program, "train", f"resume={self.folder or 'RUN'}"])

    def __str__(self) -> str:
        return f"Interrupted. Resume with:\n  {self.command}"


def one_line(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def check_size(what: str, entries: int, remedy: str) -> None:
    """Refuse an array of `entries` numbers before its memory is taken."""
    if entries > MAX_TABLE_ENTRIES:
        raise UserError(
            f"{what} would hold {entries:,} numbers, above the limit of {MAX_TABLE_ENTRIES:,}. {remedy}"
        )
