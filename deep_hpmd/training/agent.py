"""`Agent`: a run that the user's own loop drives."""

import math
import numbers
import os
import sys
import threading
import warnings
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from deep_hpmd.assembly.auto import adapted, settle
from deep_hpmd.assembly.learner import Parts, build_parts
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.resolve import resolve
from deep_hpmd.config.schema import Config
from deep_hpmd.config.usage import Usage
from deep_hpmd.config.values import changed
from deep_hpmd.data.step import Step
from deep_hpmd.envs.goals import has_goals
from deep_hpmd.envs.reward import read_reward
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.stepping import checked_mask, read_flag
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.precision import full_precision
from deep_hpmd.store.folder import RunFolder
from deep_hpmd.store.settings import user_layer
from deep_hpmd.store.upgrade.folder import open_folder
from deep_hpmd.trained.run import Run
from deep_hpmd.trained.stored import stored_task
from deep_hpmd.training import opening
from deep_hpmd.training.actor import ActingContext
from deep_hpmd.training.loop_steps import Buffer, Episodes
from deep_hpmd.training.priority import PauseLearner
from deep_hpmd.training.run import Training
from deep_hpmd.training.summary import summarise
from deep_hpmd.training.warm_start import WarmStart

NOT_RELABELLED = (
    "An agent has no environment to ask for rewards, so steps are no longer relabelled with other goals. "
    "train(env, resume=RUN) would go on with that."
)


@dataclass(frozen=True)
class Status:
    """How an agent stands.

    Attributes:
        acting: `"policy"` or `"controller"`: who chose the latest action.
        surprise: The model's error on the newest steps, before it was fitted to them, over its usual error.
            It is 1 until that has been measured, and for a board or a model of your own.
        changed: True from when the plant is judged to have changed until the model has caught up.
    """

    acting: str
    surprise: float
    changed: bool


