"""The text files of a run's folder. Reading them needs no torch."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from deep_hpmd.errors import UserError

FORMAT_VERSION = 1
CONFIG, TASK, METRICS, SUMMARY = "config.yaml", "task.json", "metrics.jsonl", "summary.json"

Row = dict[str, Any]


def read_json(path: Path) -> Row:
    with reading(path):
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format_version {version}, newer than {FORMAT_VERSION}. Upgrade deep-hpmd."
        )
    return content


def read_rows(path: Path) -> Iterator[tuple[Row, int]]:
    """Each row with its size in bytes. A last line without its end was cut off by a kill."""
    if path.exists():
        with reading(path), path.open("rb") as file:
            yield from ((json.loads(line), len(line)) for line in file if line.endswith(b"\n"))


def damaged(path: Path) -> UserError:
    return UserError(f"{path} is truncated or damaged. Restore it from a copy, or train again.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"{path} cannot be read ({error.strerror or error}). Restore it from a copy."
        ) from None
    except (SafetensorError, ValueError, LookupError, TypeError, RecursionError):
        raise damaged(path) from None
