"""Checkpoints as plain trees of tensors and numbers.

A part lists the attributes that change in `saved`, or has torch's `state_dict` and `load_state_dict`.
"""

import warnings
import zlib
from typing import Any

import torch


def snapshot(part: Any) -> Any:
    if isinstance(part, torch.Generator):
        return part.get_state()
    if hasattr(part, "state_dict"):
        return part.state_dict()
    if hasattr(part, "saved"):
        return {name: snapshot(getattr(part, name)) for name in part.saved}
    return part if isinstance(part, torch.Tensor | int | float | dict) else None


def restore(part: Any, tree: Any, device: torch.device) -> Any:
    """Put `snapshot(part)` back, in place where `part` is an object, and return the result."""
    if isinstance(part, torch.Generator) and tree.shape == part.get_state().shape:
        part.set_state(tree)
    elif isinstance(part, torch.Generator):
        part.manual_seed(zlib.crc32(tree.numpy().tobytes()))
        warnings.warn("The run resumes on another kind of device, with other random numbers.", stacklevel=2)
    elif hasattr(part, "load_state_dict"):
        part.load_state_dict(tree)
    elif hasattr(part, "saved"):
        for name in part.saved:
            setattr(part, name, restore(getattr(part, name), tree[name], device))
    elif tree is not None:
        return to_device(tree, device)
    return part


def to_device(tree: Any, device: torch.device) -> Any:
    if isinstance(tree, dict):
        return {name: to_device(value, device) for name, value in tree.items()}
    # A copy is aligned like any other tensor, so kernels round as they did before the checkpoint.
    return tree.to(device, copy=True) if isinstance(tree, torch.Tensor) else tree
