"""Choose the reader for a source, and put together what it read."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils._pytree import tree_map

from deep_hpmd.data.logs import arrays, minari, spaces
from deep_hpmd.data.logs.columns import Columns
from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.data.logs.report import Report, describe, describe_choices
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError, one_line

TABLES = (".csv", ".tsv", ".txt", ".parquet")
SOURCES = "Give a Transitions, a Minari dataset, minari:ID, or a .npz, .csv, .tsv, .txt or .parquet file."


@dataclass(frozen=True)
class Logs:
    """Each step leads to the next, unless it is terminated or truncated. The last one is either."""

    transitions: Transitions
    observation_space: Any  # `Bounds` and `Choices`, nested as the values are, or Minari's own spaces
    action_space: Any
    columns: Columns
    report: Report
    has_rewards: bool = True  # if not, they are NaN until a function supplies them


def read_logs(source: Any, columns: Columns | None = None) -> Logs:
    columns = columns or Columns()
    if isinstance(source, Transitions):
        return _from_arrays("the transitions", source, columns)
    if isinstance(source, str) and source.startswith("minari:"):
        with _extra("minari"):
            return _from_minari(minari.open_dataset(source.removeprefix("minari:")), columns)
    if "minari" in sys.modules and isinstance(source, getattr(sys.modules["minari"], "MinariDataset", ())):
        return _from_minari(source, columns)
    if not isinstance(source, str | os.PathLike):
        raise UserError(f"Cannot read logs from a {type(source).__name__}.\n{SOURCES}")
    path = Path(source).expanduser()
    if path.suffix.lower() not in (".npz", *TABLES):
        raise UserError(f"Cannot tell the format of {path} from its suffix.\n{SOURCES}")
    try:
        path.open("rb").close()  # so that no reader takes a wrong path for a damaged file
        if path.suffix.lower() in TABLES:
            return _from_table(path, columns)
        return _from_arrays(str(path), arrays.read_npz(path), columns)
    except OSError as error:
        raise UserError(
            f"Cannot open {path}: {error.strerror or one_line(error)}. Check the path."
        ) from error


def _from_table(path: Path, columns: Columns) -> Logs:
    if not columns.observations or not columns.actions:
        raise UserError(
            f"{path} is a table, so its columns need naming.\n"
            'Give, for example, "data.observations=[temp,setpoint]" "data.actions=[valve]" data.reward=score.'
        )
    with _extra("tables"):
        from deep_hpmd.data.logs import delimited, parquet, steps

    opener = parquet.open_parquet if path.suffix.lower() == ".parquet" else delimited.open_delimited
    table = opener(path, columns)
    transitions, labels, dropped = steps.read_steps(str(path), table, columns)
    transitions, wild = spaces.without_wild_actions(transitions, columns)
    action_space = spaces.action_space(transitions.actions, columns, labels)
    notes = list(table.notes)
    if isinstance(action_space, spaces.Choices):
        notes += map(describe_choices, columns.actions, action_space.values, labels)
    if transitions.terminated.any():
        notes.append("A table has no observation after termination, so those steps repeat their own.")
    report = describe(str(path), transitions, columns, dropped | wild, notes)
    observation_space = spaces.observation_space(transitions.observations)
    return Logs(transitions, observation_space, action_space, columns, report, bool(columns.reward))


def _from_arrays(source: str, steps: Transitions, columns: Columns) -> Logs:
    if columns.names:
        raise UserError(
            f"Columns are named ({', '.join(columns.names)}), but only a table has them. Remove them."
        )
    steps, notes = arrays.checked(source, steps)
    steps, wild = spaces.without_wild_actions(steps, columns)
    if columns.discrete:
        if any((values % 1).any() for _, values in leaves("", steps.actions)):
            raise UserError(f"The actions of {source} are not whole numbers. Leave out data.discrete.")
        steps = replace(steps, actions=tree_map(lambda x: x.astype(np.int64), steps.actions))
    observation_space = tree_map(spaces.observation_space, steps.observations)
    action_space = tree_map(lambda x: spaces.action_space(x, columns), steps.actions)
    return Logs(
        steps, observation_space, action_space, columns, describe(source, steps, columns, wild, notes)
    )


def _from_minari(dataset: Any, columns: Columns) -> Logs:
    if columns.names or columns.discrete or columns.low is not None or columns.high is not None:
        raise UserError("A Minari dataset brings its own spaces. Remove the settings of columns and ranges.")
    source = f"minari:{dataset.id}"
    steps, notes = arrays.checked(source, minari.read_dataset(dataset))
    report = describe(source, steps, columns, {}, notes)
    return Logs(steps, dataset.observation_space, dataset.action_space, columns, report)


@contextmanager
def _extra(name: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise UserError(
            f"Cannot read these logs: {one_line(error)}\nInstall the extra: pip install 'deep-hpmd[{name}]'."
        ) from error
