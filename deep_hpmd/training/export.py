"""A policy as a `torch.export` program, traced from the code that `predict` runs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from deep_hpmd.assembly.task import Description
from deep_hpmd.core import keys
from deep_hpmd.errors import UserError


def trace(
    greedy: Callable[[Tensor, Tensor | None], Tensor], task: Description
) -> torch.export.ExportedProgram:
    """From a batch of the environment's observations, and masks unless they are stored, to its actions."""
    if task.function:
        raise UserError("A feature function cannot be exported. Train with an array or built-in features.")
    codec, stored = task.codec, task.arrays.get("legal")
    encode, decode = codec.traceable()

    class Program(torch.nn.Module):
        def forward(self, observations: Any, action_masks: Tensor | None = None) -> Any:
            rows = encode(observations)
            return decode(greedy(rows, action_masks if stored is None else stored[rows[:, 0].long()]))

    size = 7  # any but 0 and 1, which tracing takes for constants
    example = [tree_map(torch.from_numpy, codec.blank_observations(size))]
    if codec.spec.masked and stored is None:
        example.append(torch.ones(size, codec.spec.actions, dtype=torch.bool))
    shapes = tree_map(lambda _: {0: torch.export.Dim.DYNAMIC}, tuple(example))
    torch.compiler.assume_constant_result(keys._multipliers.__wrapped__)  # its draws have a fixed seed
    # Only strict tracing follows `len(batch)` without fixing the size.
    return torch.export.export(Program(), tuple(example), dynamic_shapes=shapes, strict=True)
