"""TensorBoard's view of the metrics rows, and of the settings."""

import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from deep_hpmd.config.resolve import spent_key
from deep_hpmd.config.schema import Config
from deep_hpmd.runs.settings import comparable

EVENT_FILES = "events.out.tfevents.*.deep-hpmd"
_TAGS = {"eval_return": "eval/return", "gap": "theory/gap", "bound": "theory/bound", "eta": "policy/eta"}


class EventFile:
    """Written in the caller's thread: `SummaryWriter`'s background thread would hide a full disk.

    A row is dated `started` plus its `seconds`, so that a file rebuilt on resuming keeps its time axis.
    """

    def __init__(self, folder: Path, config: Config, started: float) -> None:
        self.path = folder / EVENT_FILES.replace("*", f"{time.time():.6f}")
        self.step_key, self.started = spent_key(config), started
        self._append(Event(wall_time=started, file_version="brain.Event:2"))
        # With no trial id, the HParams tab names the row after the run's folder.
        self._append(Event(wall_time=started, summary=hparams_pb(comparable(config), "", started)))

    def write(self, row: dict[str, Any], only: dict[str, Any] | None = None) -> None:
        """The row, or `only` what was added to it."""
        event = Event(wall_time=self.started + (row.get("seconds") or 0), step=row.get(self.step_key) or 0)
        for key, value in (only or row).items():
            if isinstance(value, int | float):
                tag = key if "/" in key else _TAGS.get(key, f"run/{key}")
                event.summary.value.add(tag=tag, simple_value=float(value))
                if key in ("eval_return", "gap"):  # the HParams tab shows the first few tags, by name
                    event.summary.value.add(tag=f"_main/{key}", simple_value=float(value))
        self._append(event)

    def _append(self, event: Event) -> None:
        with self.path.open("ab") as file:
            RecordWriter(file).write(event.SerializeToString())
