"""One layer of settings: from the forms that people write to the schema's shape, types and limits."""

import difflib
import math
import operator
import os
import re
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import Field, fields, is_dataclass
from typing import Any, get_args, get_origin

import numpy as np

from deep_hpmd.config.files import TOO_DEEP
from deep_hpmd.config.schema import AUTO, OBJECT, Config
from deep_hpmd.errors import MAX_CONFIG_DEPTH, UserError

Tree = dict[str, Any]

_OWN = rf"{OBJECT}|\w+(\.\w+)*:\w+"
_MISSING = "???"  # Hydra's mark for a value that is not given
_KINDS = {int: "a whole number", float: "a finite number", bool: "true or false", str: "text"}
_KINDS |= {dict: "a mapping of names to values", list: "a list"}
_LIMITS = {
    "least": (operator.ge, "at least"),
    "above": (operator.gt, "above"),
    "most": (operator.le, "at most"),
    "below": (operator.lt, "below"),
}


def declared(section: Any = Config, prefix: str = "") -> Iterator[tuple[str, Field]]:
    """Every setting and section of the schema, under its dotted key."""
    for field in fields(section):
        yield prefix + field.name, field
        if is_dataclass(field.type):
            yield from declared(field.type, f"{prefix}{field.name}.")


FIELDS = dict(declared())


def main_field(section: str) -> str | None:
    """The setting that a plain value for the whole section stands for."""
    return next((name for name in ("name", "path") if f"{section}.{name}" in FIELDS), None)


def merge(*layers: Tree) -> Tree:
    """Later layers win. Mappings merge key by key; a list is replaced whole."""
    merged: Tree = {}
    for layer in layers:
        for key, value in layer.items():
            nested = isinstance(value, dict) and isinstance(merged.get(key), dict)
            merged[key] = merge(merged[key], value) if nested else value
    return merged


def expand(layer: Mapping[Any, Any], prefix: str = "") -> Tree:
    """Checked values in nested dicts: dotted keys are unfolded, and a section's string is its `name`."""
    tree: Tree = {}
    seen = set()
    for written, value in layer.items():
        name, *below = str(written).strip().lstrip("+").split(".")
        name = name.lower()
        key = prefix + name
        if (name, *below) in seen:
            raise UserError(f"`{prefix}{written}` is given twice. Keep one.")
        seen.add((name, *below))
        if key not in FIELDS:
            raise _unknown(".".join([key, *below]))
        for part in reversed(below):
            value = {part: value}
        if not is_dataclass(FIELDS[key].type):
            tree = merge(tree, {name: _checked(key, _plain(key, value))})
        elif isinstance(value, Mapping):
            tree = merge(tree, {name: expand(value, f"{key}.")})
        elif value is not None:
            if not (main := main_field(key)):
                example = next(other for other in FIELDS if other.startswith(f"{key}."))
                raise UserError(f"`{key}` is a group of settings. Set one of them, such as `{example}`.")
            tree = merge(tree, {name: expand({main: value}, f"{key}.")})
    return tree


def given_keys(tree: Tree, prefix: str = "") -> Iterator[str]:
    """The dotted keys of the settings in an expanded layer."""
    for name, value in tree.items():
        key = prefix + name
        yield from given_keys(value, f"{key}.") if is_dataclass(FIELDS[key].type) else [key]


def assign(config: Config, key: str, value: Any) -> None:
    """Set a setting by its dotted key."""
    section, _, name = key.rpartition(".")
    setattr(getattr(config, section) if section else config, name, value)


def written(key: str, value: Any) -> Any:
    """A setting's value as a user would write it."""
    if isinstance(value, dict) and (not key or is_dataclass(FIELDS[key].type)):
        return {name: written(f"{key}.{name}".lstrip("."), item) for name, item in value.items()}
    return "auto" if FIELDS[key].metadata.get("auto") and value == AUTO else value


def instantiate(tree: Tree) -> Config:
    """The schema's dataclasses from checked values, with their defaults where `tree` is silent."""

    def filled(section: Any, values: Tree) -> Any:
        kinds = {field.name: field.type for field in fields(section)}
        given = {
            name: filled(kinds[name], value) if is_dataclass(kinds[name]) else deepcopy(value)
            for name, value in values.items()
            if value != _MISSING
        }
        return section(**given)

    return filled(Config, tree)


def _unknown(key: str) -> UserError:
    misplaced = [known for known in FIELDS if known.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = difflib.get_close_matches(key, FIELDS, n=1, cutoff=0.8) or misplaced
    nearest = nearest or difflib.get_close_matches(key, FIELDS, n=1, cutoff=0.5)
    hint = f"Did you mean `{nearest[0]}`? " if nearest else ""
    return UserError(f"There is no setting `{key}`. {hint}`deep-hpmd train --help` lists them all.")


def _plain(key: str, value: Any, depth: int = 0) -> Any:
    """`value` as data that YAML can hold."""
    if depth + key.count(".") >= MAX_CONFIG_DEPTH:
        raise UserError(TOO_DEEP)
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and key.startswith("data.")):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, Mapping):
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
    declaration, allowed = FIELDS[key].type, FIELDS[key].metadata
    optional = type(None) in get_args(declaration)
    kind: Any = get_args(declaration)[0] if optional else declaration
    kind = get_origin(kind) or kind
    if optional and (given is None or str(given).lower() in ("null", "none")):
        return None

    if allowed.get("auto") and str(given).strip().lower() == "auto":
        return AUTO

    def refuse(expected: str) -> UserError:
        expected += ", or auto" * ("auto" in allowed)
        return UserError(f"`{key}` cannot be {reprlib.repr(given)}. It must be {expected}.")

    value = _converted(given, kind)
    if allowed.get("single") and not isinstance(value, list):
        value = [value]
    if allowed.get("function") and not re.fullmatch(_OWN, str(value)):
        raise refuse("a function, or its `module:name`")
    if allowed.get("own") and re.fullmatch(_OWN, str(value)):
        return value
    if choices := allowed.get("choices"):
        value = str(value).strip().lower()
        if value not in choices:
            raise refuse(f"one of {', '.join(choices)}" + ", or your own `module:Class`" * ("own" in allowed))
    if type(value) is not kind or (kind is float and not math.isfinite(value)):
        raise refuse(_KINDS[kind])
    limits = [(holds, words, allowed[name]) for name, (holds, words) in _LIMITS.items() if name in allowed]
    if not all(holds(value, limit) for holds, _, limit in limits):
        raise refuse(" and ".join(f"{words} {limit}" for _, words, limit in limits))
    return value


def _converted(value: Any, kind: type) -> Any:
    """`value` as a `kind` if that loses nothing, else as it came."""
    if kind is bool:
        return {"true": True, "1": True, "false": False, "0": False}.get(str(value).lower(), value)
    if value is None and kind in (dict, list):
        return kind()
    if kind in (int, float, str) and type(value) in (int, float, str):
        with suppress(ValueError, OverflowError):
            if kind is int and not str(value).isdigit():
                return int(float(value)) if float(value).is_integer() else value
            return kind(value)
    return value
