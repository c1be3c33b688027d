"""Vectors of `WIDTH` numbers held in registers, for which Numba has no words of its own.

LLVM's own vectoriser is made for long loops, and on rows of 10 to 100 entries it runs mostly its
scalar remainder. These operations always take `WIDTH` entries, real or complex, and LLVM maps them
to whatever registers the processor has. Only `loops` uses them, and says what each loop computes.
The last two functions, `borrowed` and `memory`, are here because they are LLVM code too.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import models, register_model

WIDTH = 8

intrinsic: Any = numba_intrinsic  # Compiled code calls these without their first argument.
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """`WIDTH` numbers. Complex ones lie as they do in memory: real and imaginary parts in turn."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.parts = 2 if dtype == types.complex128 else 1
        super().__init__(f"Lanes({dtype})")


def _vector(lanes: Lanes) -> Any:
    return ir.VectorType(ir.DoubleType(), WIDTH * lanes.parts)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _vector(lanes))


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [at])


def _shuffle(builder: Any, vector: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(picks))(picks))


def _repeat(builder: Any, number: Any, lanes: Lanes) -> Any:
    """Fill the lanes with one number."""
    parts = [number] if lanes.parts == 1 else cgutils.unpack_tuple(builder, number, 2)
    vector = _vector(lanes)(ir.Undefined)
    for at, part in enumerate(parts):
        vector = builder.insert_element(vector, part, _INDEX(at))
    return _shuffle(builder, vector, list(range(lanes.parts)) * WIDTH)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any, lanes: Lanes, conjugate: bool) -> Any:
    def fused(x: Any, y: Any, z: Any) -> Any:
        return builder.fadd(builder.fmul(x, y, flags=["contract"]), z, flags=["contract"])

    if lanes.parts == 1:
        return fused(a, b, c)
    places = range(2 * WIDTH)
    real = _shuffle(builder, a, [at & ~1 for at in places])
    imaginary = _shuffle(builder, a, [at | 1 for at in places])
    signs = _vector(lanes)([1.0, -1.0] * WIDTH if conjugate else [-1.0, 1.0] * WIDTH)
    turned = builder.fmul(_shuffle(builder, b, [at ^ 1 for at in places]), signs)  # ±i·b
    return fused(imaginary, turned, fused(real, b, c))


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Return lanes of zeros, of the array's type."""
    lanes = Lanes(array.dtype)
    return lanes(array), lambda *_: _vector(lanes)(None)


@intrinsic
def peek(_: Any, array: Any, at: Any) -> Any:
    """Return ``array.flat[at]``, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values))

    return array.dtype(array, types.intp), generate


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """Return ``array.flat[at : at + WIDTH]``, which must exist."""
    lanes = Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        return builder.load(builder.bitcast(address, _vector(lanes).as_pointer()), align=8)

    return lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Set ``array.flat[at : at + WIDTH]``, which must exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])
        builder.store(values[2], builder.bitcast(address, _vector(lanes).as_pointer()), align=8)

    return types.void(array, types.intp, lanes), generate


@intrinsic
def axpy(_: Any, a: Any, x: Any, y: Any) -> Any:
    """Return ``a * x + y``, for a number a."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        repeated = _repeat(builder, values[0], x)
        return _multiply_add(builder, repeated, values[1], values[2], x, conjugate=False)

    return x(x.dtype, x, x), generate


@intrinsic
def add_products(_: Any, x: Any, y: Any, total: Any) -> Any:
    """Return ``conj(x) * y + total``, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _multiply_add(builder, values[0], values[1], values[2], x, conjugate=True)

    return x(x, x, x), generate


@intrinsic
def add_up(_: Any, lanes: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while (count := vector.type.count) > lanes.parts:
            low = _shuffle(builder, vector, range(count // 2))
            vector = builder.fadd(low, _shuffle(builder, vector, range(count // 2, count)))
        parts = [builder.extract_element(vector, _INDEX(at)) for at in range(lanes.parts)]
        return parts[0] if lanes.parts == 1 else cgutils.pack_struct(builder, parts)

    return lanes.dtype(lanes), generate


@intrinsic
def borrowed(_: Any, fields: Any) -> Any:
    """Return a tuple whose arrays do not own their memory.

    Numba counts the references to an array at each slice and each call, atomically. On short rows
    that takes half of the time. The given arrays must outlive the result, as do a function's
    arguments, or arrays that it uses again later.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (result,) = values
        for at, kind in enumerate(fields):
            if isinstance(kind, types.Array):
                owner = context.data_model_manager[kind].get_field_position("meminfo")
                result = builder.insert_value(result, cgutils.voidptr_t(None), [at, owner])
            else:
                context.nrt.incref(builder, kind, builder.extract_value(result, at))
        return result

    return fields(fields), generate


@intrinsic
def memory(_: Any, array: Any) -> Any:
    """Return the whole allocation behind an array, which Python reads with `numpy.frombuffer`.

    Kernels return this and no arrays. Numba runs Python code to hand an array over, and if Ctrl-C
    strikes there, it goes on regardless: to a `SystemError`, or to a crash.
    """
    pointer = types.MemInfoPointer(types.voidptr)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        allocation = context.make_array(array)(context, builder, values[0]).meminfo
        context.nrt.incref(builder, pointer, allocation)
        return allocation

    return pointer(array), generate
