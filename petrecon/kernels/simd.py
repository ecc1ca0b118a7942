"""Float32 vectors for numba, so that kernels can keep sums in registers. LLVM maps them onto any CPU.

Kernels inline these. After an edit here, delete the cached kernels (`__pycache__/*.nb?`).
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Float32, starting on a cache line. A vector that straddles two lines takes twice as long to load."""
    size = math.prod(shape)
    room = np.empty(size + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    return room[start : start + size].reshape(shape)


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float32x{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.FloatType(), vector.lanes))


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: int) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(ir.FloatType(), lanes).as_pointer())


@intrinsic(prefer_literal=True)
def load(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`array[index : index + lanes]`, unchecked."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args[0], args[1], lanes.literal_value), align=4)

    return Vector(lanes.literal_value)(array, types.int64, lanes), build


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array[index : index + lanes] = vector`, unchecked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, array, args[0], args[1], vector.lanes), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, vector), build


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`, without waiting for it. An index beyond the array does no harm."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        for_reading, into_second_level, of_data = map(cgutils.int32_t, (0, 2, 1))
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        builder.call(function, [address, for_reading, into_second_level, of_data])
        return context.get_dummy_value()

    return types.none(array, types.int64), build


@intrinsic(prefer_literal=True)
def splat(typing_context: Any, value: Any, lanes: Any) -> Any:
    """A vector with `value` in every lane."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    n = lanes.literal_value

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        undefined = ir.Constant(ir.VectorType(ir.FloatType(), n), ir.Undefined)
        first = builder.insert_element(undefined, args[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, undefined, ir.Constant(ir.VectorType(cgutils.int32_t, n), None))

    return Vector(n)(types.float32, lanes), build


@intrinsic
def lane_sum(typing_context: Any, vector: Any) -> Any:
    """The sum of a vector's lanes, which number a power of 2."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, n = args[0], vector.lanes
        while n := n // 2:
            low, high = (ir.Constant(ir.VectorType(cgutils.int32_t, n), list(range(i, i + n))) for i in (0, n))
            value = builder.fadd(builder.shuffle_vector(value, value, low), builder.shuffle_vector(value, value, high))
        return builder.extract_element(value, cgutils.int32_t(0))

    return types.float32(vector), build


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return left(left, right), build

    @overload(operation)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba wants the lambda's very signature
        return (lambda left, right: apply(left, right)) if isinstance(left, Vector) and left == right else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
