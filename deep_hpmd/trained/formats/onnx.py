"""A traced policy as an ONNX file in float32."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.fx.node import map_aggregate

from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.errors import UserError, needing
from deep_hpmd.trained.formats.single import LARGEST, single

with needing("ONNX export", "onnx onnxscript"):
    import onnx
    import onnxscript  # noqa: F401  # torch's exporter needs it
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass

FLOAT, DOUBLE = onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE


def as_onnx(program: torch.export.ExportedProgram, task: TaskInfo, metadata: dict[str, str]) -> bytes:
    """Its inputs and outputs are flat, and named like `observations.position`."""
    codec = task.codec
    inputs = [name for name, _ in leaves("observations", codec.blank_observations(1))]
    inputs += ["state"] * (remembers := codec.window.length > 1)
    inputs += ["action_masks"] * (len(program.graph_signature.user_inputs) > len(inputs))
    outputs = [name for name, _ in leaves("actions", codec.blank_actions(1))] + ["next_state"] * remembers
    for node in program.graph.nodes:  # the exporter would make the huge ones infinite
        node.args = map_aggregate(
            node.args, lambda x: float(single(x)) if isinstance(x, float) and abs(x) > LARGEST else x
        )
    try:
        with _quiet():
            converted = torch.onnx.export(program, input_names=inputs, output_names=outputs, verbose=False)
    except torch.onnx.OnnxExporterError as error:
        raise UserError(
            "This policy computes something that ONNX cannot express. Export it as .pt2."
        ) from error
    assert converted is not None
    ClearMetadataAndDocStringPass()(converted.model)  # its stack traces have this machine's paths
    converted.model.metadata_props.update(metadata)
    _narrow(model := converted.model_proto)
    return model.SerializeToString()


def _narrow(part: Any) -> None:
    """Make every float64 in a part of a model float32. The exporter has folded constants in float64."""
    if isinstance(part, onnx.TensorProto):
        if part.data_type == DOUBLE:
            part.CopyFrom(onnx.numpy_helper.from_array(single(onnx.numpy_helper.to_array(part)), part.name))
    elif isinstance(part, onnx.TypeProto.Tensor):
        part.elem_type = FLOAT if part.elem_type == DOUBLE else part.elem_type
    elif isinstance(part, onnx.AttributeProto) and part.name in ("to", "dtype"):
        part.i = FLOAT if part.i == DOUBLE else part.i
    else:
        for field, value in part.ListFields():
            if field.message_type:
                for inner in [value] if hasattr(value, "ListFields") else value:
                    _narrow(inner)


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
