"""Every real step of a run, appended to one file as it happens.

The file is a list of records of one size, each with a checksum. A step holds only the observation that it
led to; the observation that an episode starts from has a record of its own.
"""

import os
import zlib
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deep_hpmd.data.repeats import Repeats
from deep_hpmd.data.spec import Spec
from deep_hpmd.errors import damaged, reading, writing

IMPORTED = -1  # the `copy` of steps that another run or a log gave

# A record's last byte. It is never 0, not even with one bit flipped, so it shows that the record is whole.
_WHOLE, _START, _TERMINATED, _TRUNCATED = 0xC0, 1, 2, 4
_CHUNK = 2**22  # bytes read at once


class Step(NamedTuple):
    observation: np.ndarray  # a row [D]
    legal: np.ndarray | None  # [A]
    action: int | np.ndarray  # an index, or [n] in the environment's own units
    reward: float
    next_observation: np.ndarray
    next_legal: np.ndarray | None
    terminated: bool
    truncated: bool
    episode: int  # steps of one copy that follow each other with the same number are one episode
    copy: int = 0  # which of `env.copies` took it

    @property
    def last(self) -> bool:
        return self.terminated or self.truncated


class Steps(NamedTuple):
    """N steps as arrays [N, ...]. Each leads to the next unless it ends an episode."""

    rows: np.ndarray
    legal: np.ndarray | None
    actions: np.ndarray
    rewards: np.ndarray
    next_rows: np.ndarray
    next_legal: np.ndarray | None
    terminated: np.ndarray
    truncated: np.ndarray

    @classmethod
    def joined(cls, parts: list["Steps"]) -> "Steps":
        """One after the other, with each part's last episode ended."""
        columns: list[Any] = [None if x[0] is None else np.concatenate(x) for x in zip(*parts, strict=True)]
        steps, ends = cls(*columns), np.cumsum([len(part.rewards) for part in parts]) - 1
        steps.truncated[ends] |= ~steps.terminated[ends]
        return steps


def record_type(spec: Spec) -> np.dtype:
    in_bytes = int(_byte_columns(spec).sum())
    return np.dtype(
        [
            ("copy", "<i2"),
            ("episode", "<u4"),
            ("action", "<f8", (spec.actions,)) if spec.continuous else ("action", "<u2"),
            ("reward", "<f8"),
            ("bytes", "u1", (in_bytes,)),
            ("floats", f"<f{spec.dtype.itemsize}", (spec.width - in_bytes,)),
            ("legal", "?", (spec.actions * spec.masked,)),
            ("crc32", "<u4"),
            ("flags", "u1"),
        ]
    )


