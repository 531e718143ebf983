"""From the operators that a function of tensors calls to C loops. Any policy made of them exports."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from deep_hpmd.errors import UserError, one_line
from deep_hpmd.trained.formats.c_loops import Loops

# Each passes a NaN on, as torch does, and as fmaxf would not.
LARGER, SMALLER = "{0} > {1} || isnan({0}) ? {0} : {1}", "{0} < {1} || isnan({0}) ? {0} : {1}"
FORMULAS = {
    **{name: f"{name}f({{0}})" for name in ("exp", "log", "log1p", "sqrt", "sin", "cos", "tanh", "floor")},
    **{
        name: f"{{0}} {sign} {{1}}" for name, sign in (("add", "+"), ("sub", "-"), ("mul", "*"), ("div", "/"))
    },
    **{name: f"{{0}} {sign} {{1}}" for name, sign in (("eq", "=="), ("ne", "!="), ("gt", ">"), ("lt", "<"))},
    **dict.fromkeys(("bitwise_and", "logical_and"), "{0} != 0 && {1} != 0"),
    **dict.fromkeys(("bitwise_or", "logical_or"), "{0} != 0 || {1} != 0"),
    **dict.fromkeys(("bitwise_not", "logical_not"), "{0} == 0"),
    "ge": "{0} >= {1}",
    "le": "{0} <= {1}",
    "rsub": "{1} - {0}",
    "neg": "-{0}",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "abs": "fabsf({0})",
    "pow": "powf({0}, {1})",
    "reciprocal": "1 / {0}",
    "floor_divide": "floorf({0} / {1})",
    "remainder": "{0} - {1} * floorf({0} / {1})",
    "maximum": LARGER,
    "minimum": SMALLER,
    "relu": "{0} < 0 ? 0 : {0}",
    "sigmoid": "1 / (1 + expf(-{0}))",
    "softplus": "{0} > 20 ? {0} : log1pf(expf({0}))",
    "where": "{0} != 0 ? {1} : {2}",
    "masked_fill": "{1} != 0 ? {2} : {0}",
    "addcmul": "{0} + {1} * {2}",
    "lerp": "{2} < 0.5f ? {0} + {2} * ({1} - {0}) : {1} - (1 - {2}) * ({1} - {0})",  # exact at both ends
}
FOLDS = {  # what each begins with, and how it takes in a number
    "sum": (0.0, "{so_far} + {0}"),
    "prod": (1.0, "{so_far} * {0}"),
    "any": (0.0, "{so_far} != 0 || {0} != 0"),
    "all": (1.0, "{so_far} != 0 && {0} != 0"),
    "amax": (-math.inf, LARGER.replace("{1}", "{so_far}")),
    "amin": (math.inf, SMALLER.replace("{1}", "{so_far}")),
}
# These only rearrange their first argument.
MOVES = {"alias", "cat", "clone", "detach", "expand", "flip", "index_select", "permute", "repeat", "select"}
MOVES |= {"slice", "split", "split_with_sizes", "squeeze", "stack", "t", "transpose", "unbind", "unsqueeze"}
MOVES |= {"view", "_unsafe_view"}
SHAPED = {
    "empty_like",
    "full_like",
    "ones_like",
    "zeros_like",
    "new_empty",
    "new_full",
    "new_ones",
    "new_zeros",
}


@dataclass(frozen=True)
class _Varying:
    """A tensor that depends on the function's arguments."""

    places: Tensor
    dtype: torch.dtype


