"""Logs, and the steps of another run, in the terms of the task."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.data.logs import Logs, read_logs
from deep_hpmd.data.step import Step
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.declare import OBJECT
from deep_hpmd.envs.spaces.logged import encoded
from deep_hpmd.errors import UserError
from deep_hpmd.store.upgrade.folder import open_folder
from deep_hpmd.trained.run import Run


@dataclass(frozen=True)
class Columns:
    """A run's quantities, as tables or an FMU named them. `task.json` keeps them, also through `start`."""

    observations: list[str] = field(default_factory=list)
    actions: list[str] = field(default_factory=list)
    labels: dict[str, Any] = field(default_factory=dict)  # what an action's numbers stand for, by its name

    @classmethod
    def of(cls, run: Run | None) -> "Columns":
        if run is None:
            return cls()
        named = {
            "observations": run.policy.config.data.observations,
            "actions": run.policy.config.data.actions,
        }
        return cls(**named | open_folder(run.dir).task().get("columns", {}))

    def under(self, own: "Columns") -> "Columns":
        """With an environment's `own` names, where it has any."""
        for old, new in ((self.observations, own.observations), (self.actions, own.actions)):
            if any(name in old and old.index(name) != i for i, name in enumerate(new)):
                raise UserError(f"The given steps have {', '.join(old)}. Give env.kwargs the same order.")
        return Columns(own.observations or self.observations, own.actions or self.actions, self.labels)

    def matched(self, config: Config) -> Config:
        """With each column that the run knows in its old place. Others take the places that are left."""

        def ordered(new: list[str], old: list[str]) -> list[str]:
            if len(new) != len(old):
                return new
            others = [name for name in new if name not in old]
            return [name if name in new or not others else others.pop(0) for name in old]

        data, actions = config.data, ordered(config.data.actions, self.actions)
        low, high = (
            [ends[data.actions.index(name)] for name in actions]
            if actions and len(ends) == len(actions)
            else ends
            for ends in (data.low, data.high)
        )
        observations = ordered(data.observations, self.observations)
        return replace(
            config, data=replace(data, observations=observations, actions=actions, low=low, high=high)
        )


def read_data(config: Config, objects: dict[str, Any], known: Columns) -> tuple[Logs, Columns]:
    """`known` are the columns of the run that this one starts from."""
    data = known.matched(config).data
    if data.path == OBJECT and "data" not in objects:
        raise UserError("This run's data was a Python object, which is not stored. Pass it as data=.")
    if data.observations and not (data.reward or config.reward or config.setpoints):
        raise UserError(
            "The logs have no rewards. Name their column as data.reward, or give setpoints= or reward=."
        )
    renamed = dict(zip(data.actions, known.actions, strict=False))
    logs = read_logs(
        objects.get("data", data.path), data, {x: known.labels.get(old) for x, old in renamed.items()}
    )
    print(logs.report, flush=True)
    labels = {name: x for name, x in logs.labels.items() if x}
    return logs, Columns(data.observations, data.actions, labels) if data.observations else known


def as_steps(logged: Transitions, masks: list[np.ndarray] | None, task: TaskInfo) -> Step:
    """`masks` are those [N, A] before and after each step, if they were stored."""
    steps = encoded(logged, task.codec)
    if not task.codec.spec.masked:
        return steps
    if masks is None and steps.legal is not None and steps.next_legal is not None:  # from the observations
        masks = [steps.legal, steps.next_legal]
    if masks is None and "legal" in task.arrays:
        masks = [
            task.arrays["legal"].numpy()[rows[:, 0].astype(int)]
            for rows in (steps.observation, steps.next_observation)
        ]
    if masks is None:
        raise UserError(
            "The environment has action masks, and the given steps have none. "
            "Pass the steps to an Agent's `observe`, with their masks."
        )
    legal, next_legal = masks
    if legal.shape[1] != task.codec.spec.actions or not legal[np.arange(len(logged)), steps.action].all():
        raise UserError("The given steps hold actions that are illegal here. Give steps of this task.")
    return replace(steps, legal=legal, next_legal=next_legal)
