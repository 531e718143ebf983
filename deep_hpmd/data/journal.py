"""Every real step of a run, appended to one file as it happens.

The file is a list of records of one size, each with a checksum. A step holds only the observation that it
led to; where it began has a record of its own if the step before did not lead there.

Replay is a view of the latest `replay.capacity` steps, and the journal keeps them all. A record is
little-endian, and has these fields:

- 2 bytes: which of `env.copies` took the step, or -1 if it came from `data` or `start`.
- 4 bytes: the episode's number.
- The action: an index in 2 bytes, or float64 numbers in the environment's units.
- 8 bytes each: the reward, and the cost or NaN. A run that began in an older format has no cost.
- The observation that followed, in float64. With an image, 1 byte for each pixel of the channels that hold
  whole numbers up to 255, then 4 for each other number, or 1 if they are all such numbers.
- Its mask, if there are masks: 1 byte for each action.
- 4 bytes: a CRC-32.
- 1 byte of flags: an episode's start, termination, truncation, and a step that the controller took.

A step is 61 bytes on CartPole, 59 on Pendulum, and 28,253 with 4 x 84 x 84 images.
"""

import os
import warnings
import zlib
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deep_hpmd.data.repeats import Repeats
from deep_hpmd.data.spec import Spec
from deep_hpmd.data.step import IMPORTED, SIGNALS, Step, by_field
from deep_hpmd.durable import make_durable
from deep_hpmd.errors import damaged, reading, writing
from deep_hpmd.system import replacing

# A record's last byte. It is never 0, not even with one bit flipped, so it shows that the record is whole.
_WHOLE, _START = 0xC0, 1
_FLAGS = {"terminated": 2, "truncated": 4, "handed": 8}
_CHUNK = 2**22  # bytes read at once


def record_type(spec: Spec) -> np.dtype:
    in_bytes = int(_byte_columns(spec).sum())
    return np.dtype(
        [
            ("copy", "<i2"),
            ("episode", "<u4"),
            ("action", "<f8", (spec.actions,)) if spec.continuous else ("action", "<u2"),
            *((name, "<f8") for name in _signals(spec)),
            ("bytes", "u1", (in_bytes,)),
            ("floats", f"<f{spec.dtype.itemsize}", (spec.width - in_bytes,)),
            ("legal", "?", (spec.actions * spec.masked,)),
            ("crc32", "<u4"),
            ("flags", "u1"),
        ]
    )


def _signals(spec: Spec) -> list[str]:
    return [name for name in SIGNALS if spec.costs or name != "cost"]


