"""A part's state as a plain tree of tensors and numbers.

Every part declares it: `saved` names the attributes that change, or it has torch's `state_dict` and
`load_state_dict`. Anything else is an error, so that no state is lost in silence.
"""

from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor


@runtime_checkable
class Declared(Protocol):
    @property
    def saved(self) -> tuple[str, ...]: ...


@runtime_checkable
class Stateful(Protocol):
    def state_dict(self) -> Any: ...

    def load_state_dict(self, state: Any, /) -> Any: ...


def snapshot(part: Any, where: str = "state") -> Any:
    if isinstance(part, Stateful):
        return _plain(part.state_dict(), where)
    if isinstance(part, Declared):
        return {name: snapshot(getattr(part, name), f"{where}.{name}") for name in part.saved}
    return _plain(part, where)


def restore(part: Any, tree: Any, device: torch.device) -> Any:
    """Put `snapshot(part)` back, in place where `part` is an object, and return the result.

    An attribute that `tree` leaves out stays as it is.
    """
    if isinstance(part, Stateful):
        part.load_state_dict(tree)
    elif isinstance(part, Declared):
        for name in (name for name in part.saved if name in tree):
            setattr(part, name, restore(getattr(part, name), tree[name], device))
    else:
        return to_device(tree, device)
    return part


def to_device(tree: Any, device: torch.device) -> Any:
    if isinstance(tree, dict):
        return {name: to_device(value, device) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return type(tree)(to_device(value, device) for value in tree)
    # A copy is aligned like any other tensor, so kernels round as they did before the checkpoint.
    return tree.to(device, copy=True) if isinstance(tree, Tensor) else tree


def _plain(tree: Any, where: str) -> Any:
    if isinstance(tree, dict | list | tuple):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            _plain(key, where)
            _plain(value, f"{where}[{key!r}]")
    elif not isinstance(tree, Tensor | int | float | str | None):
        raise TypeError(f"`{where}` is a {type(tree).__name__}, which a checkpoint cannot hold.")
    return tree
