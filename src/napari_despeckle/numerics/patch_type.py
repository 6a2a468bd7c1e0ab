"""An 8 x 8 float32 patch as one vector in compiled code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from napari_despeckle.numerics.vector_type import FAST, FLOAT, Vector, instruction, operands, pick

SIDE = 8
_PATCH = Vector(SIDE * SIDE)
_ROW, _WHOLE = Vector(SIDE).in_llvm, _PATCH.in_llvm


def _rows(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Pointers to the rows of the patch at (array, index of its corner, row length)."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    corner, pitch = (
        context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)
    )
    starts = (builder.add(corner, builder.mul(pitch, pitch.type(row))) for row in range(SIDE))
    return [builder.bitcast(builder.gep(data, [start]), _ROW.as_pointer()) for start in starts]


@instruction
def load(_: Any, array: Any, corner: Any, pitch: Any) -> Any:
    """The patch at a flat index of a contiguous float32 array, whose rows are `pitch` long."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(row, align=4) for row in _rows(context, builder, signature, values)]
        while len(parts) > 1:
            lanes = range(2 * parts[0].type.count)
            parts = [
                pick(builder, a, lanes, b) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        return parts[0]

    return _PATCH(array, corner, pitch), build


@instruction
def store(_: Any, array: Any, corner: Any, pitch: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for row, pointer in enumerate(_rows(context, builder, signature, values)):
            lanes = range(row * SIDE, (row + 1) * SIDE)
            builder.store(pick(builder, values[3], lanes), pointer, align=4)
        return context.get_dummy_value()

    return types.none(array, corner, pitch, patch), build


def _slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _WHOLE.as_pointer()), [index])


@instruction
def get(_: Any, stack: Any, index: Any) -> Any:
    """A patch of a contiguous float32 array that holds whole patches one after another."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slot(context, builder, signature, values), align=4)

    return _PATCH(stack, index), build


@instruction
def put(_: Any, stack: Any, index: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _slot(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(stack, index, patch), build


@instruction
def total(_: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(FLOAT, [FLOAT, _WHOLE])
        reduce = cgutils.get_or_insert_function(
            builder.module, kind, "llvm.vector.reduce.fadd.v64f32"
        )
        return builder.call(reduce, [FLOAT(0), values[0]], fastmath=FAST)

    return types.float32(patch), build


@instruction
def exceeds(_: Any, patch: Any, limit: Any) -> Any:
    """1 where `patch` is above `limit`, and 0 elsewhere."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", *operands(context, builder, signature, values))
        return builder.uitofp(above, _WHOLE)

    return _PATCH(patch, limit), build


@instruction
def matmul(_: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells = [divmod(lane, SIDE) for lane in range(SIDE * SIDE)]
        product = None
        for k in range(SIDE):
            column = pick(builder, values[0], [y * SIDE + k for y, _ in cells])
            row = pick(builder, values[1], [k * SIDE + x for _, x in cells])
            term = builder.fmul(column, row, flags=FAST)
            product = term if product is None else builder.fadd(product, term, flags=FAST)
        return product

    return _PATCH(left, right), build


@instruction
def transposed(_: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return pick(builder, values[0], [x * SIDE + y for y in range(SIDE) for x in range(SIDE)])

    return _PATCH(patch), build
