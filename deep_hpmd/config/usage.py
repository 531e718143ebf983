"""Handing settings to the parts that are built, so that those which no part took can be named."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, TypeVar

from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import SECTIONS, Layer, changed

Part = TypeVar("Part")

# Every run reads these, and the settings outside a section but for those about real steps and drivers.
_ALWAYS = re.compile(
    r"(?!effort|progress|rank_timeout)\w+|(?!features)\w+\.name|env\.id|(data|checkpoint)\.\w+"
)


@dataclass(frozen=True)
class Usage:
    config: Config
    taken: set[str] = field(default_factory=set)
    replaced: frozenset[str] = frozenset()  # the keys whose values are not the run's own

    def __call__(self, *keys: str) -> Any:
        """Take some settings, and give the value of the last."""
        self.taken.update(set(keys) - self.replaced)
        return attrgetter(keys[-1])(self.config)

    def part(self, kind: type[Part], *idle: str | None) -> Part:
        """A part's settings: all of them but those that are `idle` on this task."""
        (name,) = (name for name, section in SECTIONS.items() if issubclass(section.type, kind))
        for declared in fields(kind):  # type: ignore[arg-type]
            if declared.name not in idle:
                self(f"{name}.{declared.name}")
        return getattr(self.config, name)

    def with_values(self, layer: Layer) -> "Usage":
        return Usage(changed(self.config, layer), self.taken, self.replaced | set(layer))

    def warn_of_idle(self, given: Iterable[str]) -> None:
        if idle := [f"`{key}`" for key in given if key not in self.taken and not _ALWAYS.fullmatch(key)]:
            warnings.warn(
                f"These settings have no effect on this run: {', '.join(idle)}. Leave them out.",
                stacklevel=3,
            )
