"""Between the caller of a stored policy or model and the learner's rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.envs.spaces.fields import to_numpy
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.pairs import States


class _LeftOut:
    def __repr__(self) -> str:
        return "<left out>"


LEFT_OUT = _LeftOut()


@dataclass
class Reader:
    task: TaskInfo

    def __call__(
        self, observation: Any, masks: Any, state: Any = None, episode_start: Any = None
    ) -> tuple[States, bool]:
        """Checked rows for one of the environment's observations or a batch, and whether it was a batch."""
        window, (present, batched) = self.task.codec.window, self.task.codec.encode(observation)
        if state is LEFT_OUT and window.length > 1:
            raise UserError(
                f"This policy remembers {window.length} steps, so `predict` needs `state`. Give state=None "
                "when an episode begins, and then the state that the last call returned."
            )
        carried = (
            None if state is None or window.length == 1 else self._carried(present, state, episode_start)
        )
        rows = window.rows_from_state(carried, present)
        return States(rows, rows, self._legal(present, masks)), batched

    def answer(self, at: States, chosen: Tensor, batched: bool) -> tuple[Any, np.ndarray | None]:
        """The environment's actions from the learner's, and the state that the next call is to be given."""
        codec = self.task.codec
        chosen = codec.window.applied(codec.window.past_of(at.observations), chosen)
        actions = codec.actions(chosen)
        if codec.window.length == 1:
            return actions if batched else actions[0], None
        states = codec.window.remember(at.observations, chosen).numpy()
        return (actions, states) if batched else (actions[0], states[0])

    def _carried(self, present: Tensor, state: Any, episode_start: Any) -> Tensor:
        try:
            states = np.array(to_numpy(state), float).reshape(
                len(present), self.task.codec.window.state_width
            )
            if episode_start is not None:
                states[np.broadcast_to(to_numpy(episode_start).astype(bool).ravel(), len(states))] = 0
        except (TypeError, ValueError):
            states = np.array(np.nan)
        if not np.isfinite(states).all():
            raise UserError(
                f"`state` or `episode_start` does not fit {len(present)} observations. "
                "Pass back the state that `predict` returned, or None, and one flag for each."
            )
        return torch.from_numpy(states).to(present)

    def _legal(self, present: Tensor, masks: Any) -> Tensor | None:
        spec, stored = self.task.codec.spec, self.task.arrays.get("legal")
        if masks is None and spec.mask_columns:
            return spec.legal_in(present)
        if masks is None:
            return None if stored is None else stored[present[:, 0].long()]
        legal = self.task.codec.legal(masks)
        if len(legal) not in (1, len(present)) or not legal.any(-1).all():
            raise UserError("The masks do not fit. Give one for each observation, with a legal action in it.")
        return legal.expand(len(present), -1)
