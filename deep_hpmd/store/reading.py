"""The text files of a run's folder. Reading them needs no torch."""

import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deep_hpmd.errors import UserError, damaged, reading

FORMAT_VERSION = 2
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


def read_task(path: Path) -> Row:
    task = read_json(path)
    stored = task.pop("crc32", None)
    if (stored is not None or task["format_version"] != 1) and stored != checksum(task):
        raise damaged(path)
    return task


def checksum(content: Row) -> int:
    """Of what the JSON says, so that another line ending or indentation does not matter."""
    return zlib.crc32(json.dumps(content).encode())


def read_rows(path: Path) -> Iterator[tuple[Row, int]]:
    """Each row with its size in bytes. A last line without its end was cut off by a kill."""
    if path.exists():
        with reading(path), path.open("rb") as file:
            yield from ((json.loads(line), len(line)) for line in file if line.endswith(b"\n"))
