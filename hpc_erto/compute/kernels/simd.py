"""Short vectors of floats for Numba kernels, such as one lane per symmetry block.

LLVM unrolls a loop over four blocks instead of vectorising it, so the kernels say what they mean.
The width comes from ``lanes``, a tuple whose length is part of its type. LLVM lowers the
vectors to whatever the CPU has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


class Vector(types.Type):
    """Numba's type for a short vector of floats."""

    def __init__(self, width: int, dtype: Any = types.float64) -> None:
        self.width = width
        self.dtype = dtype
        super().__init__(name=f"Vector({width}, {dtype})")


def _llvm(width: int, dtype: Any = types.float64) -> Any:
    return ir.VectorType(ir.DoubleType() if dtype == types.float64 else ir.FloatType(), width)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm(vector.width, vector.dtype))


def _define(python_operator: Any, instruction: str) -> None:
    @type_callable(python_operator)
    def _type(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and left == right else None

    @lower_builtin(python_operator, Vector, Vector)
    def _lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def load(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Return the values from a flat offset of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _llvm(lanes.count, array.dtype).as_pointer()), align=4)

    return Vector(lanes.count, array.dtype)(array, types.intp, lanes), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector's lanes from a flat offset of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _llvm(vector.width, vector.dtype).as_pointer()), align=4)

    return types.void(array, types.intp, vector), generate


@intrinsic
def converted(typing: Any, vector: Any, array: Any) -> Any:
    """Return a vector in the precision of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if vector.dtype == array.dtype:
            return arguments[0]
        convert = builder.fpext if array.dtype == types.float64 else builder.fptrunc
        return convert(arguments[0], _llvm(vector.width, array.dtype))

    return Vector(vector.width, array.dtype)(vector, array), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start fetching a cache line that will be read soon."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, signature, arguments), pointer)
        builder.call(function, [address, number(0), number(3), number(1)])

    return types.void(array, types.intp), generate


@intrinsic
def splat(typing: Any, value: Any, lanes: Any) -> Any:
    """Return one value in every lane, which is a float64 unless the value is a float32."""
    dtype = value if value == types.float32 else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_llvm(lanes.count, dtype), None)
        for lane in range(lanes.count):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return Vector(lanes.count, dtype)(dtype, lanes), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(vector.width)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(terms[i], terms[i + half]) for i in range(half)]
        return terms[0]

    return vector.dtype(vector), generate


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """Return the position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def atomic_add(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Add to an int64 that other threads and ranks add to as well, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _address(context, builder, signature, arguments), arguments[2], "monotonic")

    return types.int64(array, types.intp, types.int64), generate