def _byte_columns(spec: Spec) -> np.ndarray:
    """Which of a row's columns [D] are stored as bytes: an image's channels that fit, or all if all do."""
    columns = np.full(spec.width, spec.as_bytes)
    if channels := spec.byte_channels:
        columns[: spec.pixels] = np.repeat(channels, spec.pixels // len(channels))
    return columns


class Journal:
    """Reading changes nothing, and is safe beside a writer. `records` counts the whole ones.

    What follows them is a record that a kill tore, or room that was reserved: both end in a 0 or are short.
    The first `synced` records are known to have reached the disk. After those a power cut can leave a hole,
    and the journal ends there. Any other damage is refused, as is all of it if `synced` is not known.
    """

    def __init__(self, path: Path, spec: Spec, synced: int | None = None) -> None:
        self.path, self.spec, self._type = path, spec, record_type(spec)
        self._size, self.records, self._in_bytes = self._type.itemsize, 0, _byte_columns(spec)
        if path.exists() or synced:
            with reading(path), path.open("rb") as file:
                self.records = file.seek(0, os.SEEK_END) // self._size
                while self.records and file.seek(self.records * self._size - 1) and file.read(1) == b"\0":
                    self.records -= 1
        if self.records < (synced or 0):
            raise damaged(path)
        if synced is not None and synced < self.records:
            self._end_at_hole(synced)

    def __iter__(self) -> Iterator[Step]:
        """The steps, oldest first. An iterator that is not exhausted also finds those appended meanwhile."""
        reached: dict[int, dict[str, Any]] = {}  # by each copy
        for first, chunk, whole in self._chunks(0):
            if not whole.all():
                raise damaged(self.path, f"record {first + whole.argmin():,}")
            columns = {name: chunk[name].tolist() for name in ("copy", "episode", *_signals(self.spec))} | {
                "action": chunk["action"] if self.spec.continuous else chunk["action"].tolist(),
                "next_observation": self._rows(chunk),
                "next_legal": chunk["legal"] if self.spec.masked else [None] * len(chunk),
                **{name: (chunk["flags"] & bit > 0).tolist() for name, bit in _FLAGS.items()},
            }
            for i, starts in enumerate((chunk["flags"] & _START).tolist()):
                held: dict[str, Any] = {name: column[i] for name, column in columns.items()}
                if not starts:
                    yield Step(**reached[held["copy"]], **held)
                reached[held["copy"]] = {"observation": held["next_observation"], "legal": held["next_legal"]}

    def _end_at_hole(self, synced: int) -> None:
        found = [(whole, chunk["flags"] & _START == 0) for _, chunk, whole in self._chunks(synced)]
        whole, is_step = map(np.concatenate, zip(*found, strict=True))
        if not whole.all():
            kept = np.flatnonzero(is_step[: whole.argmin()])
            self.records = synced + (int(kept[-1]) + 1 if len(kept) else 0)
            warnings.warn(
                f"{self.path} has a hole after its last checkpoint, as a power cut leaves one. "
                f"About {is_step.sum() - len(kept):,} steps from there on are lost.",
                stacklevel=2,
            )

    def _rows(self, chunk: np.ndarray) -> np.ndarray:
        if not (chunk["bytes"].size and chunk["floats"].size):
            return chunk["bytes" if self.spec.as_bytes else "floats"]
        rows = np.empty((len(chunk), self.spec.width), np.float32)
        rows[:, self._in_bytes], rows[:, ~self._in_bytes] = chunk["bytes"], chunk["floats"]
        return rows

    def _packed(self, steps: Step, starts: np.ndarray) -> np.ndarray:
        """The next records, for N steps. Those that are `starts` [N] get one more, for where they began."""
        places = np.arange(len(starts)) + starts.cumsum()
        records, firsts = np.zeros(places[-1] + 1, self._type), places[starts] - 1
        for name in ("copy", "episode", "action", *_signals(self.spec)):
            records[name][places] = getattr(steps, name)
        records["flags"][places] = _WHOLE + sum(bit * getattr(steps, name) for name, bit in _FLAGS.items())
        records[firsts] = records[firsts + 1]
        records["flags"][firsts] = _WHOLE | _START
        for name, columns in (("bytes", self._in_bytes), ("floats", ~self._in_bytes)):
            records[name][places] = steps.next_observation[:, columns]
            records[name][firsts] = steps.observation[starts][:, columns]
        if steps.legal is not None:
            records["legal"][places], records["legal"][firsts] = steps.next_legal, steps.legal[starts]
        records["crc32"] = _checksums(records, self.records)
        return records

    def _chunks(self, first: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """From record `first` on: the number of a chunk's first, its records [n], and which [n] are whole."""
        while first < self.records:
            count = min(self.records - first, max(_CHUNK // self._size, 1))
            with reading(self.path), self.path.open("rb") as file:
                file.seek(first * self._size)
                file.readinto(data := bytearray(count * self._size))
            chunk = np.frombuffer(data, self._type)
            yield first, chunk, chunk["crc32"] == _checksums(chunk, first)
            first += count


class JournalWriter(Journal):
    """For the one holder of the folder's lock. It checks every record, and knows where each copy stands."""

    def __init__(self, path: Path, spec: Spec, synced: int | None = None, kept: int = 0) -> None:
        super().__init__(path, spec, synced)
        self.steps = self.own = 0  # all that it holds, and those that are not IMPORTED
        self.ended = 0  # of the run's own episodes
        self.taken: Counter[int] = Counter()  # steps, by copy
        self.latest: dict[int, Step] = {}
        self.recent: dict[int, deque[Step]] = defaultdict(lambda: deque(maxlen=kept))  # by copy
        self.repeats: dict[int, Repeats] = defaultdict(lambda: Repeats(spec.actions))  # by copy
        for step in self:
            self._note(step)
        with writing(path.parent):
            path.touch()
            self._file = path.open("r+b", buffering=0)
        self._room = 0  # records that the file is known to have room for
        self._trim()

    def append(self, step: Step) -> None:
        """Once this returns, the step survives the death of the process. If it raises, none of it is kept."""
        before = self.latest.get(step.copy)
        follows = (
            before
            and before.episode == step.episode
            and np.array_equal(before.next_observation, step.observation)
        )
        starts = np.array([not follows])
        records = self._packed(by_field(np.array, [step]), starts)
        self._write(self.records, records.tobytes())
        self.records += len(records)
        self._note(step)

    def reserve(self, steps: int) -> None:
        """Take the disk space for steps before they are taken, so that a full disk loses none."""
        first, wanted = max(self._room, self.records), self.records + 2 * steps
        if wanted > first:
            self._write(first, bytes((wanted - first) * self._size))
            self._room = wanted

    def sync(self) -> int:
        """Make the records survive a power cut too, and return how many that is."""
        records = self.records
        with writing(self.path.parent):
            make_durable(self._file.fileno())
        return records

    def close(self) -> None:
        with self._file:
            self._trim()

    def _write(self, record: int, data: bytes) -> None:
        with writing(self.path.parent):
            try:
                self._file.seek(record * self._size)
                while data:  # a disk that fills takes a part, and refuses only the next write
                    data = data[self._file.write(data) :]
            except OSError:
                self._trim()
                raise

    def _trim(self) -> None:
        self._file.truncate(self.records * self._size)
        self._room = 0

    def _note(self, step: Step) -> None:
        self.taken[step.copy] += 1
        self.latest[step.copy] = step
        self.recent[step.copy].append(step)
        if not self.spec.continuous and step.copy != IMPORTED:
            self.repeats[step.copy].add(step.observation, step.episode, int(step.action))
        self.steps += 1
        self.own += step.copy != IMPORTED
        self.ended += step.copy != IMPORTED and step.last


def begin_journal(path: Path, spec: Spec, steps: Step) -> None:
    """Write a new journal of N steps, which lead to each other within an episode. It appears only whole."""
    starts = np.r_[True, steps.last[:-1]]
    records = Journal(path, spec)._packed(replace(steps, copy=IMPORTED, episode=starts.cumsum()), starts)
    with replacing(path) as draft:
        draft.write_bytes(records.view(np.uint8).data)


def _checksums(records: np.ndarray, first: int) -> np.ndarray:
    """Of all but the checksum itself. Each starts from the record's number, which shows one out of place."""
    data, size = records.view(np.uint8).data, records.itemsize
    parts = enumerate((data[start : start + size] for start in range(0, len(data), size)), first)
    return np.fromiter((zlib.crc32(x[-1:], zlib.crc32(x[:-5], i)) for i, x in parts), np.uint32, len(records))
