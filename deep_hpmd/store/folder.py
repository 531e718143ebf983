"""A run's folder. Each file is replaced atomically or can be repaired, so a kill loses nothing.

- `config.yaml`: every setting and constant, resolved. Its first line has the format, and its last line is
  `...`, so a truncated copy is noticed. Its second line is a comment with its CRC-32: delete that to keep an
  edit.
- `task.json`: `format_version`, and what loading needs to know about the environment.
- `arrays.safetensors`: arrays that belong to the task, such as features.
- `initial.safetensors`: the weights of a fitted pi_0.
- `metrics.jsonl`: one row of strict JSON for each policy pi_k, from k = 0.
- `critics/NNNNNN.safetensors`: one for each iteration. `checkpoint.keep=N` keeps only the latest.
- `journal.bin`: every real step, for `deep` and `mcts`.
- `counts.bin`: `evaluation_steps`, `retraced_steps` and `failed_steps` as uint64, then their CRC-32.
- `checkpoint.safetensors`: the learner's weights and optimisers, and no steps.
- `summary.json`: `format_version`, package `versions`, totals and results, once the run has finished.
- `events.out.tfevents.*`: the metrics and settings, for TensorBoard.
- `signature.txt`: the user's signature on the modules that the run names, if it names any.
- `.lock`: held by the process that is writing.

File k in `critics/` takes pi_k to pi_k+1. It holds `log_eta`, `span` (the most that the Q of its mirror step
differs within a state), `pull` if pi_0 was fitted, and:

- `critic=table`: sorted `keys` of observations, their latest `q`, and which rows are `fresh`.
- `critic=linear`: `weights`, and the `frame` that features are laid over.
- `critic=neural`: the layers `critic.*`, the input `scaling`, the output `units`, the advantage's `limit`,
  and with `stepsize.per_state` a `log_size_limit`.
- `policy=table` or `distilled`: pi_k+1 itself, as `policy.*`.
- `policy=on_demand` with a window: `window_error`.

`task.json` and the safetensors files hold their own `crc32`. The checkpoint holds those of `summary.json`,
and of `metrics.jsonl` up to its row. `load` checks all but three kinds of file: a critic is checked by a
policy that needs it, the journal by `transitions()` and resuming, and `counts.bin` by resuming.

A damaged file is refused, with its name. What came after the last checkpoint is the exception, since a kill
or a power cut can leave it half written or with a page of zeros:

- A hole in the journal costs the steps from there on, and a warning counts them.
- One in `metrics.jsonl` costs the rows from there on. Their steps are kept.
- For one in a critic, `load` gives the policy before it, with a warning. Resuming makes the critic again.
"""

import itertools
import json
import math
import os
import platform
import re
import time
import warnings
import zlib
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from filelock import FileLock
from torch import Tensor

from deep_hpmd.config.schema import Config
from deep_hpmd.data.journal import Journal
from deep_hpmd.data.step import Step
from deep_hpmd.durable import make_durable
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import Interrupted, UserError, damaged, reading, writing
from deep_hpmd.store.checkpoint import Checkpoint, pack_tensors, pack_tree, unpack_tensors, unpack_tree
from deep_hpmd.store.events import EventFile
from deep_hpmd.store.lock import locked
from deep_hpmd.store.reading import (
    CONFIG,
    FORMAT_VERSION,
    METRICS,
    SUMMARY,
    TASK,
    Row,
    checksum,
    read_json,
    read_rows,
    read_task,
)
from deep_hpmd.store.settings import from_yaml, to_yaml

ARRAYS, CHECKPOINT, CRITICS = "arrays.safetensors", "checkpoint.safetensors", "critics"
JOURNAL, COUNTS, INITIAL = "journal.bin", "counts.bin", "initial.safetensors"
_ROW_END = b"}\n"
PARTIAL = ".deep-hpmd-partial"  # where a file is written before it takes its name
PAUSES = [0.01 * 2**i for i in range(9)]  # seconds between tries at a file that is in use, five in all


