"""The files that wrappers such as Stable-Baselines3's `Monitor` write. Only the first instance may."""

import builtins
import gc
import io
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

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
def sparing(paths: Collection[str]) -> Iterator[None]:
    """Inside, whatever opens one of `paths` to write gets the null device.

    A wrapper empties its file as it is made, inside the user's function, so there is no other place to act.
    """
    plain = io.open

    def redirected(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
        if isinstance(file, str | os.PathLike) and set(mode) & set("wax") and os.path.realpath(file) in paths:
            file, mode = os.devnull, mode.replace("x", "w")
        return plain(file, mode, *arguments, **options)

    before = [(home, home.open) for home in (builtins, io) if paths]  # pathlib calls the second
    try:
        for home, _ in before:
            vars(home)["open"] = redirected
        yield
    finally:
        for home, function in before:
            vars(home)["open"] = function
