"""What makes an environment, on its way to a process that is not a fork, as on macOS and Windows."""

import os
import pickle
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import gymnasium

from deep_hpmd.envs.imports import importable
from deep_hpmd.errors import UserError, one_line


@dataclass
class Portable:
    """Such a process has none of the user's registrations, so they travel with the function."""

    make_env: Callable[[], gymnasium.Env]

    def __call__(self) -> gymnasium.Env:
        return self.make_env()

    def __reduce__(self) -> tuple[Any, ...]:
        specs = {}
        for name, spec in gymnasium.registry.items():
            with suppress(Exception):  # an id that the run does not use must not stop it
                specs[name] = cloudpickle.dumps(spec)
        try:
            return partial, (_make, cloudpickle.dumps(self.make_env), specs, os.getcwd())
        except (TypeError, pickle.PicklingError) as error:
            raise UserError(
                f"The environment cannot be sent to another process ({one_line(error)}).\n"
                "For env.copies, pass a function that makes a new one."
            ) from error


def _make(function: bytes, specs: dict[str, bytes], folder: str) -> gymnasium.Env:
    with importable(folder), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Overriding environment")  # a module may register it again
        for name, spec in specs.items():
            if name not in gymnasium.registry:
                with suppress(Exception):
                    gymnasium.registry[name] = pickle.loads(spec)
        return pickle.loads(function)()
