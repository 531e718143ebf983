"""A policy as a `torch.export` program or an ONNX file, traced from the code that `predict` runs."""

import io
import json
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.errors import UserError, uninstalled
from deep_hpmd.hpmd import keys
from deep_hpmd.system import replacing

Greedy = Callable[[Tensor, Tensor | None], Tensor]


def save(greedy: Greedy, task: TaskInfo, config: Config, path: Path) -> None:
    onnx = path.suffix.lower() == ".onnx"
    if onnx and not all(map(find_spec, ("onnx", "onnxscript"))):
        raise uninstalled("ONNX export", "onnx onnxscript")
    names = {
        "observations": list(task.columns) or _names(task.codec.blank_observations(1)),
        "actions": list(config.data.actions) or _names(task.codec.blank_actions(1)),
    }
    metadata = {key: json.dumps(value, ensure_ascii=False) for key, value in names.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No complete tensor|Dynamo detected a call to a `functools")
        program = trace(greedy, task)
        data = _as_onnx(program, task, metadata) if onnx else _as_pt2(program, metadata)
    with replacing(path) as draft:
        draft.write_bytes(data)


def _names(batch: Any) -> list[str]:
    """Each part's dotted path, with the index of each number of a vector. A larger array has one name."""
    return [
        f"{path}.{i}".strip(".") or "0"
        for path, part in leaves("", batch)
        for i in (range(part.shape[1]) if part.ndim == 2 else [""])
    ]


def _as_pt2(program: torch.export.ExportedProgram, metadata: dict[str, str]) -> bytes:
    """Through memory, because torch's writer aborts the process on a full disk."""
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)  # it has this machine's paths
    torch.export.save(program, buffer := io.BytesIO(), extra_files=metadata)
    return buffer.getvalue()


def _as_onnx(program: torch.export.ExportedProgram, task: TaskInfo, metadata: dict[str, str]) -> bytes:
    """Its inputs and outputs are flat, and named like `observations.position`."""
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass

    codec = task.codec
    inputs = [name for name, _ in leaves("observations", codec.blank_observations(1))]
    inputs += ["state"] * (remembers := codec.window.length > 1)
    inputs += ["action_masks"] * (len(program.graph_signature.user_inputs) > len(inputs))
    outputs = [name for name, _ in leaves("actions", codec.blank_actions(1))] + ["next_state"] * remembers
    try:
        with _quiet():
            converted = torch.onnx.export(
                program,
                input_names=inputs,
                output_names=outputs,
                verbose=False,
                custom_translation_table={torch.ops.aten.cos.default: _cosine},
            )
    except torch.onnx.OnnxExporterError as error:
        raise UserError(
            "This policy computes something that ONNX cannot express. Export it as .pt2."
        ) from error
    assert converted is not None
    ClearMetadataAndDocStringPass()(converted.model)  # its stack traces have this machine's paths
    converted.model.metadata_props.update(metadata)
    return converted.model_proto.SerializeToString()


def _cosine(x: Any) -> Any:
    """As a sine, since only the newest runtimes have a cosine in float64."""
    import onnx_ir
    import onnxscript

    op: Any = onnxscript.opset18
    quarter = op.Constant(value=onnx_ir.tensor(math.pi / 2, onnx_ir.DataType.DOUBLE))
    return op.Sin(op.Add(x, op.CastLike(quarter, x)))


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter warns of torchvision's absence, of what it does not fold, and of its deprecated calls."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("torch.onnx", "onnxscript"))}
    for logger in levels:
        logger.setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", category=FutureWarning)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def trace(greedy: Greedy, task: TaskInfo) -> torch.export.ExportedProgram:
    """From a batch of the environment's observations, and masks that come apart from them, to its actions."""
    if task.function:
        raise UserError("A feature function cannot be exported. Train with an array or built-in features.")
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

    size = 7  # any but 0 and 1, which tracing takes for constants
    example = [tree_map(torch.from_numpy, codec.blank_observations(size))]
    if window.length > 1:
        example.append(torch.zeros(size, window.state_width, dtype=codec.spec.dtype))
    if codec.spec.masked and stored is None and not codec.spec.mask_columns:
        example.append(torch.ones(size, codec.spec.actions, dtype=torch.bool))
    shapes = tree_map(lambda _: {0: torch.export.Dim.DYNAMIC}, tuple(example))
    torch.compiler.assume_constant_result(keys._multipliers.__wrapped__)  # its draws have a fixed seed
    # Only strict tracing follows `len(batch)` without fixing the size.
    program = Program() if window.length == 1 else Remembering()
    return torch.export.export(program, tuple(example), dynamic_shapes=shapes, strict=True)