class Agent:
    """A learner for a control loop of your own. It needs no environment and no budget.

    Make all calls from one thread. Use it in a `with` block, or call `close`.

    Args:
        observation_space: A Gymnasium space.
        action_space: A Gymnasium space, with finite bounds.
        **settings: Those of `train`. `steps` is ignored, and `resume`, `target_return`, `env.copies` and
            `model=simulator` are refused.
    """

    _buffer: Buffer
    _closed: bool
    _draws: int
    _episodes: Episodes
    _handed: Any
    _iterating: threading.Lock
    _stack: ExitStack
    _take: Usage
    _thread: ThreadPoolExecutor
    _training: Training
    _way: PauseLearner

    def __init__(self, observation_space: Any, action_space: Any, **settings: Any) -> None:
        if settings.get("resume") is not None:
            raise UserError("An agent takes no `resume`. Use Agent.open(folder).")
        objects = opening.take_objects(settings)
        given = {"env.id": None} | user_layer(settings)
        _check_learns_online(Config(method=given.get("method") or Config.method))
        # Any budget will do until the run has none, also where `config` is an agent's own.
        config = resolve(given | {"steps": sys.maxsize})
        if config.env.copies > 1:
            raise UserError("An agent follows one loop. Leave out env.copies.")
        config = changed(config, {"env.id": None})
        with ExitStack() as stack:
            self._open(config, TaskInfo(Codec(observation_space, action_space)), objects, None, stack)
        self._take.warn_of_idle(user_layer(settings, repeats=False))

    @classmethod
    def open(cls, folder: str | os.PathLike[str], **settings: Any) -> Self:
        """Go on with a run after a close or a crash, also with one that `train` began.

        Args:
            folder: The run's folder. Only one process at a time can write to it.
            **settings: Parts that were your own objects, `trust`, and settings that may change on resuming.

        Returns:
            An agent that has all the stored steps and the latest policy.
        """
        agent, objects = cls.__new__(cls), opening.take_objects(settings)
        with ExitStack() as stack:
            opened = stack.enter_context(open_folder(folder, write=True))
            _check_learns_online(opened.config())
            config = opening.resumed_config(
                opened, {"target_return": None} | settings | {"steps": sys.maxsize}
            )
            agent._open(config, task := stored_task(opened), objects, opened, stack)
            if (facts := opened.task())["environment"]:  # from now on its episodes are not `train`'s
                opened.write_task(facts | {"environment": None})
                if has_goals(task.codec.observation_space) and config.model.name == "learned":
                    warnings.warn(NOT_RELABELLED, stacklevel=2)
        return agent

    @property
    def run(self) -> Run:
        """The `Run` so far, read from the folder at each access."""
        return Run(open_folder(self._folder.path), self._config, self._task, self._save)

    @property
    def status(self) -> Status:
        """A `Status`. What it says of the model is from the latest iteration."""
        row, acting = self._training.last, "controller" if self._lent else "policy"
        return Status(acting, row.get("model/surprise", 1.0), bool(row.get("model/changed")))

    @full_precision()
    def act(self, observation: Any, deterministic: bool = False, action_masks: Any = None) -> Any:
        """Choose an action with the newest finished policy. It never trains.

        Args:
            observation: One observation.
            deterministic: Take pi_k's most likely action. By default the action is drawn, and explores.
            action_masks: The legal actions [A], if the task has masks that the observation does not hold.

        Returns:
            An action of the action space.
        """
        self._check_usable()
        training, codec = self._training, self._task.codec
        row, legal = codec.row(observation), None
        if action_masks is not None or codec.spec.masked:
            if codec.spec.choices and not self._journal.steps:  # masks are of joint actions
                self._start_masked(codec := codec.with_masks(shown=False))
                training = self._training
            legal = checked_mask(codec, action_masks, observation, False, "action_masks")
        episode = self._episodes.at(row, legal if codec.spec.masked else None)
        self._buffer.hold(observation, row)
        place, legal = ActingContext(row, 0, episode), None if legal is None else legal[None]
        # With the caller's own count, a second thread of torch would wait for the core that the learner has.
        with opening.torch_threads(self._config.threads), self._way.acting():
            draw, self._draws = None if deterministic else self._draws, self._draws + (not deterministic)
            chosen, (handed,) = training.actor([place], legal, training.steps, draw)
        action = codec.decode(chosen)
        self._handed, self._lent = codec.taken(action) if handed else None, handed
        return action

    def observe(
        self,
        observation: Any,
        action: Any,
        reward: float | None,
        next_observation: Any,
        terminated: bool,
        truncated: bool,
        action_masks: Any = None,
        next_action_masks: Any = None,
        cost: float | None = None,
    ) -> None:
        """Store one real step. Once this returns, the step survives the death of the process.

        You may read your sensors again before you act. The episode goes on while no quantity is further from
        the last `next_observation` than it has ever moved in a step, and counts and categories are the same.
        Otherwise the old episode counts as truncated. Under `rate_limit`, or a controller with memory, only
        the flags end one.

        A driver may fill one array at every read. The step then begins at what that array held when `act` or
        `observe` last saw it.

        Args:
            observation: Where the step began. If the last step did not end near there, a new episode starts.
            action: Any legal action, not only the one that `act` proposed.
            reward: One finite number, or None under `setpoints`.
            next_observation: Where the step ended, before any reset.
            terminated: Whether the task ended, so that no reward can follow.
            truncated: Whether the episode was cut short, as by a time limit.
            action_masks: The legal actions [A] at `observation`. Give them at every step, or at none.
            next_action_masks: The same at `next_observation`.
            cost: One finite number, which `cost_limit` needs at every step.

        Raises:
            UserError: For a wrong shape, a NaN or an illegal action. The step is then not stored.
        """
        self._check_open()
        codec = self._task.codec
        has_masks = action_masks is not None or next_action_masks is not None
        if has_masks and not codec.spec.masked and not self._journal.steps:  # the first step decides that
            codec = codec.with_masks(shown=False)
        terminated, truncated = read_flag(terminated, "terminated"), read_flag(truncated, "truncated")
        row, taken = codec.row(observation), codec.taken(action)
        row = self._buffer.began_at(observation, row, next_observation)
        try:
            next_row = codec.row(next_observation)
        except UserError as error:
            raise UserError(f"next_observation: {error}") from None
        if reward is None and self._setpoints:
            reward = float(self._setpoints.reward(next_row))
        reward = read_reward(reward)
        if self._task.reward:
            reward = self._task.reward.of_step(row, taken, next_row)
        legal = _mask(codec, action_masks, observation, False, "action_masks", taken)
        next_legal = _mask(
            codec, next_action_masks, next_observation, terminated or truncated, "next_action_masks"
        )
        if codec.spec != self._task.codec.spec:
            self._start_masked(codec)
        step = Step(
            observation=row,
            legal=legal,
            action=taken,
            reward=reward,
            cost=math.nan if cost is None else read_reward(cost, "cost"),
            handed=self._handed is not None and np.array_equal(taken, self._handed),
            next_observation=next_row,
            next_legal=next_legal,
            terminated=terminated,
            truncated=truncated,
            episode=self._episodes.at(row, legal),
        )
        self._training.record(step)
        self._episodes.note(step)
        self._buffer.hold(next_observation, None if step.last else next_row)
        self._draws, self._handed = 0, None
        self._check_usable()  # only now, so that an error of the learner's does not cost this step

    def learn(self, iterations: int | None = None, wait: bool = True) -> None:
        """Improve the policy from the steps so far.

        While it learns in a thread, it pauses for `act`, unless those calls are under 2 ms apart. `act` then
        may call your own critic's `q_values` while its `fit` runs. After an error in that thread, the next
        `learn` rebuilds the learner from the folder, and waits for that.

        Args:
            iterations: How many to run. By default, those that are due, which is often none.
            wait: If false, return at once and learn in a thread, whose errors a later call raises.
        """
        self._check_usable()
        if iterations is not None:
            if isinstance(iterations, bool) or not isinstance(iterations, numbers.Integral) or iterations < 0:
                raise UserError(f"`iterations` cannot be {iterations!r}. Give a whole number, 0 or more.")
            if iterations and not self._journal.steps:
                raise UserError("There is no step to learn from yet. Call `observe` first.")
        if wait or self._failed:
            self._collect_jobs(wait=True)
        if self._failed:
            self._rebuild()
        if iterations is None and not self._training.due():
            return
        if wait:
            self._learn(iterations)
        elif iterations is not None or len(self._jobs) < 2:  # one job that waits will do all that is due
            self._jobs.append(self._thread.submit(self._learn_behind, iterations))

    def close(self) -> None:
        """Let the iteration under way end, save the run with its summary, and free the folder."""
        if self._closed:
            return
        self._closed = True
        with self._stack:
            self._thread.shutdown()
            if not self._failed:
                self._training.save(summarise(self._training))
            self._collect_jobs(wait=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def _open(
        self,
        config: Config,
        task: TaskInfo,
        objects: dict[str, Any],
        folder: RunFolder | None,
        stack: ExitStack,
    ) -> None:
        _check_learns_online(config)
        if config.target_return is not None:
            raise UserError(
                "An agent does not evaluate. Leave out target_return, and end your loop yourself."
            )
        config = replace(config, steps=None)
        task.take_own(config, objects)
        if folder is None:
            task.codec = adapted(config, task.codec)
            config = settle(config, task.codec.spec, None)
        self._given = WarmStart(config, objects, folder)
        if self._given.masked and not task.codec.spec.masked:
            task.codec = task.codec.with_masks(shown=True)
        config = self._given.take(config, task)
        self._config, self._task, self._pools = config, task, ThreadpoolController()
        self._setpoints = task.setpoints(config)
        self._closed = self._failed = False
        self._draws = 0  # of actions since the last step, so that asking again gives another
        self._handed = None  # the action that `act` gave last, if it was the controller's
        self._way, self._buffer = PauseLearner(), Buffer()
        self._jobs: deque[Future[None]] = deque()
        self._iterating, self._thread = threading.Lock(), ThreadPoolExecutor(1, "deep-hpmd")
        self._training = self._started(task, folder, stack)
        takeover = self._training.takeover
        self._lent = bool(takeover and (takeover.lent or self._training.taught))
        stack.callback(lambda: self._training.close())
        self._stack = stack.pop_all()

    def _started(self, task: TaskInfo, folder: RunFolder | None, stack: ExitStack) -> Training:
        config = self._config

        def build(description: TaskInfo) -> Parts:
            return build_parts(config, Task(description), opening.find_device(config.device))

        with opening.computing(config.threads, self._pools), ExitStack() as on_failure:
            parts, guides = build(task), self._given.guides(task.codec)
            self._folder = folder or opening.create_folder(config, task, self._given, True, stack)
            self._config, self._take = opening.located(config, self._folder), parts.take
            training = Training(self._config, task, build, parts, self._folder, None, guides)
            on_failure.callback(training.close)
            training.start()
            on_failure.pop_all()
        assert training.experience is not None
        self._journal = training.experience.journal
        # A new set point must not free the valve from its rate limit, nor reset a controller.
        keeps_state = config.rate_limit or (guides.controller and guides.controller.remembers)
        self._episodes = Episodes(self._journal, guesses=not keeps_state)
        return training

    def _rebuild(self) -> None:
        """A learner that stopped inside an iteration is replaced by one from the folder."""
        old, self._training = self._training, self._started(self._task, self._folder, self._stack)
        old.close()
        self._failed = False

    def _start_masked(self, codec: Codec) -> None:
        """Begin the run again, before its first step, with the `codec` that takes masks."""
        self._folder.rewind(None)
        self._folder.write_task(self._folder.task() | {"spaces": codec.to_json()})
        unmasked, self._task.codec = self._task.codec, codec
        try:
            self._rebuild()
        except UserError:  # a part cannot take masks
            self._folder.write_task(self._folder.task() | {"spaces": unmasked.to_json()})
            self._task.codec = unmasked
            self._rebuild()
            raise

    def _learn(self, iterations: int | None) -> None:
        training, done = self._training, 0
        with opening.computing(self._config.threads, self._pools):
            while training.due() if iterations is None else done < iterations:
                if self._closed or self._failed:
                    return
                try:
                    with self._iterating:
                        training.iterate()
                except BaseException:
                    self._failed = True
                    raise
                done += 1

    def _save(self) -> None:
        with self._iterating:
            if not (self._closed or self._failed):
                self._training.save()

    def _learn_behind(self, iterations: int | None) -> None:
        with self._way:
            self._learn(iterations)

    def _collect_jobs(self, wait: bool) -> None:
        """Raise here whatever the learner raised in its thread."""
        while self._jobs and (wait or self._jobs[0].done()):
            error = self._jobs[0].exception()  # a Ctrl-C in this wait leaves the job listed
            self._jobs.popleft()
            if error:
                raise error

    def _check_open(self) -> None:
        if self._closed:
            raise UserError("This agent is closed. Go on with Agent.open(folder).")

    def _check_usable(self) -> None:
        self._check_open()
        self._collect_jobs(wait=self._failed)


def _check_learns_online(config: Config) -> None:
    if not config.online or config.model.name == "simulator":
        raise UserError(
            "An agent has no simulator to plan in. Use method=deep, with a learned model or your own."
        )


def _mask(
    codec: Codec, given: Any, observation: Any, last: bool, name: str, taken: Any = None
) -> np.ndarray | None:
    """The legal actions [A] as the journal holds them. `taken` must be among them."""
    if given is None and not codec.spec.masked:
        return None
    legal = checked_mask(codec, given, observation, last, name)
    if taken is not None and not legal[taken]:
        raise UserError(
            f"The action is illegal under its {name}. Give the action that was taken, and its mask."
        )
    if not (codec.spec.masked or legal.all()):
        raise UserError(f"{name} was missing at the run's first step. Give masks there and at every step.")
    return legal if codec.spec.masked else None
