"""A stored run's folder, whichever release wrote it."""

import os
from collections.abc import Iterable
from contextlib import closing
from typing import Any

from deep_hpmd.data.journal import JournalWriter
from deep_hpmd.data.step import Step
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError, reading
from deep_hpmd.store.checkpoint import Checkpoint, unpack_tree
from deep_hpmd.store.folder import CHECKPOINT, JOURNAL, RunFolder
from deep_hpmd.store.reading import FORMAT_VERSION
from deep_hpmd.store.upgrade import format_1

_STAGES = {"refit": "model", "appraise": "appraisal"}
_ATTRIBUTES = {"worth": "unknown_value", "fading": "penalty_decay", "payoff": "reward_head"}


def open_folder(path: str | os.PathLike[str], write: bool = False) -> RunFolder:
    return _AnyFormat.open(path, write)


class _AnyFormat(RunFolder):
    def checkpoint(self) -> Checkpoint | None:
        if not (path := self.path / CHECKPOINT).exists():
            return None
        if old := format_1.read_header(path):
            return old
        with reading(path):
            saved = Checkpoint(**{"format_version": 2} | unpack_tree(path.read_bytes()))
        if saved.format_version == 2:
            learner = saved.state["learner"]
            if self._has_unread_weights(learner):
                learner = {
                    name: x for name, x in learner.items() if name in ("critic", "policy", "lookahead")
                }
            saved.state["learner"] = _learner_of_format_2(learner)
        return saved

    def steps(self, codec: Codec) -> Iterable[Step]:
        if self._format_1() is None:
            return super().steps(codec)
        return format_1.held_steps(
            format_1.read_tree(self.path / CHECKPOINT), codec, self.config().env.copies
        )

    def last_policy(self, rows: int) -> int:
        """Resuming drops format 1's rows after the checkpoint, whose steps were not kept."""
        return super().last_policy(rows) if (old := self._format_1()) is None else old.iteration

    def upgrade(self, codec: Codec) -> None:
        task, old = self.task(), self._format_1()
        if task["format_version"] == FORMAT_VERSION and old is None:
            return
        lost = task["format_version"] == 1 and self.checkpoint() is None
        if lost and any(row["env_steps"] for row in self.history()):
            raise UserError(
                f"{self.path / CHECKPOINT} is missing, and held this run's steps. Restore it from a copy."
            )
        self.write_config(config := self.config())  # first, because reading the old one needs the old task
        if old is None:  # the next checkpoint replaces one of format 2
            self.write_task(task)
            return
        tree, records, forgotten = format_1.read_tree(self.path / CHECKPOINT), 0, 0
        if gather := tree["learner"]["gather"]:
            (self.path / JOURNAL).unlink(missing_ok=True)
            with closing(JournalWriter(self.path / JOURNAL, codec.spec)) as journal:
                for step in format_1.held_steps(tree, codec, config.env.copies):
                    journal.append(step)
                records, forgotten = journal.sync(), gather["collector"]["steps"] - journal.own
        self.write_task(task | {"forgotten_steps": forgotten})
        state = format_1.carried(tree, config, self.history()[old.iteration].get("gap"))
        self.save_checkpoint(state, old.iteration, records)

    def _has_unread_weights(self, learner: dict[str, Any]) -> bool:
        """Format 2's `history=auto` kept the longest window, and its model read only a part.

        Today's would read the rest through untrained weights, so it is fitted again: a board's model at once,
        and another when training goes on, as its stored scaling hides the rest until then.
        """
        if not (choice := learner.get("recall")) or choice["wanted"] >= self.task()["spaces"]["history"]:
            return False
        return self._lock is not None or not learner.get("appraise")

    def _format_1(self) -> Checkpoint | None:
        path = self.path / CHECKPOINT
        return format_1.read_header(path) if path.exists() else None


def _learner_of_format_2(old: dict[str, Any]) -> dict[str, Any]:
    new = {_STAGES.get(name, name): x for name, x in old.items() if not (name in _STAGES and x is None)}
    if "appraisal" in new:  # or the model may be the user's, whose names are not ours to change
        new |= {name: _renamed(new[name]) for name in ("model", "appraisal") if name in new}
    if head := (new.get("leaf") or {}).get("prediction"):
        units = {name: head[name] for name in ("moments", "units")}
        new["leaf"] = new["leaf"] | {"prediction": head | {"units": units}}
    if explorer := new.get("explorer"):
        new["explorer"] = explorer | {"learner": _learner_of_format_2(explorer["learner"])}
    return new


def _renamed(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    return {_ATTRIBUTES.get(name, name): _renamed(x) for name, x in state.items()}
