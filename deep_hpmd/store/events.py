"""TensorBoard's view of the metrics rows, and of the settings."""

import io
import time
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from deep_hpmd.config.schema import Config
from deep_hpmd.store.comparable import comparable
from deep_hpmd.store.reading import Row

EVENT_FILES = "events.out.tfevents.*.deep-hpmd"
_TAGS = {"eval_return": "eval/return", "gap": "theory/gap", "bound": "theory/bound", "eta": "policy/eta"}


class EventFile:
    """Written in the caller's thread: `SummaryWriter`'s background thread would hide a full disk.

    Making one brings the folder's file into line with `rows`. What agrees with them stays where it is:
    a running TensorBoard holds the file open and reads on from where it was.
    """

    def __init__(self, folder: Path, config: Config, rows: list[Row]) -> None:
        new = folder / EVENT_FILES.replace("*", f"{time.time():.6f}")
        self.path, self.step_key = max(folder.glob(EVENT_FILES), default=new), config.spent_key
        self.path.touch()
        stored = list(_records(self.path.read_bytes()))
        # A row is dated `started` plus its seconds, so that a pause leaves no gap in the time axis.
        self.started = stored[0][0].wall_time if stored else time.time() - _seconds(rows[-1] if rows else {})
        # With no trial id, the HParams tab names the row after the run's folder.
        settings = Event(wall_time=self.started, summary=hparams_pb(comparable(config), "", self.started))
        head = _framed(Event(wall_time=self.started, file_version="brain.Event:2")) + _framed(settings)
        pending = deque((row, tag, value) for row in rows for tag, value in _scalars(row))
        kept = stored[1][1] if stored[1:] else 0
        with self.path.open("rb+") as file:
            if kept in (0, len(head)):  # TensorBoard shows only the first settings, so they are written over
                kept = file.write(head)
            for event, end in stored[2:]:
                found = [(event.step, value.tag) for value in event.summary.value]
                if found != [(self._step(row), tag) for row, tag, _ in islice(pending, len(found))]:
                    break
                for _ in found:
                    pending.popleft()
                kept = end
            file.truncate(kept)
        for row, missing in groupby(pending, itemgetter(0)):
            self._append(row, [(tag, value) for _, tag, value in missing])

    def write(self, row: Row, only: Row | None = None) -> None:
        """The row, or `only` what was added to it."""
        self._append(row, _scalars(only or row))

    def _step(self, row: Row) -> int:
        return row.get(self.step_key) or 0

    def _append(self, row: Row, scalars: Iterable[tuple[str, float]]) -> None:
        event = Event(wall_time=self.started + _seconds(row), step=self._step(row))
        for tag, value in scalars:
            event.summary.value.add(tag=tag, simple_value=value)
        with self.path.open("ab") as file:
            file.write(_framed(event))


def _seconds(row: Row) -> float:
    return row.get("seconds") or 0


def _scalars(row: Row) -> Iterator[tuple[str, float]]:
    for key, value in row.items():
        if isinstance(value, int | float):
            yield key if "/" in key else _TAGS.get(key, f"run/{key}"), float(value)
            if key in ("eval_return", "gap"):  # the HParams tab shows the first few tags, by name
                yield f"_main/{key}", float(value)


def _framed(event: Event | bytes) -> bytes:
    RecordWriter(buffer := io.BytesIO()).write(
        event if isinstance(event, bytes) else event.SerializeToString()
    )
    return buffer.getvalue()


def _records(data: bytes) -> Iterator[tuple[Event, int]]:
    """Each event and where it ends, up to one that is torn or damaged."""
    end = 0
    while True:
        length = int.from_bytes(data[end : end + 8], "little")
        payload = data[end + 12 : end + 12 + length]  # after the length's checksum
        if len(payload) < length or not data.startswith(record := _framed(payload), end):
            return
        end += len(record)
        yield Event.FromString(payload), end
