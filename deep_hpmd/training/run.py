"""A run that is stepped from outside: it keeps the folder, and runs an iteration when it is told to.

The journal, the rows and the critics are the record. A checkpoint only spares the work of deriving the
learner's state from them, so opening a run redoes the iterations that came after it, and nothing is lost.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import torch
from torch import Tensor

from deep_hpmd.assembly.feedback import loops_in
from deep_hpmd.assembly.learner import Parts
from deep_hpmd.assembly.stored import carry_over
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.data.journal import JournalWriter
from deep_hpmd.data.step import Step
from deep_hpmd.deep.model.history import LENGTHS, grown_length, imitated_length
from deep_hpmd.deep.policy.behaviour import Behaviour
from deep_hpmd.deep.policy.regularised import PriorRegularisedPolicy
from deep_hpmd.diagnostics.monitor import Monitor
from deep_hpmd.envs.feeder import Feeder
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.envs.spaces.windows import Windows
from deep_hpmd.errors import UserError, damaged
from deep_hpmd.feedback.policy import LinearPolicy, clone
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.hpmd.protocols import Record
from deep_hpmd.hpmd.state import restore, snapshot
from deep_hpmd.hpmd.streams import derived_seed
from deep_hpmd.store.counts import Counts
from deep_hpmd.store.folder import COUNTS, JOURNAL, RunFolder
from deep_hpmd.store.reading import Row
from deep_hpmd.trained.policy import as_stored, recover
from deep_hpmd.training.actor import Actor
from deep_hpmd.training.experience import Experience
from deep_hpmd.training.memory import release_memory, reuse_memory
from deep_hpmd.training.schedule import due_at
from deep_hpmd.training.takeover import Takeover
from deep_hpmd.training.warm_start import Guides

Measure = Callable[[Row], Row]  # from the newest policy's row to what a driver adds to it


NO_COST = (
    "`cost_limit` needs a finite cost at every step, and this one has none. "
    'Give it as info["cost"], or as observe(..., cost=).'
)


class Training:
    """Making one reads and checks the folder. `start` then brings the learner up to date."""

    def __init__(
        self,
        config: Config,
        task: TaskInfo,
        build: Callable[[TaskInfo], Parts],
        parts: Parts,
        folder: RunFolder,
        monitor: Monitor | None,
        guides: Guides,
    ) -> None:
        """`parts` are what `build` makes of `task`. It makes others whenever the window grows."""
        self.config, self.folder, self.monitor = config, folder, monitor
        self._build, self.guides = build, guides
        self._history, checkpoint = folder.history(), folder.checkpoint()
        k = checkpoint.iteration if checkpoint else 0
        self.task = as_stored(task, folder, k)
        self.parts = parts if self.task is task else build(self.task)
        self.device, codec = self.learner.streams.device, task.codec
        self._due_at = partial(due_at, settings=config.replay, effort=config.effort, spec=codec.spec)
        self.experience: Experience | None = None
        self.takeover: Takeover | None = None
        self.last: Row = {}  # the newest row
        self.seconds = 0.0
        self._scheduled = 0  # iterations that were due when they ran
        self._looked = 0  # the steps in replay when the need for memory was last considered
        self.taught = any(guides) and not folder.has_initial()  # while a guide acts in the place of pi_0
        self._saved_at = time.perf_counter()
        self._recover_checked(k)
        folder.upgrade(codec)
        reuse_memory()
        checkpoint = folder.checkpoint()
        with ExitStack() as stack:
            if self.parts.replay:
                records = checkpoint.records if checkpoint else None
                kept = max(codec.window.length, LENGTHS[-1], config.feedback.longest)
                journal = JournalWriter(folder.path / JOURNAL, codec.spec, records, kept)
                stack.enter_context(closing(journal))
                self.experience = Experience(
                    journal, self._feeder(), folder.task()["forgotten_steps"], self.parts.limits
                )
                if guides.controller:
                    self.takeover = Takeover(codec, config.takeover, journal)
            self.counts = stack.enter_context(closing(Counts(folder.path / COUNTS)))
            self._saved_calls = 0
            if checkpoint:
                self._restore(checkpoint.state)
            elif self._history and self._history[-1]["env_steps"] > self.steps:
                raise damaged(folder.path / JOURNAL)
            self.close = stack.pop_all().close

    @property
    def learner(self) -> Learner:
        return self.parts.learner

    @property
    def behaviour(self) -> Behaviour:
        return self.parts.behaviour

    @property
    def codec(self) -> Codec:
        return self.task.codec

    @property
    def steps(self) -> int:
        return self.experience.steps if self.experience else 0

    @property
    def due_at(self) -> int:
        """The real steps after which the next iteration is due."""
        due, budget = self._due_at(self._scheduled), self.config.steps
        return budget if budget is not None and self.last["env_steps"] < budget < due else due

    @property
    def restored_steps(self) -> int:
        """The real steps behind the checkpoint. `start` reads replay as it was from then on."""
        return self._history[self.learner.policy.iteration]["env_steps"] if self._history else 0

    def start(self, measure: Measure | None = None) -> None:
        history, self._history = self._history, []
        self.folder.write_config(self.config)
        self.folder.rewind(len(history) - 1 if history else None)
        if self.experience and self.experience.given:
            with self.timed():
                self.experience.feed(0)
                self._regulate()
                self._remember(look=not self.folder.has_initial())
                self._imitate()
        if history:
            self._catch_up(history)
        else:
            self._follow()
            self._log({"eta": None} | (self.monitor(None) if self.monitor else {}), 0, measure)
        self.save()

    def record(self, step: Step) -> None:
        """Store a real step."""
        assert self.experience is not None
        if self.config.cost_limit is not None and not math.isfinite(step.cost):
            raise UserError(NO_COST)
        before = self.experience.journal.latest.get(step.copy)
        self.experience.journal.append(step)
        if self.guides.controller and self.takeover:
            self.guides.controller.note(step, before)
            self.takeover.note(step)

    def due(self) -> bool:
        if self.last["iteration"] < (self.config.iterations or 0):
            return True
        if self.experience is None or self._controller_is_acting():
            return False
        return self.steps >= self.due_at and self.experience.journal.steps > self.experience.replay.skipped

    def greedy(self, rows: Tensor, legal: Tensor | None) -> Tensor:
        """The newest policy's most likely actions."""
        if self.monitor:  # it has tabulated this policy
            return self.monitor.log_pi[rows[:, 0].long()].argmax(-1)
        return self.behaviour.greedy(rows.to(self.device), None if legal is None else legal.to(self.device))

    def iterate(self, measure: Measure | None = None) -> None:
        """One iteration on every step so far, with its critic and its row."""
        steps = self.steps
        with self.timed():
            played = self._feed(steps)
            self._regulate()
            self._remember(look=True)
            self._imitate()
            learner = self.learner
            iteration = learner.iterate()
            self.folder.write_critic(learner.policy.iteration - 1, iteration.record)
            self._follow()
        log_eta = float(iteration.record["log_eta"])
        done = (
            steps - self.last["env_steps"]
            if self.experience
            else learner.model.calls - self.last["simulator_steps"]
        )
        row = {
            "eta": math.exp(log_eta) if log_eta < math.log(sys.float_info.max) else None,
            "policy/log10_eta": log_eta / math.log(10) if math.isfinite(log_eta) else None,
            "run/steps_per_second": done / (self.seconds - self.last["seconds"]),
        }
        row |= {"model/history": self.codec.window.length} if self.parts.memory else {}
        row |= played
        self._log(row | iteration.metrics | (self.monitor(iteration) if self.monitor else {}), steps, measure)
        if time.perf_counter() - self._saved_at >= self.config.checkpoint.seconds:
            self.save()

    def amend(self, measured: Row) -> None:
        """Add to the newest row what could be measured only after it was logged."""
        self.folder.amend(self.last, measured)
        self.last = self.last | measured

    def save(self, summary: Row | None = None) -> None:
        """Write a checkpoint. With a summary, the run has finished."""
        iteration = self.learner.policy.iteration
        with self.timed():
            state = {"learner": snapshot(self.learner), "monitor": snapshot(self.monitor)}
            state |= {"calls": self.learner.model.calls, "seconds": self.seconds}
            records = self.experience.journal.sync() if self.experience else 0
            self.folder.save_checkpoint(state, iteration, records, summary)
            if self.config.checkpoint.keep:
                self.folder.drop_critics(iteration - self.config.checkpoint.keep)
            release_memory()
        self._saved_at = time.perf_counter()

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Count the time inside as training's."""
        started = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - started

    def _controller_is_acting(self) -> bool:
        """Whether a controller is still playing the first episode, which it is to finish."""
        assert self.experience is not None
        playing = self.taught and not self.experience.journal.ended
        most = self.config.replay.controller_steps
        return playing and self.steps < min(most, self.config.steps or most)

    def _remember(self, look: bool, least: int = 1) -> None:
        """`history=auto`. A longer window keeps the policy and the critic, and the rest is fitted again."""
        settings, replay, world = self.parts.memory, self.parts.replay, self.parts.bundle.world
        if not (settings and replay and self.experience):
            return
        if look:
            error = world.worst_error if world else 1.0
            least = grown_length(self.codec.window, replay, settings, self.config.seed, self._looked, error)
            if self.config.imitates and not (self.folder.has_initial() or self.guides.teacher(self.codec)):
                least = max(least, imitated_length(self.codec.window, replay, settings, self.config.seed))
        self._looked, k = replay.real, self.learner.policy.iteration
        if (task := self.task.remembering(least)) is self.task:
            return
        old, self.task, self.parts = self.parts, task, self._build(task)
        if records := self._recover(k):
            carry_over(old, self.parts, records[-1])
        self.experience = self.experience.through(self._feeder())

    def _regulate(self) -> None:
        """Before pi_0 is fitted: take up linear feedback, if the steps so far are of loops that suit it."""
        config, replay, (controller, old) = self.config, self.parts.replay, self.guides
        if self.folder.has_initial() or not (config.imitates and replay and self.experience):
            return
        law = None if controller or not old else old.law_for(self.codec)
        # A teacher that did not take the steps can be imitated only by asking it.
        if self.guides.teacher(self.codec) and self.experience.given and not law:
            return
        if not (loops := loops_in(config, self.task, replay, fixed=bool(law))):
            return
        if law and not law.layout.loops.selection.equal(loops.selection.cpu()):
            return
        self.task = self.task.regulating(loops)
        self.parts = self._build(self.task)
        self.experience = self.experience.through(self._feeder())
        policy, replay = self.learner.policy, self.parts.replay
        assert isinstance(policy, LinearPolicy) and replay
        initial = law.as_initial() | vars(loops) if law else clone(policy.layout, replay, config.feedback)
        self.folder.write_initial(initial)
        self._recover(0)
        self.taught = False

    def _feeder(self) -> Feeder:
        assert self.parts.replay is not None
        outliers = None if self.config.model.name == "simulator" else self.config.outliers
        return Feeder(self.parts.replay, self.codec, self.config.seed, outliers, self.parts.goals)

    def _follow(self) -> None:
        """Let the newest policy act."""
        if not self.experience:
            return self.behaviour.follow(self.learner.policy)
        parts, (controller, _) = self.parts, self.guides
        parts.behaviour.follow(parts.learner.policy, parts.explorer.policy if parts.explorer else None)
        self.actor = Actor(
            self.experience.journal,
            Windows(self.codec),
            parts.behaviour,
            self.device,
            controller,
            self.takeover,
            leads=self.taught and controller is not None,
            teacher=self.guides.teacher(self.codec) if self.taught and not controller else None,
            limited=self.config.guard if parts.limits else None,
            guard=parts.guard(),
        )

    def _recover(self, k: int) -> list[Record]:
        return recover(self.learner.policy, self.folder, k, self.codec.window, self.device)

    def _imitate(self) -> None:
        """Fit pi_0 to replay, if it is to be fitted and has not been."""
        policy, replay = self.learner.policy, self.parts.replay
        if isinstance(policy, PriorRegularisedPolicy) and policy.initial is None and replay:
            generator = torch.Generator(self.device).manual_seed(derived_seed(self.config.seed, "clone"))
            self.folder.write_initial(policy.clone.fit(replay, self.guides.teacher(self.codec), generator))
            self._recover(0)
            self.behaviour.follow(policy)
            self.taught = False
            if self.monitor:
                self.monitor.look()

    def _recover_checked(self, k: int) -> None:
        """Make the policy the checkpoint's, and refuse another MDP while the folder is still untouched."""
        self._recover(k)
        if self.monitor and self._history:
            gap, logged = self.monitor(None)["gap"] or 0.0, self._history[k].get("gap")
            tolerance = 1e-4 * self.monitor.range
            if not k and self.folder.has_initial():  # row 0 may be from before pi_0 was fitted
                return
            if logged is not None and not math.isclose(gap, logged, rel_tol=1e-3, abs_tol=tolerance):
                raise UserError(
                    "The policy has another gap on this MDP. Resume with the one that it trained on."
                    + " Or begin a new run from this one with start=RUN." * bool(self.parts.replay)
                )

    def _restore(self, state: Row) -> None:
        """From a checkpoint's state."""
        if self.learner.policy.iteration:  # a first state is known anyway, and pi_0 may have a longer window
            self.learner.load_state_dict(state["learner"])
        if self.monitor and state["monitor"]:
            restore(self.monitor, state["monitor"], self.device)
        self._saved_calls, self.seconds = state["calls"], state["seconds"]
        # Only a power cut leaves a row whose steps never reached the disk.
        for k in range(self.learner.policy.iteration + 1, len(self._history)):
            if self._history[k]["env_steps"] > self.steps:
                del self._history[k:]
                break

    def _catch_up(self, history: list[Row]) -> None:
        """Feed replay row by row as the run did, and redo the iterations since the checkpoint."""
        restored = self.learner.policy.iteration
        for row in history[1:]:
            self._feed(row["env_steps"])
            self._remember(look=False, least=row.get("model/history", 1))
            if row["iteration"] > restored and (self.parts.replay is None or self.parts.replay.size):
                iteration = self.learner.iterate()
                if not self.folder.has_critic(row["iteration"] - 1):
                    self.folder.write_critic(row["iteration"] - 1, iteration.record)
                if self.monitor:
                    self.monitor(iteration)
        self.last, learner = history[-1], self.learner
        # Another machine may round otherwise, and the stored pi_k stands.
        if self.last["iteration"] > restored:
            self._recover(self.last["iteration"])
            if self.monitor:
                self.monitor.look()
        self._follow()
        self.counts.add("retraced_steps", learner.model.calls)
        learner.model.calls = max(self._saved_calls, self.last["simulator_steps"])
        self.seconds = max(self.seconds, self.last["seconds"])

    def _feed(self, steps: int) -> Row:
        self._scheduled += steps >= self._due_at(self._scheduled)
        return self.experience.feed(steps) if self.experience else {}

    def _log(self, row: Row, steps: int, measure: Measure | None) -> None:
        totals = {"iteration": self.learner.policy.iteration, "env_steps": steps}
        row = totals | {"simulator_steps": self.learner.model.calls, "seconds": self.seconds} | row
        try:
            row |= measure(row) if measure else {}
        finally:  # a fault in evaluation does not cost the iteration
            with self.timed():
                self.folder.log(row)
            self.last = row
