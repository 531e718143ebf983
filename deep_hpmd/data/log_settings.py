"""The settings that say how logs are read."""

from dataclasses import dataclass
from typing import Any

from deep_hpmd.declare import setting


@dataclass(frozen=True)
class DataSettings:
    path: str | None = setting(None, "An .npz, .csv or .parquet file, or `minari:ID`; `data=FILE` sets it.")
    observations: list[Any] = setting(list, "A table's columns of what was observed.", single=True)
    actions: list[Any] = setting(list, "Its columns of the action then taken.", single=True)
    reward: str | None = setting(None, "Its column of the reward that followed.")
    episode: str | None = setting(None, "Its column that labels the episodes.")
    terminated: str | None = setting(None, "Its column that is true where the action ended the task.")
    time: str | None = setting(None, "Its column of times; a gap starts a new episode.")
    discrete: bool = setting(False, "Whether the actions are choices.")
    low: list[Any] = setting(list, "The least of each action, if not the least logged.", single=True)
    high: list[Any] = setting(list, "The most of each action, if not the most logged.", single=True)
