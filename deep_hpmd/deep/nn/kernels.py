"""Quicker float32 matrix products on processors that torch's default library serves poorly."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch

WIDE = 100  # units in a layer from which the other library's overhead is repaid
# oneDNN keeps a kernel for each shape that it has met. Batches here have many, which would take 700 MB.
_CACHES = {"ONEDNN_PRIMITIVE_CACHE_CAPACITY": "400", "LRU_CACHE_CAPACITY": "400"}


@contextmanager
def _one_dnn() -> Iterator[None]:
    products = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    before, products.fp32_precision = products.fp32_precision, "bf16"
    try:
        yield
    finally:
        products.fp32_precision = before


@functools.cache
def _stays_exact() -> bool:
    for name, size in _CACHES.items():  # read at the first product, so this is in time
        os.environ.setdefault(name, size)
    rows = torch.linspace(1, 2, 128 * 128, dtype=torch.float32, device="cpu").view(128, 128)
    identity = torch.eye(128, dtype=torch.float32, device="cpu")
    with _one_dnn():
        return torch.equal(rows @ identity, rows)


@functools.cache
def _reuse_memory() -> None:
    """glibc keeps freed blocks for reuse only up to the largest that it has seen, which may be 32 MiB.

    It hands others back, and the system then clears their pages at every use: a quarter of a search's time.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


@contextmanager
def quick_products(width: int) -> Iterator[None]:
    """Allowing bfloat16 hands products to oneDNN, which is twice as quick as MKL on recent AMD processors.

    There it still computes in float32. On a processor where it would really round, nothing is changed.
    """
    _reuse_memory()
    with _one_dnn() if width >= WIDE and _stays_exact() else nullcontext():
        yield