class RunFolder:
    """Made by `create` or `open_folder`. A writer holds the lock until `close`, or the end of `with`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._lock: FileLock | None = None
        self._events: EventFile | None = None
        self._config: Config | None = None  # parsing the config again would take longer than an iteration
        self._unsynced: set[int] = set()  # critics written since the last checkpoint
        self._oldest: int | None = None  # no critic below this one is on disk

    @classmethod
    def create(cls, run_dir: str | os.PathLike[str] | None, label: str) -> Self:
        with writing(Path(run_dir or "runs")):
            folder = cls(run_dir or _new_folder(label))
            folder.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as on_failure:
            on_failure.enter_context(folder)._acquire()
            if any((folder.path / name).exists() for name in (CONFIG, METRICS, CHECKPOINT, SUMMARY, JOURNAL)):
                raise UserError(
                    f"{folder.path} already holds a run. Continue it with resume=, or change run_dir."
                )
            (folder.path / ARRAYS).unlink(missing_ok=True)  # left by a start that died before its config
            on_failure.pop_all()
        return folder

    @classmethod
    def open(cls, path: str | os.PathLike[str], write: bool = False) -> Self:
        folder = cls(path)
        if not os.path.isfile(folder.path / CONFIG):
            raise UserError(f"{folder.path} holds no run: it has no {CONFIG}. Give the folder of one run.")
        with ExitStack() as on_failure:
            if write:
                on_failure.enter_context(folder)._acquire()
            folder._verify()
            on_failure.pop_all()
        return folder

    def close(self) -> None:
        self._close_events()
        if self._lock is not None:
            self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, Interrupted) and error.folder is None:
            error.folder = self.path
        self.close()

    def __fspath__(self) -> str:
        return str(self.path)

    # What the run is, and how it ended.

    def write_config(self, config: Config) -> None:
        if config != self._config:
            self._replace(self.path / CONFIG, to_yaml(config).encode())
        self._config = config

    def config(self) -> Config:
        return from_yaml(self.path / CONFIG, checked=True)

    def write_task(self, task: Row) -> None:
        task = task | {"format_version": FORMAT_VERSION}
        self._write_json(TASK, task | {"crc32": checksum(task)})

    def task(self) -> Row:
        return read_task(self.path / TASK)

    def write_arrays(self, arrays: dict[str, Tensor]) -> None:
        self._replace(self.path / ARRAYS, pack_tensors(arrays))

    def arrays(self) -> dict[str, Tensor]:
        stored = (self.path / ARRAYS).exists() or self.task().get("arrays")
        return _read_tensors(self.path / ARRAYS) if stored else {}

    def write_initial(self, weights: dict[str, Tensor]) -> None:
        self._replace(self.path / INITIAL, pack_tensors(weights))

    def has_initial(self) -> bool:
        return (self.path / INITIAL).exists()

    def initial(self) -> dict[str, Tensor]:
        """The weights of a fitted pi_0."""
        return _read_tensors(self.path / INITIAL)

    def summary(self) -> Row:
        """Empty until the run has finished."""
        return read_json(self.path / SUMMARY) if (self.path / SUMMARY).exists() else {}

    # Critics.

    def write_critic(self, k: int, parameters: dict[str, Tensor]) -> None:
        self._replace(self._critic_path(k), pack_tensors(parameters), sync=False)
        self._unsynced.add(k)

    def critic(self, k: int) -> dict[str, Tensor]:
        path = self._critic_path(k)
        if not path.exists():
            raise UserError(f"{path} is missing. A run keeps every critic only with checkpoint.keep=null.")
        return _read_tensors(path)

    def has_critic(self, k: int) -> bool:
        """Whether its file is there, and whole."""
        with suppress(UserError):
            return bool(self.critic(k))
        return False

    def drop_critics(self, before: int) -> None:
        if self._oldest is None:
            self._oldest = min(self._stored_critics(), default=0)
        for k in range(self._oldest, before):
            self._drop_critic(k)
        self._oldest = max(self._oldest, before)

    # Metrics.

    def log(self, row: Row) -> None:
        line = _strict_json(row) + b"\n"
        with writing(self.path):
            events = self._event_file()
            with (self.path / METRICS).open("ab") as file:
                file.write(line)
            events.write(row)

    def amend(self, row: Row, more: Row) -> None:
        """Add keys to `row`, the last, by writing over its end."""
        tail = b", " + _strict_json(more)[1:] + b"\n"
        with writing(self.path), (self.path / METRICS).open("rb+", buffering=0) as file:
            events, end = self._event_file(), file.seek(-len(_ROW_END), os.SEEK_END)
            try:
                while tail:
                    tail = tail[file.write(tail) :]
            except OSError:  # put back what needs no more room
                file.truncate(file.seek(end) + file.write(_ROW_END))
                raise
            events.write(row, only=more)

    def history(self) -> list[Row]:
        return [row for row, _ in read_rows(self.path / METRICS)]

    # Checkpoints.

    def save_checkpoint(
        self, state: Any, iteration: int, records: int = 0, summary: Row | None = None
    ) -> None:
        """`records` of the journal are on disk. A `summary` finishes the run."""
        metrics = self.path / METRICS
        with writing(self.path):
            metrics.touch()
            for path in (metrics, *map(self._critic_path, self._unsynced)):
                _sync_file(path)
            _sync_folder(self.path / CRITICS)
            _sync_folder(self.path)
            logged = metrics.read_bytes()
        self._unsynced.clear()
        logged = b"".join(logged.splitlines(keepends=True)[: iteration + 1])
        saved = Checkpoint(state, iteration, records, len(logged), zlib.crc32(logged.removesuffix(_ROW_END)))
        if summary is not None:
            summary = {"versions": _versions(), **summary, "format_version": FORMAT_VERSION}
            saved = saved._replace(summary_crc32=checksum(summary))
        self._replace(self.path / CHECKPOINT, pack_tree(saved._asdict()))
        if summary is not None:
            self._write_json(SUMMARY, summary)

    def checkpoint(self) -> Checkpoint | None:
        if not (path := self.path / CHECKPOINT).exists():
            return None
        with reading(path):
            return Checkpoint(**unpack_tree(path.read_bytes()))

    def steps(self, codec: Codec) -> Iterable[Step]:
        checkpoint = self.checkpoint()
        return Journal(self.path / JOURNAL, codec.spec, checkpoint.records if checkpoint else None)

    def last_policy(self, rows: int) -> int:
        """The k of the last row, unless a power cut has cost a critic that came after the checkpoint."""
        checkpoint, last = self.checkpoint(), max(rows - 1, 0)
        for k in range(checkpoint.iteration if checkpoint else last, last):
            if not self.has_critic(k):
                warnings.warn(
                    f"{self._critic_path(k)} is lost, so the policy is pi_{k}. Resuming makes it again.",
                    stacklevel=2,
                )
                return k
        return last

    def upgrade(self, codec: Codec) -> None:
        """Bring the files to today's format, which a new folder has."""

    def rewind(self, iteration: int | None) -> None:
        """Forget all that came after `iteration`, or everything if it is None, so that training can go on."""
        last = -1 if iteration is None else iteration
        stale = [self.path / SUMMARY, self.path / PARTIAL]
        self._close_events()
        self._oldest, kept_bytes = None, 0
        with writing(self.path):
            for path in stale + [self.path / CHECKPOINT] * (iteration is None):
                _once_free(path.unlink, True)
            for k in self._stored_critics():
                if k >= last:
                    self._drop_critic(k)
            for row, size in read_rows(self.path / METRICS):
                if row["iteration"] > last:
                    break
                kept_bytes += size
            with (self.path / METRICS).open("ab") as file:
                file.truncate(kept_bytes)
            self._event_file()

    def _acquire(self) -> None:
        with writing(self.path):
            self._lock = locked(self.path)

    def _verify(self) -> None:
        """Refuse a newer format, and files that are not as they were when the checkpoint was saved."""
        self.task()
        checkpoint, summary, metrics = self.checkpoint(), self.summary(), self.path / METRICS
        if checkpoint is None:  # so no hole in the rows is known to be a power cut's
            if metrics.exists() and b"\0" in metrics.read_bytes():
                raise damaged(metrics)
            return
        if summary and checkpoint.summary_crc32 not in (None, checksum(summary)):
            raise damaged(self.path / SUMMARY)
        with reading(metrics):
            logged = metrics.read_bytes()
        covered = logged[: max(checkpoint.metrics_bytes - len(_ROW_END), 0)]
        whole = len(logged) >= checkpoint.metrics_bytes and logged.count(b"\n") > checkpoint.iteration
        if not whole or checkpoint.metrics_crc32 not in (None, zlib.crc32(covered)):
            raise damaged(metrics)

    def _event_file(self) -> EventFile:
        if self._events is None:
            self._events = EventFile(self.path, self._config or self.config(), self.history())
        return self._events

    def _close_events(self) -> None:
        if self._events is not None:
            self._events.close()
        self._events = None

    def _critic_path(self, k: int) -> Path:
        return self.path / CRITICS / f"{k:06d}.safetensors"

    def _stored_critics(self) -> list[int]:
        return [int(path.stem) for path in (self.path / CRITICS).glob("*.safetensors") if path.stem.isdigit()]

    def _drop_critic(self, k: int) -> None:
        _once_free(self._critic_path(k).unlink, True)
        self._unsynced.discard(k)

    def _write_json(self, name: str, content: Row) -> None:
        self._replace(self.path / name, _strict_json(content, 2) + b"\n")

    def _replace(self, path: Path, data: bytes, sync: bool = True) -> None:
        """Readers see the old file or the new one, never a part."""
        partial = self.path / PARTIAL
        with writing(self.path):
            try:
                partial.write_bytes(data)
                if sync:
                    _sync_file(partial)
                path.parent.mkdir(exist_ok=True)
                _once_free(partial.replace, path)
            finally:
                partial.unlink(missing_ok=True)
            if sync:
                _sync_folder(path.parent)


