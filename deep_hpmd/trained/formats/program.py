"""A policy as one function of tensors, from the environment's observations to its actions."""

import io
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.hpmd import keys

# From the learner's rows [B, W] and masks [B, A] to its likeliest actions.
Greedy = Callable[[Tensor, Tensor | None], Tensor]


def takes_masks(task: TaskInfo) -> bool:
    """Whether they come apart from the observations."""
    return task.codec.spec.masked and "legal" not in task.arrays and not task.codec.spec.mask_columns


def as_module(greedy: Greedy, task: TaskInfo) -> torch.nn.Module:
    """For a batch of observations, then the state if it has memory, and masks if it `takes_masks`."""
    codec, stored = task.codec, task.arrays.get("legal")
    (encode, decode), window = codec.traceable(), codec.window

    def act(observations: Any, state: Tensor | None, masks: Tensor | None) -> tuple[Tensor, Tensor]:
        present = encode(observations)
        if codec.spec.mask_columns:
            masks = codec.spec.legal_in(present)
        rows = window.rows_from_state(state, present)
        chosen = greedy(rows, masks if stored is None else stored[present[:, 0].long()])
        return rows, window.applied(window.past_of(rows), chosen)

    class Program(torch.nn.Module):
        def forward(self, observations: Any, action_masks: Tensor | None = None) -> Any:
            return decode(act(observations, None, action_masks)[1])

    class Remembering(torch.nn.Module):
        def forward(self, observations: Any, state: Tensor, action_masks: Tensor | None = None) -> Any:
            rows, actions = act(observations, state, action_masks)
            return decode(actions), window.remember(rows, actions)

    return Program() if window.length == 1 else Remembering()


def trace(greedy: Greedy, task: TaskInfo) -> torch.export.ExportedProgram:
    """For batches of any size."""
    codec, window = task.codec, task.codec.window
    size = 7  # any but 0 and 1, which tracing takes for constants
    example = [tree_map(torch.from_numpy, codec.blank_observations(size))]
    if window.length > 1:
        example.append(torch.zeros(size, window.state_width, dtype=codec.spec.dtype))
    if takes_masks(task):
        example.append(torch.ones(size, codec.spec.actions, dtype=torch.bool))
    shapes = tree_map(lambda _: {0: torch.export.Dim.DYNAMIC}, tuple(example))
    torch.compiler.assume_constant_result(keys._multipliers.__wrapped__)  # its draws have a fixed seed
    # Only strict tracing follows `len(batch)` without fixing the size.
    return torch.export.export(as_module(greedy, task), tuple(example), dynamic_shapes=shapes, strict=True)


def as_pt2(program: torch.export.ExportedProgram, metadata: dict[str, str]) -> bytes:
    """Through memory, because torch's writer aborts the process on a full disk."""
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)  # it has this machine's paths
    torch.export.save(program, buffer := io.BytesIO(), extra_files=metadata)
    return buffer.getvalue()
