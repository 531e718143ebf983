"""What `train` and `load` return."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from deep_hpmd.assembly.learner import Parts
from deep_hpmd.assembly.own import METHODS, POLICY_PARTS, find, find_function, is_own
from deep_hpmd.assembly.stored import refitted_parts, restored_parts
from deep_hpmd.assembly.task import TaskInfo, feature_function
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import changed, flatten
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.declare import OBJECT
from deep_hpmd.diagnostics.estimates import NOT_SHOWN
from deep_hpmd.envs.reward import Reward
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.precision import full_precision
from deep_hpmd.store.folder import RunFolder
from deep_hpmd.store.upgrade.folder import open_folder
from deep_hpmd.trained.model import TrainedModel
from deep_hpmd.trained.planner import Planner
from deep_hpmd.trained.policy import TrainedPolicy, stored_length
from deep_hpmd.trained.stored import stored_steps, stored_task, transitions_of


class Run:
    """A run's folder, as `train`, `load` and `Agent.run` give it.

    Attributes:
        dir: The folder, a `Path`.
        history: The rows of metrics.jsonl: a dict for each pi_k, from k = 0.
        summary: The dict in summary.json. It is empty until the run has finished.
        policy: The `TrainedPolicy` of the last row, never the best by evaluation. After logs alone it is
            pi_0, the clone, unless the last was shown to be better.
    """

    def __init__(
        self, folder: RunFolder, config: Config, task: TaskInfo, save: Callable[[], None] | None = None
    ) -> None:
        """`save` brings the checkpoint up to date, if the run is live in this process."""
        self._save = save
        self.dir: Path = folder.path
        self.history: list[dict[str, Any]] = folder.history()
        self.summary: dict[str, Any] = folder.summary()
        self._last = last = folder.last_policy(len(self.history))
        withheld = self.summary.get("estimates", {}).get("verdict") == NOT_SHOWN
        self.policy = TrainedPolicy(folder, config, task, 0 if withheld else last, last)

    @cached_property
    def model(self) -> TrainedModel:
        """The `TrainedModel` in the latest checkpoint. A run that planned in a simulator has none."""
        return TrainedModel(self._restored(1).bundle, self.policy.task)

    def planner(self, h: int | None = None) -> Planner:
        """A policy that searches the run's model before each action.

        Args:
            h: The depth of the search. By default it is that of the last iteration.

        Returns:
            A `Planner`.
        """
        policy = self.policy
        h = None if h is None else changed(policy.config, flatten({"h": h})).h
        parts = self._restored(h or int(self.history[-1].get("lookahead/depth", 1) if self.history else 1))
        return Planner(parts, policy.task, policy._policy)

    def transitions(self) -> Transitions:
        """The real steps that the folder holds now, as `Transitions`.

        Episodes come whole and oldest first, so those from `data` or `start` lead. Every episode but the last
        ends with `terminated` or `truncated`, also if it was broken off. If observations have an image, their
        other numbers are rounded to float32.
        """
        codec = self.policy.task.codec
        return transitions_of(stored_steps(self.dir, codec), codec)

    @full_precision()
    def _restored(self, h: int) -> Parts:
        config, task = self.policy.config, self.policy.task
        if config.model.name == "simulator":
            raise UserError("This run planned in a simulator, and has no model. Train with method=deep.")
        if self._save:
            self._save()
        checkpoint = (folder := open_folder(self.dir)).checkpoint()
        state = checkpoint.state.get("learner", {}) if checkpoint else {}
        # A leaf has no bounds until it has been fitted, and it is fitted in the model.
        if (
            checkpoint
            and checkpoint.iteration
            and "leaf" in state
            and stored_length(folder, checkpoint.iteration, task.codec.window) == task.codec.window.length
            and state["leaf"].get("bounds", ()) is not None
        ):
            return restored_parts(config, task, state, h)
        if not (self._last and (steps := stored_steps(self.dir, task.codec))):
            raise UserError("This run has no model to read: it has just begun. Train it further.")
        return refitted_parts(config, task, steps, self.policy._policy, h)

    def __repr__(self) -> str:
        return f"Run({str(self.dir)!r}, iteration={self.policy.iteration})"


def open_run(folder: str | os.PathLike[str], parts: dict[str, Any]) -> Run:
    if unknown := sorted(set(parts) - {"features", "reward", *METHODS}):
        raise UserError(
            f"`load` takes no part `{unknown[0]}`. Choose from features, reward, {', '.join(METHODS)}."
        )
    opened = open_folder(folder)
    task, config = stored_task(opened), opened.config()
    if config.features.name == "function":
        task.function = feature_function(parts.get("features"), task.codec)
    for part in POLICY_PARTS:
        if is_own(config, part):
            task.own[part] = find(config, part, {part: OBJECT} | parts)
    task.own |= {part: parts[part] for part in ("model", "encoder") if part in parts}
    if config.reward and "reward" in parts:
        task.reward = Reward(find_function(config, "reward", parts), task.codec)
    return Run(opened, config, task)
