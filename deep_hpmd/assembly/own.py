"""From a name in a config, or an object from Python, to a user's part."""

import inspect
import os
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

from deep_hpmd.config.schema import Config
from deep_hpmd.declare import OBJECT
from deep_hpmd.envs.imports import import_module
from deep_hpmd.errors import UserError, one_line

METHODS = {
    "mirror": ("potential", "gradient", "project"),
    "stepsize": ("eta",),
    "critic": ("fit", "q_values"),
    "lookahead": ("estimate",),
    "model": ("step",),
    "encoder": ("forward", "named_parameters"),
}
POLICY_PARTS = ("mirror", "critic")  # those that a stored policy needs


def key_of(part: str) -> str:
    return "model.encoder" if part == "encoder" else f"{part}.name"


def named(config: Config, part: str) -> str:
    return attrgetter(key_of(part))(config)


def is_own(config: Config, part: str) -> bool:
    name = named(config, part)
    return name == OBJECT or ":" in name


def find(config: Config, part: str, given: Mapping[str, Any]) -> Any:
    """The class or object that was `given` for `part`, or else the class that the config names."""
    name = given.get(part, named(config, part))
    found = _imported(part, name)
    if isinstance(name, str) and not isinstance(found, type):
        raise UserError(f"{part}={name} names no class. Write `module:Class`.")
    # Checked before anything is called, so that a config file cannot call whatever is installed.
    if missing := [method for method in METHODS[part] if not callable(getattr(found, method, None))]:
        label = getattr(found, "__name__", type(found).__name__)
        raise UserError(f"{label} is no {part}. Give it the methods: {', '.join(missing)}.")
    return found


def find_function(config: Config, key: str, given: Mapping[str, Any]) -> Any:
    """The function that was `given` for the setting `key`, or else the one that it names, if any."""
    name = given.get(key, getattr(config, key))
    found = _imported(key, name)
    if name is not None and not callable(found):
        raise UserError(f"{key}={name} names no function. Write `module:name`.")
    return found


def _imported(key: str, name: Any) -> Any:
    """What `module:name` stands for, or None. An object stands for itself."""
    if not isinstance(name, str):
        return name
    home, _, attribute = name.rpartition(":")
    if not home:
        raise UserError(f"This run's {key} is your own code, which is not stored. Pass it as {key}=.")
    return getattr(import_module(home, os.getcwd()), attribute, None)


def make(found: Any, part: str, kwargs: Mapping[str, Any], **offered: Any) -> Any:
    """An object as it is. A class gets `kwargs`, and those of `offered` that it has parameters for."""
    if not isinstance(found, type):
        return found
    signature = inspect.signature(found)
    arguments = {name: value for name, value in offered.items() if name in signature.parameters} | {**kwargs}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise UserError(f"Cannot make {found.__name__}: {one_line(error)}. Correct {part}.kwargs.") from None
    return found(**arguments)
