"""Trees of tensors and plain values as safetensors bytes. There is no pickle, so loading runs no code."""

import json
import math
from typing import Any

import safetensors.torch
import torch
from torch import Tensor


def pack_tensors(tensors: dict[str, Tensor], metadata: dict[str, str] | None = None) -> bytes:
    # Copies, because safetensors refuses views and tensors that share memory.
    copies = {k: t.detach().to("cpu", copy=True).contiguous() for k, t in tensors.items()}
    return safetensors.torch.save(copies, metadata)


def unpack_tensors(data: bytes) -> dict[str, Tensor]:
    # Copies have torch's own alignment, on which the last bit of a matrix product can depend.
    return {name: tensor.clone() for name, tensor in sorted(safetensors.torch.load(data).items())}


def pack_tree(tree: Any, metadata: dict[str, str] | None = None) -> bytes:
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
    return pack_tensors({"tree": shape, **tensors}, metadata)


def unpack_tree(data: bytes) -> Any:
    tensors = unpack_tensors(data)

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
