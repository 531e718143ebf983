"""What the user says about a log."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Columns:
    """A table's columns, by name. `discrete`, `low` and `high` also describe the actions of arrays."""

    observations: Sequence[str] = ()
    actions: Sequence[str] = ()
    reward: str | None = None  # None if a function will supply the rewards
    episode: str | None = None
    terminated: str | None = None
    time: str | None = None
    discrete: bool = False
    low: float | Sequence[float] | None = None  # one for all actions or one each; None takes the logged one
    high: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        for field in ("observations", "actions"):
            names = getattr(self, field) or ()
            object.__setattr__(self, field, (names,) if isinstance(names, str) else tuple(map(str, names)))

    @property
    def names(self) -> list[str]:
        """Every column that is read, once."""
        optional = [name for name in (self.reward, self.episode, self.terminated, self.time) if name]
        return list(dict.fromkeys([*self.observations, *self.actions, *optional]))

    @property
    def numeric(self) -> list[str]:
        """The columns that must hold numbers."""
        names = [*self.observations, *(() if self.discrete else self.actions), self.reward, self.terminated]
        return list(dict.fromkeys(name for name in names if name))
