"""A vector type for kernels, over LLVM's portable operations.

Unless its lanes are stated, a vector has 256 bits: 32 int8, 8 float32 and so on. Arithmetic,
bitwise and comparison operators work lane by lane and never widen; a scalar operand is broadcast.
A CPU with narrower registers runs the same code in several steps.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bitstation.kernels.jit import intrinsic

BITS = 256
FLOAT_LANES = BITS // 32

_INDEX = ir.IntType(32)


class Vector(types.Type):  # type: ignore[misc]
    """Numba's type for `lanes` values of `dtype`. Comparisons give vectors of booleans."""

    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or BITS // dtype.bitwidth
        self.is_float = isinstance(dtype, types.Float)
        self.is_signed = getattr(dtype, "signed", False)
        super().__init__(name=f"Vector({dtype}, {self.lanes})")


Emitter = Callable[[Any, Vector, Any, Any], Any]


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """LLVM code that broadcasts `value` if it is a scalar."""
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    lane = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, lane, _INDEX(0))
    zeros = ir.Constant(ir.VectorType(_INDEX, vector.lanes), None)
    return builder.shuffle_vector(first, empty, zeros)


def call_llvm(builder: Any, name: str, vector: Vector, result: Any, *values: Any) -> Any:
    """LLVM code that calls the intrinsic `llvm.NAME` for this vector type."""
    suffix = f"v{vector.lanes}{'f' if vector.is_float else 'i'}{vector.dtype.bitwidth}"
    signature = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values, fastmath=("reassoc",) if vector.is_float else ())


def _pointer(
    context: Any, builder: Any, signature: Any, values: Any, vector: Vector, unit: int = 1
) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if isinstance(index_type, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True)
        indices = [context.cast(builder, part, kind, types.intp) for part, kind in parts]
        item = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    else:
        offset = context.cast(builder, values[1], index_type, types.intp)
        item = builder.gep(array.data, [builder.mul(offset, offset.type(unit))])
    return builder.bitcast(item, context.get_value_type(vector).as_pointer())


