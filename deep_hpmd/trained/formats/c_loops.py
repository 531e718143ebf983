"""Tensor arithmetic as C loops over arrays of floats.

A tensor is known by its *places*: a tensor of its shape that says, for each of its numbers, in which C array
and where in it that lies. Whatever only rearranges numbers is done to the places, and costs no code.
Flags and indices are floats too.
"""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.trained.formats.single import single

ARRAY = 2**32  # a place is its array's number times this, plus its offset
NOT_FINITE = 2  # what the function returns if its own arithmetic gives no number


@dataclass
class _Array:
    name: str
    size: int
    constants: np.ndarray | None = None
    code: list[str] = field(default_factory=list)  # which fills it
    reads: set[int] = field(default_factory=set)

    @property
    def uniform(self) -> bool:
        return self.constants is not None and bool((self.constants == self.constants[0]).all())


class Loops:
    def __init__(self) -> None:
        self._arrays: list[_Array] = []
        self._known: dict[bytes, Tensor] = {}

    def given(self, name: str, size: int) -> Tensor:
        """The places of an argument of the function."""
        return self._add(_Array(name, size))

    def constant(self, values: Any) -> Tensor:
        numbers = single(values.numpy(force=True) if isinstance(values, Tensor) else values)
        if (key := numbers.tobytes()) not in self._known:
            self._known[key] = self._add(_Array(f"c{len(self._known)}", numbers.size, numbers.ravel()))
        return self._known[key].view(numbers.shape)

    def each(self, formula: str, *operands: Tensor) -> Tensor:
        """A C expression in {0}, {1}, ..., for each number of operands that broadcast."""
        return self.folded(None, formula, (), *operands)

    def folded(self, start: float | None, formula: str, axes: Sequence[int], *operands: Tensor) -> Tensor:
        """Along `axes`, which keep a size of 1. `{so_far}` begins as `start`."""
        if not all(x.numel() for x in operands):
            formula, operands = "{so_far}", tuple(torch.zeros_like(x) for x in operands)
        regular = torch.broadcast_tensors(*map(self._regular, operands))
        sizes = regular[0].shape
        shape = [1 if axis in axes else size for axis, size in enumerate(sizes)]
        array, places = self._scratch(shape)
        if start is not None:
            array.code.append(_loop([array.size], f"{self._at(places.flatten())} = {literal(start)};"))
        if sizes.numel():
            target = self._at(places.expand(sizes))
            value = formula.format(*(self._at(x, array.reads) for x in regular), so_far=target)
            array.code.append(_loop(sizes, f"{target} = {value};"))
        return places

    def gathered(self, places: Tensor) -> Tensor:
        """A copy in an array of its own, made in as few loops as runs of even stride allow."""
        array, copy = self._scratch(places.shape)
        for run in _runs(flat := places.flatten()):
            source = self._at(flat[run], array.reads)
            array.code.append(_loop(flat[run].shape, f"{self._at(copy.flatten()[run])} = {source};"))
        return copy

    def require_finite(self, places: Tensor) -> None:
        """Of a whole array that was just computed."""
        check = _loop([places.numel()], f"if (!isfinite({self._at(places.flatten())})) return {NOT_FINITE};")
        self._arrays[-1].code.append(check)

    def code(self, result: Tensor) -> tuple[list[str], list[str], str]:
        """The constants and the statements that the array `result` needs, and its name."""
        needed = {last := int(result.flatten()[0]) // ARRAY}
        for number in range(last, -1, -1):
            needed |= self._arrays[number].reads if number in needed else set()
        constants, statements = [], []
        for array in (self._arrays[number] for number in sorted(needed)):
            if array.code:
                statements += [f"float {array.name}[{array.size}];", *array.code]
            elif array.constants is not None and not array.uniform:
                numbers = textwrap.indent(
                    textwrap.fill(", ".join(map(literal, array.constants)), 110), " " * 4
                )
                constants.append(f"static const float {array.name}[{array.size}] = {{\n{numbers}\n}};")
        return constants, statements, self._arrays[last].name

    def _add(self, array: _Array) -> Tensor:
        self._arrays.append(array)
        return (len(self._arrays) - 1) * ARRAY + torch.arange(array.size)

    def _scratch(self, shape: Sequence[int]) -> tuple[_Array, Tensor]:
        array = _Array(f"t{len(self._arrays)}", math.prod(shape))
        return array, self._add(array).view(tuple(shape))

    def _regular(self, places: Tensor) -> Tensor:
        """The same numbers, at places that a nest of loops can reach."""
        if not places.numel():
            return places
        first, strides = _strides(places)
        reached = first + sum(x * stride for x, stride in zip(np.indices(places.shape), strides, strict=True))
        regular = np.array_equal(reached, places.numpy()) and bool((places // ARRAY == first // ARRAY).all())
        return places if regular else self.gathered(places)

    def _at(self, places: Tensor, reads: set[int] | None = None) -> str:
        """The number of a regular tensor that the counters of `_loop` point to."""
        first, strides = _strides(places)
        number, offset = divmod(first, ARRAY)
        if (array := self._arrays[number]).constants is not None and array.uniform:
            text = literal(array.constants[0])
            return f"({text})" if text.startswith("-") else text
        if reads is not None:
            reads.add(number)
        terms = [f"{x} * i{axis}".removeprefix("1 * ") for axis, x in enumerate(strides) if x]
        return f"{array.name}[{' + '.join([str(offset)] * bool(offset or not terms) + terms)}]"


def literal(number: Any) -> str:
    """The shortest that gives the same float32."""
    if math.isfinite(number):
        return f"{np.float32(number)!s}f"
    return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"


def _strides(places: Tensor) -> tuple[int, list[int]]:
    """The first place, and the step from it along each axis."""
    first = int(places.flatten()[0])
    return first, [
        int(places.select(axis, 1).flatten()[0]) - first if size > 1 else 0
        for axis, size in enumerate(places.shape)
    ]


def _runs(flat: Tensor) -> Iterator[slice]:
    """Of places in one array, with one stride."""
    places, start = flat.tolist(), 0
    for i in range(1, len(places) + 1):
        if (
            i == len(places)
            or places[i] // ARRAY != places[start] // ARRAY
            or places[i] - places[i - 1] != places[start + 1] - places[start]
        ):
            yield slice(start, i)
            start = i


def _loop(sizes: Sequence[int], statement: str) -> str:
    heads = (f"for (int i{axis} = 0; i{axis} < {n}; i{axis}++) " for axis, n in enumerate(sizes) if n > 1)
    return "".join(heads) + statement
