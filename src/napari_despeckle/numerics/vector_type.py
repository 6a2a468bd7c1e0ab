"""A run of float32 numbers as one value in compiled code.

Numba vectorises only long loops, so a run is declared as an LLVM vector instead. LLVM splits that
into whatever registers the processor has. Vectors take + - * and / with each other and with
numbers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

FLOAT, FAST = ir.FloatType(), ("fast",)
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector{lanes}")

    @property
    def in_llvm(self) -> Any:
        return ir.VectorType(FLOAT, self.lanes)


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.in_llvm)


def instruction(typing: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(typing)


def pick(builder: Any, first: Any, lanes: Any, second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes))
    return builder.shuffle_vector(first, first if second is None else second, mask)


def operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, a number being repeated over one."""
    vector, vectors = signature.return_type, []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != vector:
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(vector.in_llvm(ir.Undefined), number, _INDEX(0))
            value = pick(builder, first, [0] * vector.lanes)
        vectors.append(value)
    return vectors


def _define_operator(symbols: tuple[Any, ...], name: str) -> None:
    class Typing(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            vectors = {kind for kind in args if isinstance(kind, Vector)}
            return vectors.pop()(*args) if len(vectors) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, name)(*operands(context, builder, signature, values), flags=FAST)

    for symbol in symbols:
        infer_global(symbol)(Typing)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(symbol, *pair)(lower)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), vector.in_llvm.as_pointer())


def reader(lanes: int) -> Callable[..., Any]:
    """A function that gives so many numbers from a flat index of a contiguous float32 array."""
    vector = Vector(lanes)

    @instruction
    def read(_: Any, array: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values, vector), align=4)

        return vector(array, index), build

    return read


@instruction
def write(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=4)
        return context.get_dummy_value()

    return types.none(array, index, vector), build


@instruction
def larger(_: Any, first: Any, second: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair = operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", *pair), *pair)

    return first(first, second), build


@instruction
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Asks for the memory at a flat index, which may lie outside the array, to be cached."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        address = builder.bitcast(_address(context, builder, signature, values, Vector(1)), byte)
        kind = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into the second level, as data.
        builder.call(hint, [address, _INDEX(0), _INDEX(2), _INDEX(1)])
        return context.get_dummy_value()

    return types.none(array, index), build
