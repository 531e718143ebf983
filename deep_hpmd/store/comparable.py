"""The settings by which runs are compared."""

from typing import Any

from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import FIELDS, PUBLIC, as_layer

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
    """Those that can change a result, as plain values. A constant counts only if it is not the usual."""
    settings: dict[str, Any] = {}
    for key, value in as_layer(config).items():
        if not key.startswith(INCIDENTAL) and (key in PUBLIC or value != FIELDS[key].default):
            entries = {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else None
            settings |= {key.removesuffix(".name"): value} if entries is None else entries
    return {
        k: v if isinstance(v, int | float) else "null" if v is None else str(v) for k, v in settings.items()
    }
