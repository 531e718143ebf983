"""Steps that come as arrays: check them, and mark where one does not lead to the next."""

import dataclasses
import math
import zipfile
from pathlib import Path

import numpy as np

from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError, check_size, one_line


def read_npz(path: Path) -> Transitions:
    try:
        with zipfile.ZipFile(path) as archive:
            entries = sum(_entries(archive, name) for name in archive.namelist() if name.endswith(".npy"))
    except Exception as error:  # zipfile and NumPy raise a dozen kinds on a damaged file
        raise UserError(f"Cannot read {path}: {one_line(error)}\nSave it again with numpy.savez.") from error
    check_size(f"The arrays of {path}", entries, "Use fewer steps.")
    return Transitions.load(path)


def _entries(archive: zipfile.ZipFile, name: str) -> int:
    """From the header alone, so that a file that is too large is refused before it is unpacked."""
    with archive.open(name) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        return math.prod(read(file)[0])


def checked(source: str, steps: Transitions) -> tuple[Transitions, list[str]]:
    """The steps with every end marked, and notes for the report. The caller's arrays stay as they are."""
    if not len(steps):
        raise UserError(f"There is no step in {source}. Give logs with at least one.")
    for field in ("observations", "actions", "rewards", "next_observations"):
        for name, values in leaves(field, getattr(steps, field)):
            if not values.size:
                raise UserError(f"In {source}, {name} is empty. Give it a number or more for each step.")
            if not (finite := np.isfinite(values)).all():
                at = np.unravel_index(finite.argmin(), values.shape)
                raise UserError(f"In {source}, {name} is {values[at]} at step {at[0]}. Remove that step.")
    before, after = dict(leaves("", steps.observations)), dict(leaves("", steps.next_observations))
    if {key: x.shape for key, x in before.items()} != {key: x.shape for key, x in after.items()}:
        raise UserError(f"In {source}, observations and next_observations differ in shape. Save them alike.")

    jumps = np.zeros(len(steps), bool)
    for key, values in before.items():
        jumps[:-1] |= (after[key][:-1] != values[1:]).any(axis=tuple(range(1, values.ndim)))
    jumps &= ~steps.terminated & ~steps.truncated
    truncated = steps.truncated | jumps
    truncated[-1] |= not steps.terminated[-1]
    note = f"Steps marked as truncated, because the next one starts elsewhere: {jumps.sum():,}."
    return dataclasses.replace(steps, truncated=truncated), [note] if jumps.any() else []
