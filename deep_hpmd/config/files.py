"""YAML files as people save them: read as plain data, within limits, running no code.

A file may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any line ending. A legacy
code page such as Latin-1 is accepted in comments and refused elsewhere, since its letters are ambiguous.
`${...}` stays text. Python tags and repeated keys are refused, and so is a file of over 1 MB, 20 levels of
nesting, or 100,000 values with its aliases written out.
"""

import itertools
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from omegaconf._utils import get_omega_conf_dumper, get_yaml_loader

from deep_hpmd.errors import MAX_CONFIG_DEPTH, UserError

MAX_CONFIG_BYTES = 1_000_000
MAX_CONFIG_VALUES = 100_000  # with every alias written out
TOO_DEEP = f"Settings are nested more than {MAX_CONFIG_DEPTH} levels deep. Flatten them."
TOO_MANY = f"With its aliases it holds more than {MAX_CONFIG_VALUES:,} values. Use fewer."
NO_BREAK = re.compile(r"^ *(-|[\w.]+:)?\xa0", re.MULTILINE)


# OmegaConf's YAML, in which 1e5 is a number and a repeated key is an error. `OmegaConf.load` itself would
# refuse text such as `${`, which the manual promises stays text.
_LOADER = get_yaml_loader()
_LOADER.add_constructor(  # 010 is ten, as on the command line
    "tag:yaml.org,2002:int",
    lambda loader, x: int(x.value) if x.value.isdigit() else loader.construct_yaml_int(x),
)


def read_text(path: Path) -> str:
    """The file's text. Bytes of a legacy code page become U+FFFD, which is harmless in a comment."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise UserError(f"It cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > MAX_CONFIG_BYTES:
        raise UserError(f"It is larger than {MAX_CONFIG_BYTES:,} bytes. Give a YAML file of settings.")
    # JSON and YAML mark UTF-8, -16 and -32 alike: by a byte-order mark, or by where the zero bytes fall.
    return data.decode(json.detect_encoding(data), errors="replace").lstrip("\ufeff")


def parse_yaml(text: str) -> dict[Any, Any]:
    try:
        _count(text)
        loader = _LOADER(text)
        if (node := loader.get_single_node()) is None:
            return {}
        _check(node, 0, itertools.count())
        settings = loader.construct_document(node)
    except RecursionError:
        raise UserError(TOO_DEEP) from None
    except UserError:
        raise
    except yaml.MarkedYAMLError as error:
        if found := NO_BREAK.search(text):  # it looks like a space, and YAML stumbles only lines later
            line = text.count("\n", 0, found.start()) + 1
            raise UserError(f"Line {line} has a no-break space. Type a plain one there.") from None
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise UserError(f"Line {line} is not valid YAML: {error.problem}. Correct it.") from None
    except (yaml.YAMLError, ValueError, LookupError) as error:
        raise UserError(f"It is not YAML text ({str(error).splitlines()[0]}). Save it as UTF-8.") from None
    if not isinstance(settings, dict):
        raise UserError("It holds no settings. Write one `key: value` on each line, with a space after `:`.")
    return settings


def dump_yaml(settings: dict[str, Any]) -> str:
    """YAML that ends with the marker `...`, so that a truncated copy can be told from a whole one."""
    return yaml.dump(
        settings, Dumper=get_omega_conf_dumper(), sort_keys=False, allow_unicode=True, explicit_end=True
    )


def _count(text: str) -> None:
    """The parser in C refuses too many values at once, where the one in Python would take many seconds."""
    depth = values = 0
    with suppress(yaml.YAMLError):  # the other parser says more about it
        for event in yaml.parse(text, yaml.CBaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            values += isinstance(event, yaml.NodeEvent)
            if values > MAX_CONFIG_VALUES or depth > MAX_CONFIG_DEPTH + 1:
                raise UserError(TOO_MANY if values > MAX_CONFIG_VALUES else TOO_DEEP)


def _check(node: yaml.Node, depth: int, values: Iterator[int]) -> None:
    """The manual's limits, with aliases written out, before any of the document is built."""
    if depth > MAX_CONFIG_DEPTH:
        raise UserError(TOO_DEEP)
    if next(values) > MAX_CONFIG_VALUES:
        raise UserError(TOO_MANY)
    if not isinstance(node, yaml.ScalarNode):
        for child in itertools.chain(*node.value) if isinstance(node, yaml.MappingNode) else node.value:
            _check(child, depth + 1, values)
    elif "\ufffd" in node.value:
        raise UserError(f"Line {node.start_mark.line + 1} is in an unknown encoding. Save it as UTF-8.")


@contextmanager
def opened(path: str | PathLike[str]) -> Iterator[str]:
    """Yield the file's text, and put its name on any refusal."""
    try:
        yield read_text(Path(path).expanduser())
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
