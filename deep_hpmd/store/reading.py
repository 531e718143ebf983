"""The text files of a run's folder. Reading them needs no torch."""

import itertools
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deep_hpmd.errors import UserError, damaged, reading
from deep_hpmd.store.upgrade.text import upgraded_task

FORMAT_VERSION = 3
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
    return upgraded_task(task)


def checksum(content: Row) -> int:
    """Of what the JSON says, so that another line ending or indentation does not matter."""
    return zlib.crc32(json.dumps(content).encode())


def read_rows(path: Path) -> Iterator[tuple[Row, int]]:
    """Each row with its size in bytes. They end at a line that a kill cut off, or at a power cut's zeros."""
    if path.exists():
        with reading(path), path.open("rb") as file:
            lines = itertools.takewhile(lambda line: line.endswith(b"\n") and b"\0" not in line, file)
            yield from ((json.loads(line), len(line)) for line in lines)