class _UncheckedOneHot(TorchFunctionMode):
    """Torch's own reads its argument's extremes to check them, which cannot be traced."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if function is torch.nn.functional.one_hot and len(arguments) == 2:
            return (arguments[0][..., None] == torch.arange(arguments[1])).long()
        return function(*arguments, **options or {})


def translate(
    function: Callable[..., Tensor], examples: dict[str, Tensor]
) -> tuple[list[str], list[str], str]:
    """`Loops.code` for a function from vectors, like these and with their names, to a vector."""
    try:
        with torch.no_grad(), _UncheckedOneHot():
            graph = make_fx(torch.func.functionalize(function))(
                *examples.values()
            )  # none then works in place
    except RuntimeError as error:  # in a user's own critic or mirror map
        raise UserError(
            f"C export cannot trace this policy: {one_line(error)[:150]}\nExport it as .pt2."
        ) from error
    graph.graph.eliminate_dead_code()
    translator = _Translator(graph)
    loops = translator.loops
    result = translator.run(*(_Varying(loops.given(name, len(x)), x.dtype) for name, x in examples.items()))
    loops.require_finite(result := loops.gathered(translator.places(result)))
    return loops.code(result)


class _Translator(torch.fx.Interpreter):
    """What does not vary is computed here, in float64. A method `op_NAME` takes that operator's arguments."""

    def __init__(self, graph: torch.fx.GraphModule) -> None:
        super().__init__(graph)
        self.loops, self.extra_traceback = Loops(), False

    def places(self, value: Any) -> Tensor:
        return value.places if isinstance(value, _Varying) else self.loops.constant(value)

    def run_node(self, node: torch.fx.Node) -> Any:
        arguments, options = self.fetch_args_kwargs_from_env(node)
        varies = any(isinstance(x, _Varying) for x in tree_leaves((arguments, options)))
        if not (varies and isinstance(operator := node.target, torch._ops.OpOverload)):
            return super().run_node(node)
        name = operator.overloadpacket.__name__
        if name in SHAPED:
            like = torch.zeros(arguments[0].places.shape, dtype=arguments[0].dtype)
            return operator(like, *arguments[1:], **options)
        if (places := self._apply(name, operator, arguments, options)) is None:
            raise UserError(
                f"This policy computes `{name}`, which C export lacks. Add --weights, or export as .pt2."
            )
        return tree_map(lambda x, seen: _Varying(x.reshape(seen.shape), seen.dtype), places, node.meta["val"])

    def _apply(self, name: str, operator: Any, arguments: Any, options: dict[str, Any]) -> Any:
        """The places of the result, in any shape. None for what cannot be translated."""
        if name in MOVES:
            moved = tree_map_only((Tensor, _Varying), self.places, arguments[0])
            is_fixed = not any(isinstance(x, _Varying) for x in tree_leaves(arguments[1:]))
            return operator(moved, *arguments[1:], **options) if is_fixed else None
        if name in FOLDS:
            return self._fold(name, self.places(arguments[0]), *arguments[1:2])
        if name in FORMULAS and not options and f"{{{len(arguments) - 1}}}" in FORMULAS[name]:
            return self._each(FORMULAS[name], *arguments)
        method: Any = getattr(self, f"op_{name.lstrip('_')}", None)
        try:
            inspect.signature(method).bind(*arguments, **options)
        except TypeError:  # there is none, or it lacks an option
            return None
        return method(*arguments, **options)

    def _each(self, formula: str, *operands: Any) -> Tensor:
        return self.loops.each(formula, *map(self.places, operands))

    def _fold(self, name: str, x: Tensor, axes: int | Sequence[int] | None = None) -> Tensor:
        axes = [axes] if isinstance(axes, int) else axes or range(x.dim())
        return self.loops.folded(*FOLDS[name], [axis % x.dim() for axis in axes], x)

    def op_to_copy(self, x: _Varying, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
        if dtype == torch.bool:
            return self._each("{0} != 0", x)
        cut = dtype and x.dtype.is_floating_point and not dtype.is_floating_point
        return self._each("truncf({0})", x) if cut else x.places

    def op_add(self, x: Any, y: Any, alpha: float) -> Tensor:
        return self._each("{0} + {2} * {1}", x, y, alpha)

    def op_constant_pad_nd(self, x: _Varying, widths: list[int], value: float = 0) -> Tensor:
        padded = torch.constant_pad_nd(x.places, widths, -1)
        return padded.where(padded >= 0, self.places(value))

    def op_clamp(self, x: Any, low: Any = None, high: Any = None) -> Tensor:
        if low is None or high is None:
            return self._each("{0} > {1} ? {1} : {0}", x, high) if low is None else self.op_clamp_min(x, low)
        return self._each("{0} > {2} ? {2} : {0} < {1} ? {1} : {0}", x, low, high)

    def op_clamp_min(self, x: Any, low: Any) -> Tensor:
        return self._each("{0} < {1} ? {1} : {0}", x, low)

    def op_mean(self, x: _Varying, axes: Any = None, keep: bool = False) -> Tensor:
        total = self._fold("sum", x.places, axes)
        return self.loops.each("{0} / {1}", total, self.places(x.places.numel() / total.numel()))

    def op_bmm(self, x: Any, y: Any) -> Tensor:
        """The innermost loop runs along a row of `y`, so that a compiler can use vector instructions."""
        rows, columns = self.places(x)[..., None], self.places(y)[..., None, :, :]
        return self.loops.folded(0.0, "{so_far} + {0} * {1}", [rows.dim() - 2], rows, columns).squeeze(-2)

    def op_baddbmm(self, bias: Any, x: Any, y: Any) -> Tensor:
        return self.loops.each("{0} + {1}", self.op_bmm(x, y), self.places(bias))

    op_mm, op_addmm = op_bmm, op_baddbmm

    def op_log_softmax(self, x: _Varying, axis: int, to_float: bool) -> Tensor:
        shifted = self.loops.each("{0} - {1}", x.places, self._fold("amax", x.places, axis))
        total = self.loops.folded(0.0, "{so_far} + expf({0})", [axis % shifted.dim()], shifted)
        return self.loops.each("{0} - {1}", shifted, self.loops.each("logf({0})", total))

    def op_logsumexp(self, x: _Varying, axes: list[int], keep: bool = False) -> Tensor:
        most = self.loops.each("isinf({0}) ? 0 : {0}", self._fold("amax", x.places, axes))
        total = self._fold("sum", self.loops.each("expf({0} - {1})", x.places, most), axes)
        return self.loops.each("logf({0}) + {1}", total, most)

    def op_argmax(self, x: _Varying, axis: int, keep: bool = False) -> Tensor:
        """The first of the largest. Beside a NaN there is none, and the function returns its error."""
        rows = x.places.movedim(axis, -1)
        operands = rows, self._fold("amax", rows, -1), self.places(torch.arange(rows.shape[-1]))
        formula = "{0} == {1} && {2} < {so_far} ? {2} : {so_far}"
        self.loops.require_finite(first := self.loops.folded(math.inf, formula, [rows.dim() - 1], *operands))
        return first

    def op_scatter(self, x: Any, axis: int, index: Any, value: Any) -> Tensor | None:
        """Of one number, as for one-hot categories."""
        if not isinstance(value, int | float):
            return None
        rows, chosen = self.places(x).movedim(axis, -1), self.places(index).movedim(axis, -1)
        operands = chosen[..., None, :], self.places(torch.arange(rows.shape[-1]))[:, None]
        hit = self.loops.folded(0.0, "{so_far} != 0 || {0} == {1}", [rows.dim()], *operands)[..., 0]
        return self.loops.each(FORMULAS["where"], hit, self.places(value), rows).movedim(-1, axis)

    def op_index(self, x: Any, indices: list[Any]) -> Tensor | None:
        """An index that varies is compared with each place, so that no value can reach outside an array."""
        table = self.places(x)
        if not any(isinstance(index, _Varying) for index in indices):
            return torch.ops.aten.index(table, indices)
        if any(index is None for index in indices):
            return None
        sizes, wanted = table.shape[: len(indices)], self.places(indices[0])
        for size, index in zip(sizes[1:], indices[1:], strict=True):
            wanted = self.loops.each(f"{{0}} * {size} + {{1}}", wanted, self.places(index))
        operands = wanted.reshape(-1, 1, 1), self.places(torch.arange(sizes.numel()))[:, None]
        rows = table.reshape(sizes.numel(), -1)
        return self.loops.folded(math.nan, "{0} == {1} ? {2} : {so_far}", [1], *operands, rows)
