"""`cost_limit` on a finite MDP that is its own model."""

from deep_hpmd.assembly.model import ModelBundle
from deep_hpmd.assembly.task import Task
from deep_hpmd.config.usage import Usage
from deep_hpmd.hpmd.iteration import Learner


def priced(take: Usage, task: Task, bundle: ModelBundle) -> ModelBundle:
    return bundle


def add_multiplier(take: Usage, task: Task, bundle: ModelBundle, learner: Learner) -> None:
    pass
