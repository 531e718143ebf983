"""The settings that say how logs are read."""

from dataclasses import dataclass
from typing import Any

from deep_hpmd.declare import setting


@dataclass(frozen=True)
class DataSettings:
    path: str | list[str] | None = setting(
        None, "Files, a folder, a pattern or `minari:ID`; `data=` sets it."
    )
    observations: list[str] = setting(list, "A table's columns of what was observed.", single=True)
    actions: list[str] = setting(list, "Its columns of the action then taken.", single=True)
    reward: str | None = setting(None, "Its column of the reward that followed.")
    cost: str | None = setting(None, "Its column of the cost that followed.")
    episode: str | None = setting(None, "Its column that labels the episodes.")
    terminated: str | None = setting(None, "Its column that is true where the action ended the task.")
    truncated: str | None = setting(None, "Its column that is true where a time limit ended the episode.")
    time: str | list[str] | None = setting(None, "Its column of times, if not the one found; [] for none.")
    tag: str | None = setting(None, "With one row for each reading, the column of its name.")
    value: str | None = setting(None, "And the column of its value.")
    every: str | None = setting(
        None, "A step's length, such as 1min. Columns are held at their last reading."
    )
    missing: list[Any] = setting(list, "Numbers or words that mean no reading, such as -9999.", single=True)
    decimal_comma: bool | None = setting(None, "Whether 1,250 is 1.25, where no other cell shows it.")
    day_first: bool | None = setting(None, "Whether 01/02 is in February, where no other date shows it.")
    discrete: bool = setting(False, "Whether the actions are choices.")
    low: list[Any] = setting(list, "The least of each action, if not the least logged.", single=True)
    high: list[Any] = setting(list, "The most of each action, if not the most logged.", single=True)

    @property
    def quantities(self) -> list[str]:
        """The names of all that a step is made of, each once."""
        signals = filter(None, (self.reward, self.cost, self.terminated, self.truncated))
        return list(dict.fromkeys([*self.observations, *self.actions, *signals]))

    @property
    def times(self) -> list[str]:
        return list(filter(None, self.time if isinstance(self.time, list) else [self.time]))

    @property
    def columns(self) -> list[str]:
        """Those that the header must have."""
        named = [self.tag, self.value] if self.tag else self.quantities
        return list(dict.fromkeys(filter(None, [*named, self.episode, *self.times])))
