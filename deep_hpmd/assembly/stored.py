"""A stored run's model, value and search, without its environment."""

from dataclasses import replace
from typing import Any

import torch

from deep_hpmd.assembly.learner import Parts, build_parts
from deep_hpmd.assembly.own import find, is_own
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.resolve import resolve
from deep_hpmd.config.schema import OBJECT, Config
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.iteration import Learner

SEARCHED = ("history", "model", "appraisal", "leaf")  # the parts of a learner whose state a search reads


def restored_parts(config: Config, task: TaskInfo, state: dict[str, Any], h: int) -> Parts:
    """From the learner's `state` in a checkpoint."""
    parts = searching_parts(config, task, h)
    try:
        restore_search(parts.learner, state)
    except (RuntimeError, LookupError):
        if not (own := [part for part in ("model", "encoder") if is_own(config, part)]):
            raise
        raise UserError(
            f"The stored weights do not fit this {' or '.join(own)}. Pass the run's own."
        ) from None
    return parts


def restore_search(learner: Learner, state: dict[str, Any]) -> None:
    learner.load_state_dict({name: state[name] for name in SEARCHED if name in state})


def searching_parts(config: Config, task: TaskInfo, h: int) -> Parts:
    """On the CPU, with a search of depth h.

    The critic and the policy play no part in a search, so plain ones stand in for the run's.
    """
    plain, device = resolve({"env.id": None}), torch.device("cpu")
    searching = replace(
        config,
        h=h,
        steps=0,
        mirror=plain.mirror,
        stepsize=plain.stepsize,
        features=plain.features,
        checkpoint=plain.checkpoint,
        policy=replace(plain.policy, min_std=config.policy.min_std),
        critic=replace(config.critic, name="neural"),
        sampler=replace(config.sampler, name="replay", states=1),
        model=replace(config.model, curiosity=0.0),
        lookahead=plain.lookahead if is_own(config, "lookahead") else config.lookahead,
    )
    own = {
        part: find(config, part, {part: OBJECT} | task.own)
        for part in ("model", "encoder")
        if is_own(config, part)
    }
    described = TaskInfo(task.codec, own=own, finds_gamma=task.finds_gamma, reward=task.reward)
    return build_parts(searching, Task(described), device)
