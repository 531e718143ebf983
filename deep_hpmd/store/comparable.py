"""The settings by which runs are compared."""

from dataclasses import is_dataclass
from operator import attrgetter
from typing import Any

from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import FIELDS, written

INCIDENTAL = (
    "run_dir",
    "progress",
    "threads",
    "device",
    "checkpoint.",
    "evaluation.every",
    "env.name",
    "env.retrace",
    "evaluation.copies",
)


def comparable(config: Config) -> dict[str, bool | int | float | str]:
    """Those that can change a result, as plain values under the command line's keys."""
    settings: dict[str, Any] = {}
    for key, field in FIELDS.items():
        if not is_dataclass(field.type) and not key.startswith(INCIDENTAL):
            value = written(key, attrgetter(key)(config))
            entries = {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else None
            settings |= {key.removesuffix(".name"): value} if entries is None else entries
    return {
        k: v if isinstance(v, int | float) else "null" if v is None else str(v) for k, v in settings.items()
    }
