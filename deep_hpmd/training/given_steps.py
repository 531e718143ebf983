"""Logs, and the steps of another run, in the terms of the task."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.data.logs import Columns, Logs, read_logs
from deep_hpmd.data.step import Step
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.declare import OBJECT
from deep_hpmd.envs.spaces.logged import encoded
from deep_hpmd.errors import UserError


def read_data(config: Config, objects: dict[str, Any]) -> Logs:
    fields = asdict(config.data)
    path = fields.pop("path")
    if path == OBJECT and "data" not in objects:
        raise UserError("This run's data was a Python object, which is not stored. Pass it as data=.")
    fields.update(low=config.data.low or None, high=config.data.high or None)
    logs = read_logs(objects.get("data", path), Columns(**fields))
    if not (logs.has_rewards or config.reward):
        raise UserError(
            "The logs have no rewards. Name their column as data.reward, or give a function as reward=."
        )
    print(logs.report, flush=True)
    return logs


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
