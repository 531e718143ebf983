"""Steps that come as arrays: check them, and mark where one does not lead to the next.

D4RL's `terminals` and `timeouts` are `terminated` and `truncated`. Without `next_observations`, each is taken
from the next row. Arrays keep their values and nesting, and integer actions are discrete. A NaN or an
infinity is refused, with its field and step, and so is a flag that is not 0 or 1. The last step is marked as
truncated unless it terminates, and so is any whose next observation is not where the following step starts.
"""

import dataclasses
import math
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils._pytree import tree_leaves, tree_map

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.data.logs.spaces import is_among, without
from deep_hpmd.data.transitions import STRUCTURE, Transitions
from deep_hpmd.errors import UserError, check_size, needing, one_line

SUFFIXES = (".npz", ".hdf5", ".h5")
D4RL = {"terminals": "terminated", "timeouts": "truncated"}
FIELDS = [field.name for field in dataclasses.fields(Transitions)]


def read_arrays(source: Any) -> tuple[Transitions, Counter[str]]:
    """The steps, and how many rows gave none, by reason."""
    if isinstance(source, Transitions):
        return source, Counter()
    if isinstance(source, Mapping):
        return _by_name(source)
    path = Path(source).expanduser()
    with opening(str(path)):
        if path.suffix.lower() != ".npz":
            with needing("An HDF5 file", "h5py"):
                import h5py
            with h5py.File(path) as file:
                entries = sum(file[name].size for name in (*FIELDS, *D4RL) if name in file)
                check_size(f"The arrays of {path}", entries, "Use fewer steps.")
                return _by_name(file)
        with zipfile.ZipFile(path) as archive:
            entries = sum(_entries(archive, name) for name in archive.namelist() if name.endswith(".npy"))
        check_size(f"The arrays of {path}", entries, "Use fewer steps.")
        with np.load(path) as file:
            return (Transitions.load(path), Counter()) if STRUCTURE in file else _by_name(file)


@contextmanager
def opening(name: str) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise UserError(f"Cannot open {name}: {error.strerror}. Check the path.") from error
    except Exception as error:  # each format has its own dozen kinds for a damaged file
        raise UserError(f"Cannot read {name}: {one_line(error)[:200]}\nSave it again.") from error


def _by_name(arrays: Mapping[str, Any]) -> tuple[Transitions, Counter[str]]:
    """Without next observations, each is the next row's, as in D4RL."""
    given = {D4RL.get(name, name): arrays[name] for name in (*FIELDS, *D4RL) if name in arrays}
    for name in sorted({"observations", "actions", "rewards", "terminated"} - given.keys()):
        raise UserError(f"The arrays lack {name}. Give {', '.join(FIELDS[:-1])}, or D4RL's names.")
    lacking = {"next_observations": given["observations"], "truncated": np.zeros(np.shape(given["rewards"]))}
    steps, dropped = Transitions(**lacking | given), Counter[str]()
    if "next_observations" not in given and len(steps):
        following = np.arange(len(steps)) + ~steps.terminated
        steps.next_observations = tree_map(lambda x: x.take(following, 0, mode="clip"), steps.observations)
        last = (steps.truncated | (following == len(steps))) & ~steps.terminated
        steps = without(steps, last, "last row of an episode, with no next observation", dropped)
    return steps, dropped


def coded_out(steps: Transitions, settings: DataSettings) -> np.ndarray:
    """The steps that hold one of the numbers in `missing`."""
    parts = [x for x in tree_leaves(vars(steps)) if x is not None and x.dtype != bool]
    return np.any([is_among(x, settings.missing).reshape(len(x), -1).any(1) for x in parts], 0)


def _entries(archive: zipfile.ZipFile, name: str) -> int:
    """From the header alone, so that a file that is too large is refused before it is unpacked."""
    with archive.open(name) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        return math.prod(read(file)[0])


def checked(source: str, steps: Transitions, notes: list[str]) -> Transitions:
    """The steps with every end marked. The caller's arrays stay as they are."""
    if not len(steps):
        raise UserError(f"There is no step in {source}. Give logs with at least one.")
    for field in (name for name in FIELDS if getattr(steps, name) is not None):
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
    if jumps.any():
        notes.append(f"Steps marked as truncated, because the next one starts elsewhere: {jumps.sum():,}.")
    return dataclasses.replace(steps, truncated=truncated)
