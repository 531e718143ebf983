"""The command line's `key=value` arguments as Hydra overrides."""

import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from deep_hpmd.config.values import main_field
from deep_hpmd.errors import UserError

SWEEP_DIR = "hydra.sweep.dir"
# These are never numbers, lists or functions.
_TEXT = ("run_dir", "resume", "start", "config", "env.name", "env.id", "data.path", SWEEP_DIR)
_HARMLESS = re.compile(r"\$\{(?:[^${}:]*|\s*(?:now|hydra)\s*:[^${}]*)\}")  # a setting, the time or the job


def to_override(argument: str, sweep: bool) -> Override:
    """Hydra starts from an empty layer, so settings are added with `++`. `resolve` refuses unknown ones."""
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-"):
        raise UserError(f"`{argument}` is not a setting. Write key=value, such as h=3, or ask for --help.")
    if key.startswith("+") and "hydra" not in key:
        raise UserError(f"A setting needs no `+`. Write {argument.lstrip('+')[:200]}.")
    if key == "hydra.run.dir":
        raise UserError("A run writes its own folder, and not Hydra's. Give it as run_dir=FOLDER.")
    key = SWEEP_DIR if sweep and key == "run_dir" else key
    if key in ("hydra/launcher", "hydra/sweeper") and not sweep:
        raise UserError(f"`{argument}` applies only to a sweep. Add -m, even for a single job.")
    if ("hydra" in key and "env_copy" in argument) or (key != "resume" and _calls_resolver(value)):
        raise UserError(
            f"`{key}` could copy an environment variable into the run's files.\n"
            "Read a secret from os.environ in your own code, and let the shell fill in anything else."
        )
    prefix = ""
    if not re.match(r"[+~]*hydra[./]", key):
        head, dot, rest = key.partition(".")
        prefix, key = "++", head.lower() + dot + rest
        if (main := main_field(key)) and not value.startswith("{"):
            key += f".{main}"  # so that `stepsize=constant` and `stepsize.eta=1` do not replace each other
    try:
        override = OverridesParser.create().parse_override(f"{prefix}{key}={_quoted(key, value, sweep)}")
    except (HydraException, RecursionError):
        raise UserError(
            f"Cannot read `{argument[:200]}`. Close its brackets, and quote text as in \"key='text'\"."
        ) from None
    if override.is_sweep_override() and not sweep:
        raise UserError(f"`{argument}` has several values. Add -m to sweep them, or write a list as [a,b].")
    return override


def sweep_jobs(overrides: list[Override]) -> Iterator[dict[str, Any]]:
    """The settings of each job of a grid. Nothing if they depend on interpolation."""
    own = [override for override in overrides if not override.key_or_group.startswith("hydra")]
    if not any("${" in str(o.input_line) for o in own):
        for values in itertools.product(*map(_choices, own)):
            yield {o.key_or_group: _unquoted(value) for o, value in zip(own, values, strict=True)}


def _calls_resolver(value: str) -> bool:
    """Any but `now` and `hydra`, as `oc.decode` or a name that is itself interpolated leads to `oc.env`."""
    while (inner := _HARMLESS.sub("_", value)) != value:
        value = inner
    return bool(re.search(r"\$\{[^}]*:", value))


def _choices(override: Override) -> Iterable[Any]:
    value: Any = override.value()
    if override.is_interval_sweep():  # one point stands for it, which is whole only if all its draws are
        inside = value.start + (value.end - value.start) / math.pi
        return [round(inside) if isinstance(value.start, int) else inside]
    return override.sweep_iterator() if override.is_sweep_override() else [value]


def _quoted(key: str, value: str, sweep: bool) -> str:
    """Quote paths and other text that Hydra's grammar would refuse or take apart."""
    files = key == "data.path" and value.startswith("[") and value.endswith("]")
    if files or value == "null" or value.startswith(("'", '"', "choice(")):
        return value
    if key not in _TEXT and (re.search(r"[\[{(]", value) or (value.isascii() and "=" not in value)):
        return value
    if key == "resume":  # the printed resume command must work for any folder
        value = value.replace("${", r"\${")
    pieces = value.split(",") if sweep and key != SWEEP_DIR else [value]
    if key in _TEXT:  # a shell leaves the ~ of `hydra.sweep.dir=~/x` alone
        pieces = [os.path.expanduser(piece) for piece in pieces]
    return ",".join(QuotedString(piece, Quote.single).with_quotes() for piece in pieces)


def _unquoted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unquoted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    return value.text if isinstance(value, QuotedString) else value
