"""YAML files as people save them: read as plain data, within limits, running no code."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from deep_hpmd.errors import MAX_CONFIG_DEPTH, UserError

MAX_CONFIG_BYTES = 1_000_000
MAX_CONFIG_VALUES = 100_000  # with every alias written out
TOO_DEEP = f"Settings are nested more than {MAX_CONFIG_DEPTH} levels deep. Flatten them."
NO_BREAK = re.compile(r"^ *(-|[\w.]+:)?\xa0", re.MULTILINE)


class _Loader(yaml.SafeLoader):
    """Reads as the command line does: 1e5 is a number, 010 is ten, and 2024-01-01 is text."""

    def construct_decimal(self, node: yaml.ScalarNode) -> int:
        return int(node.value) if node.value.isdigit() else self.construct_yaml_int(node)


class _Dumper(yaml.SafeDumper):
    """Quotes any text that `_Loader` would take for a number."""


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
for _dialect in (_Loader, _Dumper):
    _dialect.add_implicit_resolver(
        "tag:yaml.org,2002:float", re.compile(r"[-+]?[0-9]+\.?[0-9]*[eE][-+]?[0-9]+$"), list("-+0123456789")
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
        loader = _Loader(text)
        node = loader.get_single_node()
        if node is None:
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
    return yaml.dump(settings, Dumper=_Dumper, sort_keys=False, allow_unicode=True, explicit_end=True)


def _check(node: yaml.Node, depth: int, values: Iterator[int]) -> None:
    """Walk the document as if its aliases were written out, before any of it is built."""
    if depth > MAX_CONFIG_DEPTH:
        raise UserError(TOO_DEEP)
    if next(values) > MAX_CONFIG_VALUES:
        raise UserError(f"With its aliases it holds more than {MAX_CONFIG_VALUES:,} values. Use fewer.")
    if isinstance(node, yaml.ScalarNode):
        if "\ufffd" in node.value:
            raise UserError(f"Line {node.start_mark.line + 1} is in an unknown encoding. Save it as UTF-8.")
        return
    is_mapping = isinstance(node, yaml.MappingNode)
    for child in itertools.chain(*node.value) if is_mapping else node.value:
        _check(child, depth + 1, values)
    seen = set()
    for key, _ in node.value if is_mapping else ():
        if isinstance(key, yaml.ScalarNode):
            if key.value in seen:
                raise UserError(f"Line {key.start_mark.line + 1} repeats the key `{key.value}`. Keep one.")
            seen.add(key.value)
