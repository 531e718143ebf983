"""TensorBoard's view of the metrics rows, and of the settings.

The events' step is `env_steps` for a run that takes real steps, and `iteration` for any other. Their relative
time is the row's `seconds`. A null has no event, and a NaN or an infinity stops the run with the key's name.

A key that contains a slash is its own tag. `eval_return` is `eval/return`, `eta` is `policy/eta`, `lambda` is
`multiplier/lambda`, and `gap`, `bound` and `excess_cost` are under `theory/`. Other keys are under `run/`.

The HParams tab has a row for each run, named after its folder, with the settings that it began with. Those
that differ come first. The return and the gap are repeated under `_main/`, which puts them first too.
"""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import SummaryWriter

from deep_hpmd.config.schema import Config
from deep_hpmd.store.comparable import comparable
from deep_hpmd.store.reading import Row

_TAGS = {"eval_return": "eval/return", "gap": "theory/gap", "bound": "theory/bound", "eta": "policy/eta"}
_TAGS |= {"excess_cost": "theory/excess_cost", "lambda": "multiplier/lambda"}


class EventFile:
    """Each opening of a run for writing adds a file, which takes over from the step of the last of `rows`.

    Later events are purged. Those of that step are written again, as a kill may have torn them.
    """

    def __init__(self, folder: Path, config: Config, rows: list[Row]) -> None:
        self.step_key = config.spent_key
        names = (re.match(r"events\.out\.tfevents\.(\d+)", path.name) for path in folder.iterdir())
        begun = [int(name[1]) for name in names if name]
        # A row is dated `started` plus its seconds, so that a pause leaves no gap in the time axis.
        self.started = min(begun, default=int(time.time()))
        first = self._step(rows[-1]) if begun and rows else 0
        self._writer = SummaryWriter(str(folder), purge_step=first)
        # `add_hparams` would make a sub-run. With no trial id, the tab names the row after the folder.
        self._add(hparams_pb(comparable(config), "", self.started), first, self.started)
        for row in rows:
            if self._step(row) >= first:
                self.write(row)

    def write(self, row: Row, only: Row | None = None) -> None:
        """The row, or `only` what was added to it."""
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in _scalars(only or row)]
        self._add(Summary(value=values), self._step(row), self.started + (row.get("seconds") or 0))

    def close(self) -> None:
        with suppress(OSError):  # `write` has raised it already
            self._writer.close()

    def _step(self, row: Row) -> int:
        return row.get(self.step_key) or 0

    def _add(self, summary: Summary, step: int, date: float) -> None:
        assert self._writer.file_writer is not None
        self._writer.file_writer.add_summary(summary, step, date)
        self._writer.flush()  # or the writer's thread would keep a full disk to itself


def _scalars(row: Row) -> Iterator[tuple[str, float]]:
    for key, value in row.items():
        if isinstance(value, int | float):
            yield key if "/" in key else _TAGS.get(key, f"run/{key}"), float(value)
            if key in ("eval_return", "gap"):  # the HParams tab shows the first few tags, by name
                yield f"_main/{key}", float(value)
