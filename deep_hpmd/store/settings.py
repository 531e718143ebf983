"""Settings in files: a run's config.yaml, and whatever is given as `config=`. Nothing here imports torch."""

import re
import zlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from deep_hpmd.config.files import dump_yaml, opened, parse_yaml
from deep_hpmd.config.resolve import with_task
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import Layer, as_layer, changed, flatten, merge, nested
from deep_hpmd.errors import UserError
from deep_hpmd.store.reading import FORMAT_VERSION, TASK, read_json
from deep_hpmd.store.upgrade.text import upgraded_settings

_HEADER = (
    f"# The settings of a deep-hpmd run, in format {FORMAT_VERSION}. Pass it as config=FILE to repeat it."
)
_ANY_HEADER = re.compile(r"(?:---\s*)?# The settings of a deep-hpmd run(?:, in format (\d+))?\. Pass ")
_SEAL = "# crc32: "


def user_layer(settings: Mapping[str, Any], repeats: bool = True) -> Layer:
    """The user's `config` file under their other settings, checked. `resume` and `trust` are the caller's.

    Without `repeats`, a run's own config.yaml is left out: it lists every setting, chosen or not.
    """
    given = with_task(flatten({k: x for k, x in settings.items() if k not in ("config", "resume", "trust")}))
    if (path := settings.get("config")) is None:
        return given
    if not isinstance(path, str | PathLike):
        raise UserError(f"`config` cannot be a {type(path).__name__}. Give the path of a YAML file.")
    with opened(path) as text:
        if _ANY_HEADER.match(text):
            filed = _of_a_run(text, Path(path).expanduser()) if repeats else {}
            filed.pop("run_dir", None)  # a repeat gets its own folder
        elif not (filed := flatten(parse_yaml(text))):
            raise UserError("It holds no settings. Add some, or leave `config` out.")
        filed = with_task(filed)
    if "env.name" in given:  # `env=` replaces the file's task, and its id with it
        filed.pop("env.id", None)
    return merge(filed, given)


def to_yaml(config: Config) -> str:
    """Every setting, with the file's checksum as a comment on the second line."""
    return "\n".join([*_sealed([_HEADER, *dump_yaml(nested(as_layer(config))).splitlines()]), ""])


def from_yaml(path: Path, checked: bool = False) -> Config:
    """What `to_yaml` wrote. It lists every setting, so retuning a default never changes a stored run."""
    with opened(path) as text:
        config, lines = changed(Config(), _of_a_run(text, path)), text.splitlines()
        if checked and lines[1].startswith(_SEAL) and _sealed(lines[:1] + lines[2:]) != lines:
            raise UserError(
                "It is damaged or was edited. Restore it, or delete its second line to keep the edit."
            )
    return config


def _of_a_run(text: str, path: Path) -> Layer:
    if not text.rstrip().endswith(("\n...", "\r...")):
        raise UserError("It is truncated: the last line, `...`, is missing. Restore it from a copy.")
    header = _ANY_HEADER.match(text)
    version = int(header[1] or 0) if header else FORMAT_VERSION
    if version > FORMAT_VERSION:
        raise UserError(f"It has format {version}, newer than {FORMAT_VERSION}. Upgrade deep-hpmd.")
    task = read_json(path.with_name(TASK)) if path.with_name(TASK).exists() else {}
    try:
        return flatten(upgraded_settings(parse_yaml(text), version, task))
    except (LookupError, TypeError, AttributeError):
        raise UserError("It lacks settings that a run has. Restore it, or delete its first line.") from None


def _sealed(lines: list[str]) -> list[str]:
    """Line endings do not count."""
    crc = zlib.crc32("\n".join(lines).encode())
    return [lines[0], f"{_SEAL}{crc:08x}", *lines[1:]]
