"""Bounds on observed quantities."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Limits:
    """Of K columns of an observation's row. The arrays are NumPy's or torch's, and infinite for no bound."""

    columns: Any
    low: Any
    high: Any

    def excess(self, values: Any) -> Any:
        """How far quantities [..., K] lie beyond their nearer bound. Inside, it is below 0."""
        return (values - self.high).clip(min=self.low - values)

    def are_crossed(self, row: Any) -> bool:
        return bool((self.excess(row[self.columns]) > 0).any())
