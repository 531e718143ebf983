"""Choose the reader for a source, and put together what it read."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch.utils._pytree import tree_leaves, tree_map

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs import arrays, minari, spaces
from deep_hpmd.data.logs.report import Report, describe, describe_choices
from deep_hpmd.data.logs.spaces import Labels
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError, needing


@dataclass(frozen=True)
class Logs:
    """Each step leads to the next, unless it is terminated or truncated. The last one is either."""

    transitions: Transitions  # a table without rewards gives zeros, until a function supplies them
    observation_space: Any  # `Bounds` and `Choices`, nested as the values are, or Minari's own spaces
    action_space: Any
    report: Report
    labels: Mapping[str, Labels] = field(default_factory=dict)  # by a table's column


def read_logs(source: Any, settings: DataSettings | None = None, labels: Mapping[str, Labels] = {}) -> Logs:
    """`labels` are those of an earlier run, whose numbering is kept."""
    settings, dataset = settings or DataSettings(), getattr(sys.modules.get("minari"), "MinariDataset", ())
    if isinstance(source, dataset) or (isinstance(source, str) and source.startswith("minari:")):
        if replace(settings, path=None) != DataSettings():
            raise UserError("A Minari dataset brings its own spaces. Remove data's columns and ranges.")
        name, steps, observation_space, action_space, notes = minari.read_dataset(source)
        steps = arrays.checked(name, steps, notes)
        return Logs(steps, observation_space, action_space, describe(name, steps, settings, {}, notes))

    is_path = isinstance(source, str | os.PathLike)
    if isinstance(source, Transitions | Mapping) or (
        is_path and str(source).lower().endswith(arrays.SUFFIXES)
    ):
        if settings.columns or settings.every:
            raise UserError("Columns or data.every are given, but only a table has them. Remove them.")
        name, notes = str(source) if is_path else "the transitions", []
        steps, dropped = arrays.read_arrays(source)
        steps = arrays.checked(name, steps, notes)
        if settings.discrete:
            if any((values % 1).any() for values in tree_leaves(steps.actions)):
                raise UserError(f"The actions of {name} are not whole numbers. Leave out data.discrete.")
            steps = replace(steps, actions=tree_map(lambda x: x.astype(np.int64), steps.actions))
        steps = spaces.without(steps, arrays.coded_out(steps, settings), "a number in data.missing", dropped)
    elif is_path or isinstance(source, list | tuple) or hasattr(source, "__arrow_c_stream__"):
        with needing("A table", "pyarrow python-dateutil"):
            from deep_hpmd.data.logs.tables import read_table

        steps, read = read_table(source, settings, labels)
        name, dropped, notes, labels = read.source, read.dropped, read.notes, read.labels
        del read
    else:
        raise UserError(
            f"Cannot read logs from a {type(source).__name__}.\n"
            "Give a path, a data frame, a Transitions, a dict of arrays or a Minari dataset."
        )
    wild = spaces.wild_actions(steps, settings)
    steps = spaces.without(steps, wild, "an action far from all others", dropped)
    named = [labels.get(column) for column in settings.actions]
    action_space = tree_map(lambda x: spaces.action_space(x, settings, named), steps.actions)
    if isinstance(action_space, spaces.Choices):
        notes += map(describe_choices, settings.actions, action_space.values, named)
    report = describe(name, steps, settings, +dropped, notes)
    return Logs(steps, tree_map(spaces.observation_space, steps.observations), action_space, report, labels)
