"""A run's folder. Each file is replaced atomically or can be repaired, so a kill loses no checkpoint."""

import errno
import itertools
import json
import math
import os
import platform
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout
from safetensors import safe_open
from torch import Tensor

from deep_hpmd.config.resolve import from_yaml, to_yaml
from deep_hpmd.config.schema import Config
from deep_hpmd.errors import Interrupted, UserError
from deep_hpmd.runs.checkpoint import pack_tensors, pack_tree, unpack_tensors, unpack_tree
from deep_hpmd.runs.events import EVENT_FILES, EventFile
from deep_hpmd.runs.reading import (
    CONFIG,
    FORMAT_VERSION,
    METRICS,
    SUMMARY,
    TASK,
    Row,
    damaged,
    read_json,
    read_rows,
    reading,
)

ARRAYS, CHECKPOINT, CRITICS = "arrays.safetensors", "checkpoint.safetensors", "critics"
PARTIAL = ".deep-hpmd-partial"  # where a file is written before it takes its name


class RunFolder:
    """Made by `create` or `open`. A writer holds the folder's lock until `close`, or the end of `with`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._lock: FileLock | None = None
        self._events: EventFile | None = None
        self._config: Config | None = None  # parsing the config again would take longer than an iteration
        self._unsynced: set[int] = set()  # critics written since the last checkpoint
        self._oldest: int | None = None  # no critic below this one is on disk

    @classmethod
    def create(cls, run_dir: str | os.PathLike[str] | None, label: str) -> Self:
        with _writing(Path(run_dir or "runs")):
            folder = cls(run_dir or _new_folder(label))
            folder.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as on_failure:
            on_failure.enter_context(folder)._acquire()
            if any((folder.path / name).exists() for name in (CONFIG, METRICS, CHECKPOINT, SUMMARY)):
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
        self._replace(self.path / CONFIG, to_yaml(config).encode())
        self._config = config

    def config(self) -> Config:
        return from_yaml(self.path / CONFIG)

    def write_task(self, task: Row) -> None:
        self._write_json(TASK, task)

    def task(self) -> Row:
        return read_json(self.path / TASK)

    def write_arrays(self, arrays: dict[str, Tensor]) -> None:
        self._replace(self.path / ARRAYS, pack_tensors(arrays))

    def arrays(self) -> dict[str, Tensor]:
        stored = (self.path / ARRAYS).exists() or self.task().get("arrays")
        return _read_tensors(self.path / ARRAYS) if stored else {}

    def write_summary(self, summary: Row) -> None:
        self._write_json(SUMMARY, {"versions": _versions(), **summary})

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

    def drop_critics(self, before: int) -> None:
        if self._oldest is None:
            self._oldest = min(self._stored_critics(), default=0)
        for k in range(self._oldest, before):
            self._drop_critic(k)
        self._oldest = max(self._oldest, before)

    # Metrics.

    def log(self, row: Row) -> None:
        line = _strict_json(row) + b"\n"
        with _writing(self.path):
            with (self.path / METRICS).open("ab") as file:
                file.write(line)
            self._mirror(row)

    def history(self) -> list[Row]:
        return [row for row, _ in read_rows(self.path / METRICS)]

    # Checkpoints.

    def save_checkpoint(self, tree: Any, iteration: int) -> None:
        metrics = self.path / METRICS
        with _writing(self.path):
            metrics.touch()
            for path in (metrics, *map(self._critic_path, self._unsynced)):
                _sync_file(path)
            _sync_folder(self.path / CRITICS)
            _sync_folder(self.path)
        self._unsynced.clear()
        header = {"metrics_bytes": str(metrics.stat().st_size)}
        self._replace(self.path / CHECKPOINT, pack_tree((tree, iteration), header))

    def checkpoint(self) -> tuple[Any, int] | None:
        path = self.path / CHECKPOINT
        if not path.exists():
            return None
        with reading(path):
            tree, iteration = unpack_tree(path.read_bytes())
        return tree, iteration

    def rewind(self, iteration: int | None) -> None:
        """Forget all that came after `iteration`, or everything if it is None, so that training can go on."""
        last = -1 if iteration is None else iteration
        stale = [self.path / SUMMARY, self.path / PARTIAL, *self.path.glob(EVENT_FILES)]
        self._events, self._oldest, kept_bytes = None, None, 0
        with _writing(self.path):
            for path in stale + [self.path / CHECKPOINT] * (iteration is None):
                path.unlink(missing_ok=True)
            for k in self._stored_critics():
                if k > last:
                    self._drop_critic(k)
            for row, size in read_rows(self.path / METRICS):
                if row["iteration"] > last:
                    break
                kept_bytes += size
                self._mirror(row)
            with (self.path / METRICS).open("ab") as file:
                file.truncate(kept_bytes)

    def _acquire(self) -> None:
        # The operating system releases this lock when its holder dies.
        self._lock = FileLock(self.path / ".lock", thread_local=False)
        with _writing(self.path):
            try:
                self._lock.acquire(timeout=0)
            except Timeout:
                raise UserError(f"{self.path} is in use by a live run. Wait for it, or stop it.") from None

    def _verify(self) -> None:
        """Refuse a newer format, and files that are shorter than when they were saved."""
        self.task()
        self.summary()
        checkpoint, metrics = self.path / CHECKPOINT, self.path / METRICS
        if checkpoint.exists():
            with reading(checkpoint), safe_open(checkpoint, "numpy") as file:
                logged = int(file.metadata()["metrics_bytes"])
            with reading(metrics):
                if metrics.stat().st_size < logged:
                    raise damaged(metrics)

    def _mirror(self, row: Row) -> None:
        if self._events is None:
            started = time.time() - (row.get("seconds") or 0)
            self._events = EventFile(self.path, self._config or self.config(), started)
        self._events.write(row)

    def _critic_path(self, k: int) -> Path:
        return self.path / CRITICS / f"{k:06d}.safetensors"

    def _stored_critics(self) -> list[int]:
        return [int(path.stem) for path in (self.path / CRITICS).glob("*.safetensors") if path.stem.isdigit()]

    def _drop_critic(self, k: int) -> None:
        self._critic_path(k).unlink(missing_ok=True)
        self._unsynced.discard(k)

    def _write_json(self, name: str, content: Row) -> None:
        self._replace(
            self.path / name, _strict_json({**content, "format_version": FORMAT_VERSION}, 2) + b"\n"
        )

    def _replace(self, path: Path, data: bytes, sync: bool = True) -> None:
        """Readers see the old file or the new one, never a part."""
        partial = self.path / PARTIAL
        with _writing(self.path):
            try:
                partial.write_bytes(data)
                if sync:
                    _sync_file(partial)
                path.parent.mkdir(exist_ok=True)
                partial.replace(path)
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


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("deep-hpmd", "torch", "gymnasium", "numpy", "scipy", "hydra-core", "safetensors"):
        with suppress(metadata.PackageNotFoundError):  # a checkout need not be installed
            versions[package] = metadata.version(package)
    return versions


def _read_tensors(path: Path) -> dict[str, Tensor]:
    with reading(path):
        return unpack_tensors(path.read_bytes())


def _sync_file(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _sync_folder(path: Path) -> None:
    """Make the folder's names durable, on the systems that can."""
    with suppress(OSError), ExitStack() as stack:
        descriptor = os.open(path, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        os.fsync(descriptor)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "The disk is full: free some space, then go on from the last checkpoint with resume=RUN."
        else:
            remedy = "Use a folder that you can write to."
        raise UserError(f"Cannot write to {folder} ({error.strerror}).\n{remedy}") from None
