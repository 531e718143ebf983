"""Real steps for `train`: the behaviour acts in the environment, and each step goes to the journal."""

import itertools
import warnings
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter

import numpy as np

from deep_hpmd.data.replay import Replay
from deep_hpmd.data.step import IMPORTED, Step
from deep_hpmd.declare import AUTO
from deep_hpmd.envs.copies import Copies, Move, OneCopy
from deep_hpmd.envs.identity import OTHER_TASK, other_plant
from deep_hpmd.envs.simulators.simulator import GymSimulator
from deep_hpmd.envs.stepping import advance, episode_seed, start_episode
from deep_hpmd.errors import UserError
from deep_hpmd.training.actor import ActingContext
from deep_hpmd.training.run import Training
from deep_hpmd.training.schedule import episode_limit


class Collector:
    """Copy c plays the episodes c, c + copies, ..., and an episode's number gives its seed.

    It saves nothing: where each copy stands follows from the journal. A `simulator` is given the
    environment's state before each step.
    """

    def __init__(self, training: Training, copies: Copies, simulator: GymSimulator | None) -> None:
        assert training.experience is not None
        self.training, self.copies, self.simulator = training, copies, simulator
        self.config, self.codec = training.config, training.codec
        self.journal, self.forgotten = training.experience.journal, training.experience.forgotten
        self.playing: dict[int, Step] = {}  # the latest step or reset of the copies that are in an episode
        self._episodes = {copy: step.episode for copy, step in self.journal.latest.items()}
        self._lengths = dict.fromkeys(range(copies.count), 0)

    @property
    def replay(self) -> Replay:
        assert self.training.parts.replay is not None
        return self.training.parts.replay

    def step(self, most: int) -> None:
        """One step in each of the copies that have taken the fewest, and at most `most` in all."""
        taken, everyone = self.journal.taken, range(self.copies.count)
        fewest = min(taken[copy] for copy in everyone)
        moving = [copy for copy in everyone if taken[copy] == fewest][:most]
        self._begin([copy for copy in moving if copy not in self.playing])
        # A copy that waits still has its row, so that the others' draws do not depend on who moves.
        shown = [copy if copy in moving else moving[0] for copy in everyone]
        places = [
            ActingContext(self.playing[copy].next_observation, copy, self._episodes[copy]) for copy in shown
        ]
        legal = (
            np.array([self.playing[copy].next_legal for copy in shown]) if self.codec.spec.masked else None
        )
        proposed, handed = self.training.actor(places, legal, fewest)
        chosen = self.codec.decode_each(proposed)
        actions = {copy: self.codec.taken(chosen[copy]) for copy in moving}  # before `step` can change them
        self.journal.reserve(len(moving))
        self._keep_state(self.playing[moving[0]], self.journal.steps)
        try:
            for copy, new in self.copies(advance, {copy: chosen[copy] for copy in moving}):
                self._record(copy, actions[copy], replace(new, handed=handed[copy]))
                del actions[copy]
        except UserError as error:
            raise UserError(f"At environment step {self.training.steps + 1}: {error}") from error
        finally:
            if actions:
                self.training.counts.add("failed_steps", len(actions))

    def interrupted(self) -> list[int]:
        """The copies that the journal leaves inside an episode."""
        latest = self.journal.latest
        return [copy for copy in latest if copy not in (IMPORTED, *self.playing) and not latest[copy].last]

    def replay_actions(self, seeded: bool) -> None:
        """Bring the copies back into their episodes, by playing those again from their seeds.

        If none is in one, the first copy's last is played, which shows whether the environment has changed.
        It can tell that only if the run's episodes are known to have been `seeded`.
        """
        copies = self.interrupted() or [0] * (0 in self.journal.latest)
        episodes: dict[int, list[Step]] = {copy: [] for copy in copies}
        for step in self.journal if episodes else ():
            if step.copy in episodes and step.episode == self._episodes[step.copy]:
                episodes[step.copy].append(step)
        if [copy for copy, steps in episodes.items() if not self._repeats(steps, 0, seeded)]:
            _warn("a new episode starts")

    def replay_states(self, seeded: bool) -> None:
        """Give the simulator the states of the steps in replay, which only playing them again can."""
        oldest = self.training.restored_steps - self.forgotten - self.replay.capacity
        place = 0
        for _, episode in itertools.groupby(self.journal, attrgetter("copy", "episode")):
            steps = list(episode)
            if place + len(steps) > oldest and not self._repeats(steps, place, seeded):
                self.replay.skipped = place + len(steps)
            place += len(steps)
        if self.replay.skipped:
            _warn(f"replay omits the first {self.replay.skipped:,} steps, whose states are lost")

    def release_states(self) -> None:
        """Free the simulator's states of the steps that have left replay."""
        if self.simulator:
            self.simulator.forget(self.replay.skipped + self.replay.added - self.replay.size)

    def _begin(self, copies: list[int]) -> None:
        for copy in copies:
            count = self.copies.count
            self._episodes[copy], self._lengths[copy] = self._episodes.get(copy, copy - count) + count, 0
        seeds = {copy: episode_seed(self.config.seed, self._episodes[copy]) for copy in copies}
        try:
            self.playing.update(self.copies(start_episode, seeds))
        except UserError as error:
            raise UserError(
                f"At the reset before environment step {self.training.steps + 1}: {error}"
            ) from error

    def _record(self, copy: int, action: int | np.ndarray, new: Step) -> None:
        now, training = self.playing.pop(copy), self.training
        self._lengths[copy] += 1
        exploring = training.behaviour.exploring is not None
        patient = self.replay.has_ends or (self.config.gamma == AUTO and not self.replay.time_limit)
        cut = self._lengths[copy] >= episode_limit(training.steps, exploring, patient, self.config)
        step = replace(
            new,
            observation=now.next_observation,
            legal=now.next_legal,
            action=action,
            truncated=new.truncated or cut,
            episode=self._episodes[copy],
            copy=copy,
        )
        training.record(step)
        if not step.last:
            self.playing[copy] = step

    def _repeats(self, steps: list[Step], place: int, seeded: bool) -> bool:
        """Whether an episode comes out the same. If it twice goes the same other way, that is refused."""
        if (parting := self._replay_episode(steps, place)) is None:
            return True
        stored, found = parting
        if seeded and not np.allclose(stored, found, rtol=1e-4, atol=1e-6):
            again = self._replay_episode(steps, place)
            if again is not None and np.array_equal(again[1], found):
                raise other_plant(
                    "From the same seed and actions, this environment takes other steps than the run's did."
                )
        return False

    def _replay_episode(self, steps: list[Step], place: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Play an episode from `place` in the journal again, but no further than it comes out the same.

        Where it does not, this gives the stored numbers and the new ones: none, if it could not be played.
        """
        copy, nothing = steps[0].copy, np.zeros(0)
        self.playing.pop(copy, None)
        with suppress(Exception):  # in another state, the environment may reject an old action in any way
            now = self._move(copy, start_episode, episode_seed(self.config.seed, steps[0].episode))
            if not np.array_equal(now.next_observation, steps[0].observation):
                # A plant that a reset leaves where it is may well be the run's own.
                other = self._move(copy, start_episode, 0).next_observation
                moved = not np.array_equal(other, now.next_observation)
                return (steps[0].observation, now.next_observation) if moved else (nothing, nothing)
            for i, step in enumerate(steps):
                if now.last:
                    return nothing, nothing
                self._keep_state(now, place + i)
                self.training.counts.add("retraced_steps")
                now = self._move(copy, advance, self.codec.retaken(step.action))
                stored, found = (np.append(x.next_observation, x.reward) for x in (step, now))
                if not np.array_equal(stored, found):
                    return stored, found
            if not (now.last or steps[-1].last):
                self.playing[copy], self._lengths[copy] = now, len(steps)
            return None
        return nothing, nothing

    def _move(self, copy: int, move: Move, argument: object) -> Step:
        return dict(self.copies(move, {copy: argument}))[copy]

    def _keep_state(self, now: Step, place: int) -> None:
        if self.simulator:
            assert isinstance(self.copies, OneCopy)
            self.simulator.snapshot(self.copies.env, now.next_observation, now.next_legal, slot=place)


def _warn(outcome: str) -> None:
    warnings.warn(
        f"The environment did not repeat its steps from the same seed and actions, so {outcome}. "
        + OTHER_TASK,
        stacklevel=3,
    )
