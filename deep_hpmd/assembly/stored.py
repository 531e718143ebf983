"""A stored run's model, value and search, without its environment."""

from typing import Any

import torch

from deep_hpmd.assembly.learner import Parts, build_parts
from deep_hpmd.assembly.own import find, is_own
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import changed, flatten
from deep_hpmd.data.step import Step
from deep_hpmd.declare import OBJECT
from deep_hpmd.deep.policy.critic import NeuralCritic
from deep_hpmd.deep.value.leaf import NetworkLeaf
from deep_hpmd.envs.feeder import Feeder
from deep_hpmd.errors import UserError
from deep_hpmd.feedback.policy import LinearPolicy
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.hpmd.leaves import SimulatorLeaf
from deep_hpmd.hpmd.protocols import Policy, Theta
from deep_hpmd.hpmd.state import restore, snapshot

SEARCHED = ("model", "prices", "appraisal", "leaf")  # the parts of a learner whose state a search reads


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


@torch.no_grad()
def refitted_parts(config: Config, task: TaskInfo, steps: list[Step], policy: Policy, h: int) -> Parts:
    """From the run's steps and its last policy, where no checkpoint holds the model."""
    parts = searching_parts(config, task, h, len(steps))
    learner, replay = parts.learner, parts.replay
    assert replay is not None
    Feeder(replay, task.codec, config.seed, config.outliers)(steps)
    for name, stage in learner.before.items():
        stage(learner.streams[name])
    if isinstance(learner.leaf, SimulatorLeaf | NetworkLeaf):
        learner.leaf.policy = policy
    if isinstance(policy, LinearPolicy):
        vars(learner.policy).update(vars(policy))
    learner.leaf.refresh(learner.sampler(learner.streams["sampler"]), learner.streams["leaf"])
    return parts


def restore_search(learner: Learner, state: dict[str, Any]) -> None:
    learner.load_state_dict({name: state[name] for name in SEARCHED if name in state})


def searching_parts(config: Config, task: TaskInfo, h: int, steps: int = 0) -> Parts:
    """On the CPU, with a search of depth h and room for so many steps.

    The critic and the policy play no part in a search, so plain ones stand in for the run's.
    """
    plain = {"mirror": "kl", "stepsize": "constant", "features": "auto", "policy": "on_demand"}
    plain |= {"critic": "neural", "sampler": "replay"} | (
        {"lookahead": "beam"} if is_own(config, "lookahead") else {}
    )
    sizes = {"h": h, "steps": 0, "sampler.states": 1, "checkpoint.keep": None}
    own = {
        part: find(config, part, {part: OBJECT} | task.own)
        for part in ("model", "encoder")
        if is_own(config, part)
    }
    described = TaskInfo(
        task.codec, own=own, reward=task.reward, given_steps=steps, columns=task.columns, loops=task.loops
    )
    return build_parts(changed(config, flatten(plain) | sizes), Task(described), torch.device("cpu"))


def carry_over(old: Parts, new: Parts, theta: Theta) -> None:
    """To the parts of a longer window: the last critic, widened, and what was measured of the plant."""
    if isinstance(critic := new.learner.critic, NeuralCritic):
        critic.start_from(theta)
    new.learner.load_state_dict(old.learner.state_dict(["prices"]))
    if old.bundle.world and new.bundle.world:
        watched = {"surprise": old.learner.state_dict(["model"])["model"]["surprise"]}
        new.learner.load_state_dict({"model": watched})
        restore(new.bundle.world.drift, snapshot(old.bundle.world.drift), new.learner.streams.device)
