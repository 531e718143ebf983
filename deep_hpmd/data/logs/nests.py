"""Arrays nested in dicts and tuples, as spaces are."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any


def map_leaves(function: Callable[..., Any], *nests: Any) -> Any:
    first = nests[0]
    if isinstance(first, Mapping):
        return {key: map_leaves(function, *(nest[key] for nest in nests)) for key in first}
    if isinstance(first, tuple):
        return tuple(map_leaves(function, *parts) for parts in zip(*nests, strict=True))
    return function(*nests)


def leaves(name: str, nest: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(nest, Mapping | tuple):
        for key, part in nest.items() if isinstance(nest, Mapping) else enumerate(nest):
            yield from leaves(f"{name}.{key}", part)
    else:
        yield name, nest
