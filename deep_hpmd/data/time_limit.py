"""A time limit that an environment reports as `terminated`.

Learned as an end that nothing observed foretells, it would be a way to escape costs that a policy looks for.

It is recognised once three episodes terminate at the same step, none has been longer, and their last steps
look like steps that went on. With images or wide observations an end is always taken as it is reported.
"""

import torch

from deep_hpmd.data.replay import Replay


class HiddenTimeLimit:
    """Found once `needed` episodes have terminated at the greatest length yet, where others went on."""

    def __init__(self, replay: Replay, needed: int) -> None:
        self.replay, self.needed, self.longest, self.found = replay, needed, 0, False
        self._ends: list[int] = []  # the numbers in replay of the steps that terminated at that length

    def note(self, terminated: bool, length: int) -> None:
        """Of the step that was added last, and its place in its episode."""
        if length > self.longest:
            if self.found:
                self.replay.set_terminated(self._ends, True)
            self.longest, self.found, self._ends = length, False, []
        if not (terminated and length == self.longest):
            return
        self._ends.append(self.replay.added - 1)
        if len(self._ends) == self.needed:
            self.found = not self._are_foretold()
        if self.found:
            self.replay.set_terminated(self._ends[-self.needed :], False)
            self.replay.time_limit = length

    def _are_foretold(self) -> bool:
        """Whether each of those ends came where no episode has gone on, as with a clock, a goal or a fall."""
        replay, rows = self.replay, self.replay.newest(self.replay.size)
        if replay.spec.has_latent_code:
            return True
        rows, ends = rows[replay.is_real(rows) & ~replay.steps.terminated[rows]], replay.rows(self._ends)
        if not (len(rows) and len(ends)):
            return True
        present, steps = replay.spec.width - replay.spec.past, replay.steps
        going, ended = (
            torch.cat(
                [
                    steps.observation[x, :present],
                    replay.spec.vectors(steps.action[x]),
                    steps.next_observation[x, :present],
                ],
                -1,
            )
            for x in (rows, ends)
        )
        outside = ((ended < going.amin(0)) | (ended > going.amax(0))).any(-1)
        whole = (going == going.round()).all(0)
        unseen = torch.stack([(going[:, whole] != row[whole]).any(-1).all() for row in ended])
        return bool((outside | unseen).all())
