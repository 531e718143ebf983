"""Minari datasets."""

from typing import Any

import numpy as np
from torch.utils._pytree import tree_map

from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError, check_size, one_line


def open_dataset(name: str) -> Any:
    import minari

    try:
        return minari.load_dataset(name)
    except FileNotFoundError as error:
        raise UserError(
            f"There is no Minari dataset {name!r} on this machine.\n"
            f"See `minari list local`, or run `minari download {name}`."
        ) from error
    except (OSError, ValueError, KeyError) as error:
        raise _unreadable(name, error) from error


def read_dataset(dataset: Any) -> Transitions:
    count, steps, end = dataset.total_steps, None, 0
    try:
        for episode in filter(len, dataset.iterate_episodes()):
            piece = _steps(episode)
            if steps is None:
                width = sum(np.size(values[0]) for _, values in leaves("", piece))
                check_size(f"The steps of {dataset.id}", count * width, "Choose some with filter_episodes.")
                steps = tree_map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), piece)
            start, end = end, end + len(episode)
            for (_, whole), (_, part) in zip(leaves("", steps), leaves("", piece), strict=True):
                whole[start:end] = part
    except (OSError, KeyError) as error:
        raise _unreadable(dataset.id, error) from error
    if steps is None:
        raise UserError(f"There is no step in {dataset.id}. Give logs with at least one.")
    return Transitions(**tree_map(lambda x: x[:end], steps))


def _steps(episode: Any) -> dict[str, Any]:
    """An episode has one more observation than it has actions."""
    truncated = np.array(episode.truncations, bool)
    truncated[-1] |= not episode.terminations[-1]
    observations, actions = tree_map(
        np.asarray, (episode.observations, episode.actions), is_leaf=lambda x: isinstance(x, list)
    )
    return {
        "observations": tree_map(lambda x: x[:-1], observations),
        "actions": actions,
        "rewards": np.asarray(episode.rewards, float),  # the first episode's may all be integers
        "next_observations": tree_map(lambda x: x[1:], observations),
        "terminated": np.asarray(episode.terminations, bool),
        "truncated": truncated,
    }


def _unreadable(name: str, error: Exception) -> UserError:
    return UserError(
        f"Cannot read the Minari dataset {name}: {one_line(error)}\nDownload or collect it again."
    )
