"""Trees of tensors and plain values as safetensors bytes. There is no pickle, so loading runs no code.

In a checkpoint, the byte tensor `tree` holds JSON: the `state`, its `iteration`, and what the other files
held then. Lists and plain values stand for themselves, and an object has one key:

- `{"tensor": NAME}` is the tensor NAME of the same file.
- `{"dict": [[KEY, VALUE], ...]}` is a mapping, whose keys may be integers.
- `{"tuple": [...]}` is a tuple.
- `{"float": "inf"}` is a float that JSON lacks.
"""

import json
import math
import zlib
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from deep_hpmd.store.reading import FORMAT_VERSION

_MARK, _UNSET = b'"crc32":"', b"00000000"


class Checkpoint(NamedTuple):
    """The learner's state, and what the other files held when it was saved."""

    state: Any
    iteration: int
    records: int = 0  # of the journal
    metrics_bytes: int = 0
    metrics_crc32: int | None = None  # of those bytes but the last row's end, since that row may grow
    summary_crc32: int | None = None
    format_version: int = FORMAT_VERSION


def pack_tensors(tensors: dict[str, Tensor]) -> bytes:
    """The metadata `crc32` is the checksum of the whole file, taken while its own digits are 0."""
    # Copies, because safetensors refuses views and tensors that share memory.
    copies = {k: t.detach().to("cpu", copy=True).contiguous() for k, t in tensors.items()}
    data = safetensors.torch.save(copies, {"crc32": _UNSET.decode()})
    return data.replace(_MARK + _UNSET, _MARK + b"%08x" % zlib.crc32(data), 1)


def unpack_tensors(data: bytes, checked: bool = True) -> dict[str, Tensor]:
    """A file without metadata has no checksum."""
    if checked and (metadata := _header(data).get("__metadata__")) is not None:
        stored = metadata["crc32"].encode()
        if b"%08x" % zlib.crc32(data.replace(_MARK + stored, _MARK + _UNSET, 1)) != stored:
            raise ValueError("The checksum differs.")
    # Copies have torch's own alignment, on which the last bit of a matrix product can depend.
    return {name: tensor.clone() for name, tensor in sorted(safetensors.torch.load(data).items())}


def _header(data: bytes) -> dict[str, Any]:
    return json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])


def pack_tree(tree: Any) -> bytes:
    """The tree's tensors under numbers, and its shape as JSON in the byte tensor `tree`."""
    tensors: dict[str, Tensor] = {}

    def encode(node: Any) -> Any:
        match node:
            case Tensor():
                name = str(len(tensors))
                tensors[name] = node
                return {"tensor": name}
            case dict():
                return {"dict": [[encode(key), encode(value)] for key, value in node.items()]}
            case tuple():
                return {"tuple": [encode(item) for item in node]}
            case list():
                return [encode(item) for item in node]
            case float() if not math.isfinite(node):
                return {"float": str(node)}
            case None | bool() | int() | float() | str():
                return node
        raise TypeError(f"A checkpoint cannot hold a {type(node).__name__}.")

    shape = torch.frombuffer(bytearray(json.dumps(encode(tree)).encode()), dtype=torch.uint8)
    return pack_tensors({"tree": shape, **tensors})


def unpack_tree(data: bytes, checked: bool = True) -> Any:
    tensors = unpack_tensors(data, checked)

    def decode(node: dict[str, Any]) -> Any:
        ((kind, content),) = node.items()
        readers: dict[str, Any] = {
            "tensor": tensors.__getitem__,
            "dict": dict,
            "tuple": tuple,
            "float": float,
        }
        return readers[kind](content)

    return json.loads(tensors["tree"].numpy().tobytes(), object_hook=decode)
