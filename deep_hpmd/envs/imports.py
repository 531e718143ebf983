"""Importing a user's module, which is installed or lies in the folder that they work in."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from deep_hpmd.errors import UserError, one_line


def import_module(name: str, folder: str) -> Any:
    importlib.invalidate_caches()
    try:
        with importable(folder):
            return importlib.import_module(name)
    except ImportError as error:
        raise UserError(
            f"Cannot import {name}: {one_line(error)}\n"
            "Install what is missing, or run from the module's folder."
        ) from error


@contextmanager
def importable(folder: str) -> Iterator[None]:
    sys.path.append(folder)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]
