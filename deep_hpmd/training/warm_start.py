"""What a run is given to start from: logs, another run, or a controller."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.assembly.auto import adapted
from deep_hpmd.assembly.own import POLICY_PARTS, find_function, is_own, named
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.data.step import Step, by_field
from deep_hpmd.declare import AUTO
from deep_hpmd.deep.policy.cloning import Teacher
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.logged import as_space
from deep_hpmd.errors import UserError
from deep_hpmd.store.folder import RunFolder
from deep_hpmd.trained.policy import TrainedPolicy
from deep_hpmd.trained.run import Run, open_run
from deep_hpmd.trained.stored import stored_steps, stored_task, transitions_of
from deep_hpmd.training.controller import Controller
from deep_hpmd.training.given_steps import Columns, as_steps, read_data

FEWEST_ITERATIONS, MOST_ITERATIONS = 40, 1000  # and between those, the root of the number of steps
NO_CONTROLLER = (
    "The policy now acts alone. To keep the run's controller as a fallback, pass controller= again."
)


class Guides(NamedTuple):
    controller: Controller | None
    old: TrainedPolicy | None  # of the run that this one starts from

    def teacher(self, codec: Codec) -> Teacher | None:
        """Whose actions pi_0 imitates, if not those of the steps. One with memory cannot be asked."""
        if self.controller:
            return None if self.controller.remembers else partial(self.controller.labels, codec.window)
        return _old_policy(self.old, codec) if self.old else None


@dataclass
class WarmStart:
    """A run that resumes has the steps in its journal, and needs a teacher only until pi_0 is fitted."""

    config: Config
    objects: dict[str, Any]
    folder: RunFolder | None
    named: Columns = field(default_factory=Columns)  # by the environment

    def __post_init__(self) -> None:
        config, new = self.config, self.folder is None
        self._teaches = self.folder is None or not self.folder.has_initial()
        self._run: Run | None = None
        if config.start and self._teaches:
            self._run = _old_run(config, self.objects)
        self._logs, self.columns = None, Columns.of(self._run).under(self.named)
        if config.data.path and new:
            self._logs, self.columns = read_data(config, self.objects, self.columns)
            self.columns = self.columns.under(self.named)
        self.steps: Step | None = None

    @property
    def report(self) -> str | None:
        return str(self._logs.report) if self._logs else None

    @property
    def masked(self) -> bool:
        return self._run is not None and self._run.policy.task.codec.spec.masked

    def codec(self) -> Codec:
        """The spaces, for a run that has no environment to tell them."""
        if self.folder:
            return stored_task(self.folder).codec
        if self._run:
            old = self._run.policy.task.codec
            return adapted(self.config, old.read_as(factored=False))
        assert self._logs is not None
        codec = Codec(as_space(self._logs.observation_space), as_space(self._logs.action_space))
        return adapted(self.config, codec)

    def time_limit(self) -> int | None:
        """The length of the longest logged episode, if it looks cut by a limit."""
        if self._logs is None:
            return None
        logged = self._logs.transitions
        ends = np.flatnonzero(logged.terminated | logged.truncated)
        lengths = np.diff(ends, prepend=-1)
        longest = (lengths == lengths.max()) & ~logged.terminated[ends]
        return int(lengths.max()) if longest.sum() > 1 else None

    def take(self, config: Config, task: TaskInfo) -> Config:
        """Bring the steps into the task's terms, and settle how long they are learned from."""
        if self.folder:
            task.columns = stored_task(self.folder).columns
            return config
        config, parts, task.columns = self.columns.matched(config), [], self.columns.observations
        setpoints = task.setpoints(config)
        if self._run:
            old = self._run.policy.task.codec
            if config.history == AUTO:  # pi_0 is to see all that the old policy does
                longer = task.remembering(old.window.length)
                task.codec, task.reward = longer.codec, longer.reward
            if held := stored_steps(self._run.dir, old):
                masks = [np.array([x.legal for x in held]), np.array([x.next_legal for x in held])]
                parts.append(as_steps(transitions_of(held, old), masks if old.spec.masked else None, task))
        if self._logs:
            parts.append(logged := as_steps(self._logs.transitions, None, task))
            if setpoints and config.data.observations and not config.data.reward:
                parts[-1] = replace(logged, reward=setpoints.reward(logged.next_observation))
        if parts:
            steps = by_field(lambda x: np.concatenate(x) if np.ndim(x[0]) else x[0], parts)
            ends = np.cumsum([len(part.reward) for part in parts]) - 1
            steps.truncated[ends] |= ~steps.terminated[ends]  # each part's last episode
            if task.reward:
                steps = replace(
                    steps, reward=task.reward(steps.observation, steps.action, steps.next_observation)
                )
            if config.cost_limit is not None and not np.isfinite(steps.cost).all():
                raise UserError(
                    "`cost_limit` needs a cost at every step, and the given steps lack some. "
                    "Name their column as data.cost, or give Transitions(costs=)."
                )
            self.steps, task.given_steps = steps, len(steps.reward)
            usual = min(max(math.isqrt(task.given_steps), FEWEST_ITERATIONS), MOST_ITERATIONS)
            if config.iterations is None:
                config = replace(config, iterations=round(usual * config.effort))
        elif (config.start or config.controller) and (config.steps == 0 or config.iterations):
            raise UserError(
                "There is no step to learn from before the first real one. "
                "Add data=, or give a budget of steps=N alone."
            )
        return config

    def guides(self, codec: Codec) -> Guides:
        config, controller = self.config, None
        try:
            own = find_function(config, "controller", self.objects)
        except UserError:
            if self._teaches or config.limits or "controller" in self.objects:
                raise
            own = None
            warnings.warn(NO_CONTROLLER, stacklevel=4)
        if own is not None:
            controller = Controller(own, codec)
            if controller.remembers and config.env.copies > 1:
                raise UserError("A controller with memory can follow only one plant. Leave out env.copies.")
        return Guides(controller, self._run.policy if self._run else None)


def _old_policy(policy: TrainedPolicy, codec: Codec) -> Teacher:
    old = policy.task.codec

    def teacher(rows: Tensor, legal: Tensor | None) -> Tensor:
        present = codec.stacked_observations(codec.window.latest(rows).numpy(force=True))
        recalled = old.window.taken_from(rows.cpu(), codec.window)
        seen = old.window.showing(recalled, old.encode(present)[0])
        chosen = policy.greedy(seen, None if legal is None else legal.cpu())
        applied = old.window.applied(old.window.past_of(seen), chosen).numpy()
        taken = codec.all_taken(old.stacked_actions(old.unscaled(applied)), clip=True)
        return codec.window.allowed(rows, torch.from_numpy(codec.scaled(taken)).to(rows.device))

    return teacher


def _old_run(config: Config, objects: dict[str, Any]) -> Run:
    """Its policy gets whichever of the user's parts the new run has."""
    parts = {part: objects.get(part, named(config, part)) for part in POLICY_PARTS if is_own(config, part)}
    run = open_run(str(config.start), parts | {"features": objects.get("features")})
    if run.policy.config.reward and not config.reward and config.steps != 0:
        raise UserError(
            f"The steps of {run.dir} were paid by a function, and new ones would not be. Give reward=."
        )
    return run