def _new_folder(label: str) -> Path:
    """Only one process can succeed in making a given folder, so no two runs share one."""
    name = time.strftime("%Y-%m-%d_%H-%M-%S_") + re.sub(r"[^\w.-]+", "-", label)[:60]
    Path("runs").mkdir(exist_ok=True)
    path, numbers = Path("runs", name), itertools.count(2)
    while True:
        with suppress(FileExistsError):
            path.mkdir()
            return path
        path = Path("runs", f"{name}_{next(numbers)}")


def _strict_json(content: Row, indent: int | None = None) -> bytes:
    for key, value in content.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise UserError(
                f"Training diverged: `{key}` is {value}. Lower the learning rates or the step size."
            )
    return json.dumps(content, allow_nan=False, indent=indent).encode()


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("deep-hpmd", "torch", "gymnasium", "numpy", "scipy", "hydra-core", "safetensors"):
        with suppress(metadata.PackageNotFoundError):  # a checkout need not be installed
            versions[package] = metadata.version(package)
    return versions


def _read_tensors(path: Path) -> dict[str, Tensor]:
    with reading(path):
        return unpack_tensors(path.read_bytes())


def _once_free(change: Callable[[Any], object], argument: object) -> None:
    """Windows refuses to replace or delete a file that a reader or a virus scanner has open."""
    for pause in PAUSES:
        with suppress(PermissionError):
            change(argument)
            return
        time.sleep(pause)
    change(argument)


def _sync_file(path: Path) -> None:
    with path.open("rb+") as file:
        make_durable(file.fileno())


def _sync_folder(path: Path) -> None:
    """Make the folder's names durable, on the systems that can."""
    with suppress(OSError), ExitStack() as stack:
        descriptor = os.open(path, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        make_durable(descriptor)
