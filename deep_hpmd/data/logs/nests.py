"""Arrays nested in dicts and tuples, as spaces are."""

from dataclasses import astuple
from typing import Any

from torch.utils._pytree import tree_flatten_with_path


def leaves(name: str, nest: Any) -> list[tuple[str, Any]]:
    """Each array with its dotted path, which begins with `name`."""
    found: list[tuple[Any, Any]] = tree_flatten_with_path(nest)[0]  # a path's steps hold a key or an index
    return [(".".join([name, *(str(*astuple(step)) for step in path)]), leaf) for path, leaf in found]