def accessors(
    lanes: int | None = None, unit: int = 1
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`load(array, index)` and `store(array, index, vector)` for so many lanes, or for 256 bits.

    The vector starts at `index`, which is a tuple, or a flat offset in `unit`s of items. Bounds are
    not checked. A scalar is stored in every lane.
    """

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        vector = Vector(array.dtype, lanes)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(
                _pointer(context, builder, signature, values, vector, unit), align=1
            )

        return (vector(array, index), generate) if array.layout == "C" else None

    @intrinsic
    def store(_: Any, array: Any, index: Any, value: Any) -> Any:
        vector = Vector(array.dtype, lanes)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            place = _pointer(context, builder, signature, values, vector, unit)
            builder.store(as_vector(context, builder, values[2], value, vector), place, align=1)

        fits = array.layout == "C" and array.mutable and _common_vector(value, vector)
        return (types.void(array, index, value), generate) if fits else None

    return load, store


load, store = accessors()


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring the item at a flat offset into the cache. It need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _pointer(context, builder, signature, values, Vector(array.dtype))
        place = builder.bitcast(place, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[_INDEX] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To read, into the second-level cache, as data.
        builder.call(function, [place, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, offset), generate


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """A vector of the scalar's own type, with it in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_vector(context, builder, values[0], scalar, signature.return_type)

    return Vector(types.unliteral(scalar))(scalar), generate


def _common_vector(*operands: Any) -> Vector | None:
    vectors = {operand for operand in operands if isinstance(operand, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _binary(emit: Emitter, *callables: Any, compares: bool = False) -> None:
    """Give operators or placeholder functions a lane-wise meaning, generated in place."""

    def result_type(left: Any, right: Any) -> Vector | None:
        vector = _common_vector(left, right)
        return Vector(types.boolean, vector.lanes) if vector and compares else vector

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = next(kind for kind in signature.args if isinstance(kind, Vector))
        operands = zip(values, signature.args, strict=True)
        return emit(builder, vector, *(as_vector(context, builder, *o, vector) for o in operands))

    for function in callables:
        type_callable(function)(lambda _: result_type)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *kinds)(generate)


def _instruction(on_float: str, on_signed: str, on_unsigned: str | None = None) -> Emitter:
    def emit(builder: Any, vector: Vector, left: Any, right: Any) -> Any:
        if vector.is_float:
            return getattr(builder, on_float)(left, right, flags=("contract",))
        name = on_signed if vector.is_signed else on_unsigned or on_signed
        return getattr(builder, name)(left, right)

    return emit


def _compare(builder: Any, vector: Vector, symbol: str, left: Any, right: Any) -> Any:
    if vector.is_float:
        return builder.fcmp_ordered(symbol, left, right)
    return (builder.icmp_signed if vector.is_signed else builder.icmp_unsigned)(symbol, left, right)


def _comparison(symbol: str) -> Emitter:
    return lambda builder, vector, left, right: _compare(builder, vector, symbol, left, right)


def _function(emit: Emitter) -> Callable[[Any, Any], Any]:
    def lanewise(left: Any, right: Any) -> Any:
        raise TypeError("vector functions work only inside kernels")

    _binary(emit, lanewise)
    return lanewise


def _extreme(symbol: str) -> Emitter:
    return lambda b, vector, x, y: b.select(_compare(b, vector, symbol, x, y), x, y)


def _saturating(name: str) -> Emitter:
    return lambda b, v, x, y: call_llvm(
        b, f"{'s' if v.is_signed else 'u'}{name}.sat", v, x.type, x, y
    )


minimum = _function(_extreme("<"))
maximum = _function(_extreme(">"))
add_saturating = _function(_saturating("add"))
subtract_saturating = _function(_saturating("sub"))

_binary(_instruction("fadd", "add"), operator.add, operator.iadd)
_binary(_instruction("fsub", "sub"), operator.sub, operator.isub)
_binary(_instruction("fmul", "mul"), operator.mul, operator.imul)
_binary(_instruction("fdiv", "sdiv", "udiv"), operator.truediv, operator.itruediv)
_binary(_instruction("", "and_"), operator.and_, operator.iand)
_binary(_instruction("", "or_"), operator.or_, operator.ior)
_binary(_instruction("", "xor"), operator.xor, operator.ixor)
_binary(_instruction("", "shl"), operator.lshift)
_binary(_instruction("", "ashr", "lshr"), operator.rshift)
_binary(_comparison("<"), operator.lt, compares=True)
_binary(_comparison("<="), operator.le, compares=True)
_binary(_comparison(">"), operator.gt, compares=True)
_binary(_comparison(">="), operator.ge, compares=True)
_binary(_comparison("=="), operator.eq, compares=True)


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where the comparison `mask` holds, `otherwise` in the rest."""
    vector = _common_vector(chosen, otherwise)
    if vector is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(
            values[0], *(as_vector(context, builder, *o, vector) for o in operands)
        )

    return vector(mask, chosen, otherwise), generate


def _unary(emit: Callable[[Any, Vector, Any], Any], result: Callable[[Vector], Any]) -> Any:
    @intrinsic
    def lanewise(_: Any, vector: Any) -> Any:
        return result(vector)(vector), lambda _, builder, __, values: emit(builder, vector, *values)

    return lanewise


def _same_type_call(name: str) -> Any:
    return _unary(lambda b, v, x: call_llvm(b, name, v, x.type, x), lambda vector: vector)


def _absolute(builder: Any, vector: Vector, value: Any) -> Any:
    if vector.is_float:
        return call_llvm(builder, "fabs", vector, value.type, value)
    return call_llvm(builder, "abs", vector, value.type, value, ir.IntType(1)(0))


def _total(builder: Any, vector: Vector, value: Any) -> Any:
    lane = value.type.element
    if vector.is_float:
        return call_llvm(builder, "vector.reduce.fadd", vector, lane, lane(-0.0), value)
    return call_llvm(builder, "vector.reduce.add", vector, lane, value)


def _mask_bits(builder: Any, vector: Vector, value: Any) -> Any:
    return builder.zext(builder.bitcast(value, ir.IntType(vector.lanes)), ir.IntType(64))


sqrt = _same_type_call("sqrt")
count_ones = _same_type_call("ctpop")
absolute = _unary(_absolute, lambda vector: vector)
total = _unary(_total, lambda vector: vector.dtype)
# Bit i of the result is lane i of a comparison.
mask_bits = _unary(_mask_bits, lambda _: types.int64)


@intrinsic
def reinterpret(_: Any, vector: Any, dtype: Any) -> Any:
    """The same bits as lanes of another type, such as `np.int32`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    lanes = vector.lanes * vector.dtype.bitwidth // dtype.instance_type.bitwidth
    return Vector(dtype.instance_type, lanes)(vector, dtype), generate


@intrinsic
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    """Signed integers to floats of the same width, or back (toward zero)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        instruction = builder.fptosi if vector.is_float else builder.sitofp
        return instruction(values[0], context.get_value_type(signature.return_type))

    return Vector(dtype.instance_type, vector.lanes)(vector, dtype), generate


@intrinsic
def narrowed(_: Any, vector: Any) -> Any:
    """The lower half of each signed integer, in a type of that size."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.trunc(values[0], context.get_value_type(signature.return_type))

    half = types.Integer.from_bitwidth(vector.dtype.bitwidth // 2)
    return Vector(half, vector.lanes)(vector), generate
