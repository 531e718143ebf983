"""What an export says of the numbers that it takes and gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from deep_hpmd.data.logs.nests import leaves


@dataclass(frozen=True)
class Names:
    """As a table or an FMU gave them. Where a list is empty, the space's own paths serve."""

    observations: list[str]
    actions: list[str]
    labels: dict[str, Any]  # the words that an action's numbers stand for, by its name


def paths(batch: Any, each: bool = False) -> list[str]:
    """Each part's dotted path, with the index of each number of a vector, or of `each` array."""
    return [
        f"{path}.{i}".strip(".") or "0"
        for path, part in leaves("", batch)
        for i in (range(np.prod(part.shape[1:])) if part.ndim == 2 or (each and part.ndim > 2) else [""])
    ]
