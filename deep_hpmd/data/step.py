"""The one record of a real step: from the environment or a log, through the journal, to replay."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

IMPORTED = -1  # the `copy` of steps that another run or a log gave
RELABELLED = -2  # and of those that replay has once more, with another goal
SIGNALS = ("reward", "cost")  # the fields that are one float64. The journal and replay get a column for each.


@dataclass(frozen=True, kw_only=True, slots=True)
class Step:
    """One step, or N of them with a leading axis on every field. A reset has only where it led."""

    observation: Any = None  # a row [D]
    legal: Any = None  # [A], if the task has masks
    action: Any = 0  # an index, or numbers [n]: in the environment's units, and in replay in the learner's
    reward: Any = 0.0
    cost: Any = math.nan  # where none was reported
    next_observation: Any
    next_legal: Any = None
    terminated: Any = False
    truncated: Any = False
    handed: Any = False  # whether the controller acted in the policy's place
    episode: Any = 0  # steps of one copy that follow each other with the same number are one episode
    copy: Any = 0  # which of `env.copies` took it

    @property
    def last(self) -> Any:
        return self.terminated | self.truncated


FIELD_NAMES = tuple(field.name for field in fields(Step))


def by_field(function: Callable[[list[Any]], Any], steps: list[Step]) -> Step:
    """Each field as `function` of that field's values. One that the first step lacks stays None."""
    columns = {name: [getattr(step, name) for step in steps] for name in FIELD_NAMES}
    return Step(**{name: None if x[0] is None else function(x) for name, x in columns.items()})
