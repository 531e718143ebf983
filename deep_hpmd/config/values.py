"""Settings as people write them, as a flat layer of checked values, and as a `Config`."""

import difflib
import os
import re
import reprlib
from collections import defaultdict
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import fields, is_dataclass, replace
from functools import cache, reduce
from operator import attrgetter
from typing import Annotated, Any, get_args

import numpy as np
import pydantic

from deep_hpmd.config.files import TOO_DEEP
from deep_hpmd.config.schema import Config
from deep_hpmd.declare import AUTO, OBJECT
from deep_hpmd.errors import MAX_CONFIG_DEPTH, UserError

Layer = dict[str, Any]  # checked values under dotted keys, with `auto` as that word

_OWN = rf"{OBJECT}|\w+(\.\w+)*:\w+"
_LIMITS = ("ge", "gt", "le", "lt")
_PLAINER = {
    "a valid integer": "a whole number",
    "a valid number": "a finite number",
    "a valid boolean": "true or false",
}
_RULES = pydantic.ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)

SECTIONS: dict[str, Any] = {x.name: x for x in fields(Config) if is_dataclass(x.type)}
FIELDS: dict[str, Any] = {x.name: x for x in fields(Config) if x.name not in SECTIONS} | {
    f"{name}.{x.name}": x
    for name, section in SECTIONS.items()
    for x in sorted(fields(section.type), key=lambda x: (x.name != "name", not x.metadata))
}
PUBLIC = [key for key, declared in FIELDS.items() if declared.metadata]


def main_field(section: str) -> str | None:
    """The setting that a plain value for the whole section stands for."""
    return next((name for name in ("name", "path") if f"{section}.{name}" in FIELDS), None)


def merge(*layers: Layer) -> Layer:
    """Later layers win. Mappings merge key by key; a list is replaced whole."""
    merged: Layer = {}
    for layer in layers:
        for key, value in layer.items():
            nested = isinstance(value, dict) and isinstance(merged.get(key), dict)
            merged[key] = merge(merged[key], value) if nested else value
    return merged


def flatten(settings: Mapping[Any, Any], prefix: str = "") -> Layer:
    """From nested mappings or dotted keys, where a section's plain value is its `name`."""
    layer: Layer = {}
    seen = set()
    for written, value in settings.items():
        parts = f"{prefix}{written}".strip().split(".")
        size = 2 if parts[0].lower() in SECTIONS else 1
        key, below = ".".join(parts[:size]).lower(), parts[size:]
        if (key, *below) in seen:
            raise UserError(f"`{prefix}{written}` is given twice. Keep one.")
        seen.add((key, *below))
        if key in FIELDS:
            value = reduce(lambda inner, name: {name: inner}, reversed(below), value)
            layer = merge(layer, {key: _checked(key, _plain(key, value))})
        elif key not in SECTIONS:
            raise _unknown(".".join([key, *below]))
        elif value is not None:
            if not (isinstance(value, Mapping) or main_field(key)):
                example = next(other for other in FIELDS if other.startswith(f"{key}."))
                raise UserError(f"`{key}` is a group of settings. Set one of them, such as `{example}`.")
            value = value if isinstance(value, Mapping) else {main_field(key): value}
            layer = merge(layer, flatten(value, f"{key}."))
    return layer


def changed(config: Config, layer: Layer) -> Config:
    """A copy of `config` with the values of `layer`."""
    groups: dict[str, Layer] = defaultdict(dict)
    for key, value in layer.items():
        section, _, name = key.rpartition(".")
        groups[section][name] = (
            AUTO if "auto" in FIELDS[key].metadata and value == "auto" else deepcopy(value)
        )
    sections = {name: replace(getattr(config, name), **values) for name, values in groups.items() if name}
    return replace(config, **groups[""], **sections)


def as_layer(config: Config) -> Layer:
    layer = {key: attrgetter(key)(config) for key in FIELDS}
    return layer | {key: "auto" for key, x in layer.items() if "auto" in FIELDS[key].metadata and x == AUTO}


def nested(layer: Layer) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in layer.items():
        section, _, name = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[name] = value
    return tree


def _unknown(key: str) -> UserError:
    misplaced = [known for known in PUBLIC if known.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = difflib.get_close_matches(key, [*PUBLIC, *SECTIONS], n=1, cutoff=0.8) or misplaced
    nearest = nearest or difflib.get_close_matches(key, [*PUBLIC, *SECTIONS], n=1, cutoff=0.5)
    hint = f"Did you mean `{nearest[0]}`? " if nearest else ""
    return UserError(f"There is no setting `{key}`. {hint}`deep-hpmd train --help` lists them all.")


def _plain(key: str, value: Any, depth: int = 0) -> Any:
    """`value` as data that YAML can hold."""
    if depth + key.count(".") >= MAX_CONFIG_DEPTH:
        raise UserError(TOO_DEEP)
    if isinstance(value, np.generic) or (
        isinstance(value, np.ndarray) and key.startswith(("data.", "limits", "rate_limit"))
    ):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, Mapping):
        value = {str(k): x for k, x in value.items()} if key in ("limits", "setpoints") else value
        if odd := [k for k in value if isinstance(k, tuple) or not (depth or isinstance(k, str))]:
            raise UserError(f"`{key}` has the key {reprlib.repr(odd[0])}. Give it a name.")
        return {_plain(key, k, depth): _plain(key, v, depth + 1) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(key, item, depth + 1) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    remedy = "Pass a function that makes the environment" if key.startswith("env.") else "Give a plain value"
    raise UserError(f"`{key}` holds a {type(value).__name__}, which config.yaml cannot store. {remedy}.")


def _checked(key: str, given: Any) -> Any:
    """`given` as the type that `key` declares, within its choices and limits."""
    allowed, word = FIELDS[key].metadata, str(given).strip().lower()

    def refuse(expected: str) -> UserError:
        expected += ", or your own `module:Class`" * ("own" in allowed) + ", or auto" * ("auto" in allowed)
        return UserError(f"`{key}` cannot be {reprlib.repr(given)}. It must be {expected}.")

    if "auto" in allowed and word == "auto":
        return word
    if allowed.keys() & {"own", "function"} and re.fullmatch(_OWN, str(given)):
        return given
    if "function" in allowed and given is not None:
        raise refuse("a function, or its `module:name`")
    if "choices" in allowed:
        if word not in allowed["choices"]:
            raise refuse(f"one of {', '.join(allowed['choices'])}")
        return word
    if given is None and callable(empty := FIELDS[key].default_factory):
        return empty()
    kinds = {FIELDS[key].type, *get_args(FIELDS[key].type)}
    if isinstance(given, bool) and kinds & {int, float}:
        raise refuse("a whole number" if int in kinds else "a finite number")
    value = [given] if "single" in allowed and type(given) is not list else given
    if int in kinds and re.fullmatch(r"\d+(\.\d*)?e\+?\d+", word):  # pydantic reads no exponent in such text
        value = float(word)
    try:
        return _adapter(key).validate_python(value)
    except pydantic.ValidationError as error:
        expected = error.errors()[0]["msg"].removeprefix("Input should be ").partition(",")[0]
        raise refuse(_PLAINER.get(expected, expected)) from None


@cache
def _adapter(key: str) -> pydantic.TypeAdapter:
    limits = {name: x for name, x in FIELDS[key].metadata.items() if name in _LIMITS}
    limited: Any = Annotated[FIELDS[key].type, pydantic.Field(**limits)]
    return pydantic.TypeAdapter(limited, config=_RULES)
