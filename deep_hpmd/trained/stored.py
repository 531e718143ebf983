"""A run's task and its steps, as its folder holds them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.data.step import Step
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.windows import Windows
from deep_hpmd.hpmd.pairs import States
from deep_hpmd.store.folder import RunFolder
from deep_hpmd.store.upgrade.folder import open_folder


def stored_task(folder: RunFolder) -> TaskInfo:
    """Without the user's own code, which no folder holds."""
    facts = folder.task()
    names = facts.get("columns", {}).get("observations")
    return TaskInfo(
        Codec.from_json(facts["spaces"]),
        folder.arrays(),
        given_steps=facts["given_steps"],
        identity=facts["environment"],
        columns=folder.config().data.observations if names is None else names,
    )


def stored_steps(path: Path, codec: Codec) -> list[Step]:
    """Each episode whole, and the oldest first."""
    episodes: dict[tuple[int, int], list[Step]] = {}
    for step in open_folder(path).steps(codec):
        episodes.setdefault((step.copy, step.episode), []).append(step)
    for episode in list(episodes.values())[:-1]:  # one that was broken off, or that another copy is still in
        if not episode[-1].last:
            episode[-1] = replace(episode[-1], truncated=True)
    return [step for episode in episodes.values() for step in episode]


def transitions_of(steps: list[Step], codec: Codec) -> Transitions:
    spec = codec.spec

    def observations(rows: list[np.ndarray]) -> Any:
        return codec.stacked_observations(np.array(rows).reshape(len(rows), spec.width))

    actions = np.array([step.action for step in steps], float if spec.continuous else int)
    costs = np.array([step.cost for step in steps], float)
    return Transitions(
        observations([step.observation for step in steps]),
        codec.stacked_actions(actions.reshape(-1, spec.actions) if spec.continuous else actions),
        np.array([step.reward for step in steps], float),
        observations([step.next_observation for step in steps]),
        np.array([step.terminated for step in steps], bool),
        np.array([step.truncated for step in steps], bool),
        costs if len(costs) and np.isfinite(costs).all() else None,
    )


def learner_states(steps: list[Step], codec: Codec) -> States:
    """Where each of some steps began, as rows [N, W] with their history, and masks."""
    windows = Windows(codec)
    rows = torch.from_numpy(np.array([windows.learned(step).observation for step in steps]))
    legal = torch.from_numpy(np.array([step.legal for step in steps])) if codec.spec.masked else None
    return States(rows := rows.to(codec.spec.dtype), rows, legal)
