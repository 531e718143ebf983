"""The files that wrappers such as Stable-Baselines3's `Monitor` write. Only the first instance may.

Only it has `RecordVideo` too. While a further instance is made, for `model=simulator`, `env.copies` or
`evaluation.copies`, the file is moved aside, so what that instance writes is discarded. This can leave a
hidden `.NAME.lock` beside the file. Windows cannot move an open file, so there each instance needs a file
name of its own. With `env.copies` the first instance only evaluates: put `os.getpid()` in the name to log
each copy.
"""

import gc
import io
import os
import sys
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from filelock import FileLock
from gymnasium import Env

from deep_hpmd.envs.layers import layers

DEPTH = 3  # references followed from a wrapper's attribute to a file


def files_in(value: Any, depth: int = DEPTH) -> list[str]:
    """The paths that `value` holds open for writing."""
    if isinstance(value, io.IOBase):
        name = getattr(value, "name", None)
        written = not value.closed and value.writable() and isinstance(name, str | os.PathLike)
        return [os.path.realpath(str(name))] if written else []
    if not depth or isinstance(value, Env | type | ModuleType):
        return []
    # A csv writer shows its file to the collector alone.
    held = vars(value).values() if getattr(value, "__dict__", None) else gc.get_referents(value)
    return [path for item in held for path in files_in(item, depth - 1)]


def recorded(env: Env) -> set[str]:
    """The regular files that the wrappers of `env` are writing."""
    values = (value for layer in layers(env)[:-1] for value in vars(layer).values())
    return {path for value in values for path in files_in(value) if os.path.isfile(path)}


@contextmanager
def set_aside(paths: Collection[str]) -> Iterator[None]:
    """Inside, `paths` are free. Afterwards the files are back, and what was opened there has no name.

    A wrapper empties its file as it is made, inside the user's function, so there is no other place to act.
    Windows cannot rename an open file.
    """
    with ExitStack() as stack:
        for path in map(Path, sorted(paths) if sys.platform != "win32" else ()):
            aside = path.with_name(f".{path.name}.aside")
            with suppress(FileNotFoundError, PermissionError):
                stack.enter_context(FileLock(path.with_name(f".{path.name}.lock")))  # copies start together
                path.replace(aside)
                stack.callback(aside.replace, path)
        yield