def _byte_columns(spec: Spec) -> np.ndarray:
    """Which of a row's columns [D] are stored as bytes: an image's channels that fit, or all if all do."""
    columns = np.full(spec.width, spec.as_bytes)
    if channels := spec.byte_channels:
        columns[: spec.pixels] = np.repeat(channels, spec.pixels // len(channels))
    return columns


class Journal:
    """Reading changes nothing, and is safe beside a writer. `records` counts the whole ones.

    What follows them is a record that a kill tore, or room that was reserved: both end in a 0 or are short.
    """

    def __init__(self, path: Path, spec: Spec, at_least: int = 0) -> None:
        self.path, self.spec, self._type = path, spec, record_type(spec)
        self._size, self.records, self._in_bytes = self._type.itemsize, 0, _byte_columns(spec)
        if path.exists() or at_least:
            with reading(path), path.open("rb") as file:
                self.records = file.seek(0, os.SEEK_END) // self._size
                while self.records and file.seek(self.records * self._size - 1) and file.read(1) == b"\0":
                    self.records -= 1
        if self.records < at_least:
            raise damaged(path)

    def __iter__(self) -> Iterator[Step]:
        """The steps, oldest first. An iterator that is not exhausted also finds those appended meanwhile."""
        reached: dict[int, tuple[np.ndarray, np.ndarray | None]] = {}  # by each copy
        done = 0
        while done < self.records:
            chunk = self._read(done, min(self.records - done, max(_CHUNK // self._size, 1)))
            done += len(chunk)
            masks = chunk["legal"] if self.spec.masked else [None] * len(chunk)
            actions = chunk["action"] if self.spec.continuous else chunk["action"].tolist()
            numbers = (chunk[name].tolist() for name in ("copy", "episode", "reward", "flags"))
            for row, legal, action, copy, episode, reward, flags in zip(
                self._rows(chunk), masks, actions, *numbers, strict=True
            ):
                if not flags & _START:
                    ends = bool(flags & _TERMINATED), bool(flags & _TRUNCATED)
                    yield Step(*reached[copy], action, reward, row, legal, *ends, episode, copy)
                reached[copy] = row, legal

    def _rows(self, chunk: np.ndarray) -> np.ndarray:
        if not (chunk["bytes"].size and chunk["floats"].size):
            return chunk["bytes" if self.spec.as_bytes else "floats"]
        rows = np.empty((len(chunk), self.spec.width), np.float32)
        rows[:, self._in_bytes], rows[:, ~self._in_bytes] = chunk["bytes"], chunk["floats"]
        return rows

    def _read(self, first: int, count: int) -> np.ndarray:
        with reading(self.path), self.path.open("rb") as file:
            file.seek(first * self._size)
            data = memoryview(bytearray(count * self._size))
            file.readinto(data)
        chunk = np.frombuffer(data, self._type)
        for i, stored in enumerate(chunk["crc32"].tolist()):
            if _checksum(data[i * self._size : (i + 1) * self._size], first + i) != stored:
                raise damaged(self.path, f"record {first + i:,}")
        return chunk


class JournalWriter(Journal):
    """For the one holder of the folder's lock. It checks every record, and knows where each copy stands."""

    def __init__(self, path: Path, spec: Spec, at_least: int = 0, kept: int = 0) -> None:
        super().__init__(path, spec, at_least)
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
        starts = before is None or before.episode != step.episode
        flags = _TERMINATED * step.terminated | _TRUNCATED * step.truncated
        data = self._pack(step, step.observation, step.legal, _START, self.records) if starts else b""
        data += self._pack(step, step.next_observation, step.next_legal, flags, self.records + starts)
        self._write(self.records, data)
        self.records += 1 + starts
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
            os.fsync(self._file.fileno())
        return records

    def close(self) -> None:
        with self._file:
            self._trim()

    def _pack(self, step: Step, row: np.ndarray, legal: np.ndarray | None, flags: int, number: int) -> bytes:
        mask, columns = () if legal is None else legal, (row[self._in_bytes], row[~self._in_bytes])
        fields = (step.copy, step.episode, step.action, step.reward, *columns, mask, 0, _WHOLE | flags)
        record = np.array(fields, self._type)
        record["crc32"] = _checksum(memoryview(record.tobytes()), number)
        return record.tobytes()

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


def begin_journal(path: Path, spec: Spec, steps: Steps) -> None:
    """Write a new journal of IMPORTED steps, all at once. It appears only when it is whole."""
    starts = np.r_[True, (steps.terminated | steps.truncated)[:-1]]
    episodes = starts.cumsum()
    places = np.arange(len(starts)) + episodes  # each episode's first observation has a record before it
    records, firsts = np.zeros(places[-1] + 1, record_type(spec)), places[starts] - 1
    records["copy"] = IMPORTED
    records["episode"][places], records["episode"][firsts] = episodes, episodes[starts]
    records["action"][places], records["reward"][places] = steps.actions, steps.rewards
    for name, columns in (("bytes", in_bytes := _byte_columns(spec)), ("floats", ~in_bytes)):
        records[name][places] = steps.next_rows[:, columns]
        records[name][firsts] = steps.rows[starts][:, columns]
    if steps.legal is not None:
        records["legal"][places], records["legal"][firsts] = steps.next_legal, steps.legal[starts]
    records["flags"][places] = _WHOLE | _TERMINATED * steps.terminated | _TRUNCATED * steps.truncated
    records["flags"][firsts] = _WHOLE | _START
    data, size = records.view(np.uint8).data, records.itemsize
    checksums = (_checksum(data[i * size : (i + 1) * size], i) for i in range(len(records)))
    records["crc32"] = np.fromiter(checksums, np.uint32, len(records))
    with writing(path.parent):
        with (partial := path.with_suffix(".partial")).open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)


def _checksum(record: memoryview, number: int) -> int:
    """Of all but the checksum itself. It starts from the record's number, which shows one out of place."""
    return zlib.crc32(record[-1:], zlib.crc32(record[:-5], number))
