"""`run.planner`: a search of the model before each action."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deep_hpmd.assembly.learner import Parts
from deep_hpmd.core.distributions import Gaussian
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.samplers.base import States, every_action
from deep_hpmd.training.model import Read, encoded

CANDIDATES = 16  # continuous actions drawn from the policy, beside its most likely one


class Planner:
    """Takes the action with the highest Q_h: of all legal ones, or of some around the policy's."""

    def __init__(
        self, parts: Parts, codec: Codec, read: Read, policy: Callable[[Tensor, Tensor | None], Tensor]
    ) -> None:
        self._parts, self._codec, self._read, self._policy = parts, codec, read, policy
        self._generator = torch.Generator().manual_seed(0)

    @torch.no_grad()
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """As the policy's. With `deterministic`, the search makes the same draws at every call."""
        at, batched = self._read(observation, action_masks)
        at = at._replace(states=encoded(self._parts.planned, self._codec, at))
        generator = torch.Generator().manual_seed(0) if deterministic else self._generator
        actions = self._codec.actions(self._best(at, generator))
        return actions if batched else actions[0], None

    def _best(self, at: States, generator: torch.Generator) -> Tensor:
        learner = self._parts.learner
        family = learner.policy.update.family
        if isinstance(family, Gaussian):
            noise = torch.randn(CANDIDATES // 2, family.actions, generator=generator)
            noise = torch.cat([torch.zeros(1, family.actions), noise, -noise])
            actions = family.around(self._policy(at.observations, None), noise)
            pairs = every_action(at, len(noise))._replace(actions=actions)
        else:
            pairs = every_action(at, family.actions)
        q = pairs.table(learner.lookahead(*pairs.listed(), generator).deep)
        best = q.masked_fill(pairs.weights == 0, -torch.inf).argmax(-1)
        return pairs.actions[torch.arange(len(best)), best]
