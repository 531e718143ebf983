"""`run.planner`: a search of the model before each action."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deep_hpmd.assembly.learner import Parts
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.hpmd.distributions import Gaussian
from deep_hpmd.hpmd.factored import Factored
from deep_hpmd.hpmd.pairs import States, every_action, listed_pairs
from deep_hpmd.hpmd.precision import full_precision
from deep_hpmd.hpmd.streams import random_normal
from deep_hpmd.trained.model import encoded
from deep_hpmd.trained.reader import LEFT_OUT, Reader

CANDIDATES = 16  # continuous actions drawn from the policy, beside its most likely one


class Planner:
    """A policy that searches the model before each action, as `Run.planner` gives it.

    It takes the action with the highest Q_h: of all legal ones, or of some around the policy's.
    """

    def __init__(
        self, parts: Parts, task: TaskInfo, policy: Callable[[Tensor, Tensor | None], Tensor]
    ) -> None:
        self._parts, self._codec, self._read, self._policy = parts, task.codec, Reader(task), policy
        self._generator = torch.Generator().manual_seed(0)

    @torch.no_grad()
    @full_precision()
    def predict(
        self,
        observation: Any,
        state: Any = LEFT_OUT,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Choose actions by search.

        Args:
            observation, state, episode_start, action_masks: As for `TrainedPolicy.predict`.
            deterministic: Make the same random draws in every search, so equal inputs give equal actions.

        Returns:
            (action, state), as `TrainedPolicy.predict` does.
        """
        at, batched = self._read(observation, action_masks, state, episode_start)
        at = at._replace(states=encoded(self._parts.bundle, self._codec, at))
        generator = torch.Generator().manual_seed(0) if deterministic else self._generator
        return self._read.answer(at, self._best(at, generator), batched)

    def _best(self, at: States, generator: torch.Generator) -> Tensor:
        learner = self._parts.learner
        family = learner.policy.update.family
        if isinstance(family, Gaussian):
            noise = random_normal(generator, CANDIDATES // 2, family.numbers)
            noise = torch.cat([torch.zeros(1, family.numbers, dtype=torch.float32), noise, -noise])
            actions = family.around(self._policy(at.observations, None), noise)
            pairs = every_action(at, len(noise))._replace(actions=actions)
        elif isinstance(family, Factored) and at.legal is None:
            pi = self._policy(at.observations, None)
            actions = torch.cat([family.mode(pi)[:, None], family.neighbours(pi, CANDIDATES, generator)], 1)
            pairs = every_action(at, actions.shape[1])._replace(actions=actions)
        else:
            listed = self._codec.listed_actions()
            assert listed is not None
            pairs = listed_pairs(at, listed)
        q = pairs.table(learner.lookahead(*pairs.listed(), generator).deep)
        best = q.masked_fill(pairs.weights == 0, -torch.inf).argmax(-1)
        return pairs.actions[torch.arange(len(best)), best]
