"""Minari datasets. The report notes what was mended.

A part without a fixed size, such as a text, is left out. Actions outside their space are clipped, and an
episode that lacks its last observation loses its last step.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch.utils._pytree import tree_leaves, tree_map

from deep_hpmd.data.transitions import Transitions
from deep_hpmd.errors import UserError, check_size, needing, one_line


def read_dataset(source: Any) -> tuple[str, Transitions, Any, Any, list[str]]:
    """Its name, its steps, the spaces of its observations and actions, and notes for the report."""
    name, notes = source if isinstance(source, str) else f"minari:{source.id}", list[str]()
    with needing("A Minari dataset", '"minari[hdf5]" pillow'):
        import minari
    try:
        dataset = minari.load_dataset(name.removeprefix("minari:")) if isinstance(source, str) else source
        seen, taken = (_numeric(x, notes) for x in (dataset.observation_space, dataset.action_space))
        width = sum(np.prod(space.shape, dtype=int) for space in tree_leaves((seen, seen, taken))) + 3
        check_size(f"The steps of {name}", dataset.total_steps * width, "Choose some with filter_episodes.")
        episodes = [_steps(x, seen, taken, notes) for x in filter(len, dataset.iterate_episodes())]
    except FileNotFoundError as error:
        raise UserError(
            f"There is no dataset {name} on this machine.\n"
            f"See `minari list local`, or run `minari download {name.removeprefix('minari:')}`."
        ) from error
    except UserError:
        raise
    except (OSError, ValueError, LookupError) as error:
        raise UserError(f"Cannot read {name}: {one_line(error)}\nDownload or collect it again.") from error
    if not 0 < (count := sum(length for length, _ in episodes)) == dataset.total_steps:
        raise UserError(f"{name} gives {count:,} of its {dataset.total_steps:,} steps. Collect it again.")
    steps = Transitions(*tree_map(lambda *parts: np.concatenate(parts), *(x for _, x in episodes)))
    steps.actions = tree_map(lambda space, values: _clipped(space, values, notes), taken, steps.actions)
    images = (x for x in tree_leaves(seen) if x.dtype == np.uint8 and min(x.shape[:2], default=0) >= 32)
    if dataset.storage.jpeg_encoding and any(len(space.shape) in (2, 3) for space in images):
        notes.append("Its images were stored as JPEG, which blurs them. Collect with jpeg_encoding=False.")
    return name, steps, seen, taken, notes[:20]


def _numeric(space: Any, notes: list[str]) -> Any:
    """A space as nested dicts and tuples, without the named parts that have no fixed size, such as texts."""
    if isinstance(parts := getattr(space, "spaces", None), Mapping):
        kept = {key: x for key, x in parts.items() if x.shape is not None or hasattr(x, "spaces")}
        notes += [f"{key} has no fixed size, and is left out." for key in parts if key not in kept]
        return {key: _numeric(part, notes) for key, part in kept.items()}
    if parts is None and space.shape is None:
        raise UserError(f"The dataset's space {space} has no fixed size. Collect it again as arrays.")
    return space if parts is None else tuple(_numeric(part, notes) for part in parts)


def _arrays(space: Any, values: Any) -> Any:
    """Minari keeps each episode in the dtype that it came in, whatever its space says."""
    if isinstance(space, dict):
        return {key: _arrays(part, values[key]) for key, part in space.items()}
    if isinstance(space, tuple):
        return tuple(map(_arrays, space, values))
    return np.asarray(values, space.dtype if space.dtype.kind == "f" else None)


def _steps(episode: Any, seen: Any, taken: Any, notes: list[str]) -> tuple[int, list[Any]]:
    """Its length, and its fields as `Transitions` takes them. It should have one more observation."""
    observations = _arrays(seen, episode.observations)
    count = min(len(episode), *(len(x) - 1 for x in tree_leaves(observations)))
    if count < len(episode):
        notes.append(f"Episode {episode.id} lacks its last observation, so it ends after {count} steps.")
    terminated, truncated = (np.array(x[:count], bool) for x in (episode.terminations, episode.truncations))
    truncated[-1:] |= ~terminated[-1:]
    own = (observations, _arrays(taken, episode.actions), np.asarray(episode.rewards, float))
    following = tree_map(lambda x: x[1 : count + 1], observations)
    return len(episode), [*tree_map(lambda x: x[:count], own), following, terminated, truncated]


def _clipped(space: Any, actions: np.ndarray, notes: list[str]) -> np.ndarray:
    """An environment clips them, and a collector stores them as they were asked for."""
    if space.dtype.kind != "f" or not np.isfinite(actions).all():
        return actions
    if (moved := abs(actions - (inside := actions.clip(space.low, space.high)))).any():
        notes.append(f"Actions clipped to their space: {(moved > 0).sum():,}, by up to {moved.max():.3g}.")
    return inside
