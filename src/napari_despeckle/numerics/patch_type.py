"""An 8 x 8 float32 patch as one value in compiled code.

Numba vectorises only long loops, so a patch is declared as an LLVM vector of 64 floats instead.
LLVM splits that into whatever registers the processor has. Patches take + - * and / with each
other and with numbers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

SIDE = 8
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_ROW, _WHOLE = ir.VectorType(_FLOAT, SIDE), ir.VectorType(_FLOAT, SIDE * SIDE)
_FAST = ("fast",)


class PatchType(types.Type):
    def __init__(self) -> None:
        super().__init__("Patch8x8")


_PATCH = PatchType()


@register_model(PatchType)
class _PatchModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WHOLE)


def _pick(builder: Any, first: Any, lanes: Any, second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes))
    return builder.shuffle_vector(first, first if second is None else second, mask)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as patches, a number being repeated over one."""
    patches = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _PATCH:
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(_WHOLE(ir.Undefined), number, _INDEX(0))
            value = _pick(builder, first, [0] * SIDE * SIDE)
        patches.append(value)
    return patches


def _define_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    class Typing(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            return _PATCH(*args) if _PATCH in args else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=_FAST)

    for symbol in symbols:
        infer_global(symbol)(Typing)
        for pair in ((PatchType, PatchType), (PatchType, types.Number), (types.Number, PatchType)):
            lower_builtin(symbol, *pair)(lower)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _rows(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Pointers to the rows of the patch at (array, index of its corner, row length)."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    corner, pitch = (
        context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)
    )
    starts = (builder.add(corner, builder.mul(pitch, pitch.type(row))) for row in range(SIDE))
    return [builder.bitcast(builder.gep(data, [start]), _ROW.as_pointer()) for start in starts]


def _compiled(typing: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(typing)


@_compiled
def load(_: Any, array: Any, corner: Any, pitch: Any) -> Any:
    """The patch at a flat index of a contiguous float32 array, whose rows are `pitch` long."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(row, align=4) for row in _rows(context, builder, signature, values)]
        while len(parts) > 1:
            lanes = range(2 * parts[0].type.count)
            parts = [
                _pick(builder, a, lanes, b) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        return parts[0]

    return _PATCH(array, corner, pitch), build


@_compiled
def store(_: Any, array: Any, corner: Any, pitch: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for row, pointer in enumerate(_rows(context, builder, signature, values)):
            lanes = range(row * SIDE, (row + 1) * SIDE)
            builder.store(_pick(builder, values[3], lanes), pointer, align=4)
        return context.get_dummy_value()

    return types.none(array, corner, pitch, patch), build


def _slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _WHOLE.as_pointer()), [index])


@_compiled
def get(_: Any, stack: Any, index: Any) -> Any:
    """A patch of a contiguous float32 array that holds whole patches one after another."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slot(context, builder, signature, values), align=4)

    return _PATCH(stack, index), build


@_compiled
def put(_: Any, stack: Any, index: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _slot(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(stack, index, patch), build


@_compiled
def total(_: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_FLOAT, [_FLOAT, _WHOLE])
        reduce = cgutils.get_or_insert_function(
            builder.module, kind, "llvm.vector.reduce.fadd.v64f32"
        )
        return builder.call(reduce, [_FLOAT(0), values[0]], fastmath=_FAST)

    return types.float32(patch), build


@_compiled
def exceeds(_: Any, patch: Any, limit: Any) -> Any:
    """1 where `patch` is above `limit`, and 0 elsewhere."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", *_operands(context, builder, signature, values))
        return builder.uitofp(above, _WHOLE)

    return _PATCH(patch, limit), build


@_compiled
def matmul(_: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells = [divmod(lane, SIDE) for lane in range(SIDE * SIDE)]
        product = None
        for k in range(SIDE):
            column = _pick(builder, values[0], [y * SIDE + k for y, _ in cells])
            row = _pick(builder, values[1], [k * SIDE + x for _, x in cells])
            term = builder.fmul(column, row, flags=_FAST)
            product = term if product is None else builder.fadd(product, term, flags=_FAST)
        return product

    return _PATCH(left, right), build
