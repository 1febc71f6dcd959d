"""Operations that the decoders need beyond the shared vector type."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from bitstation.fec.limits import ROW_WEIGHT
from bitstation.kernels.jit import intrinsic
from bitstation.kernels.lanes import shuffled
from bitstation.kernels.vector import Vector, as_vector

_INT = ir.IntType(64)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """The lanes of a vector of the array's type. As a constant, it spares loops a division."""
    return types.int64(array), lambda *_: _INT(Vector(array.dtype).lanes)


@intrinsic
def scratch(_: Any, vector: Any) -> Any:
    """Room on the stack for such a vector for each bit of a check.

    Once a loop over it is unrolled, the compiler keeps it in registers.
    """

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(vector), size=ROW_WEIGHT)

    return types.CPointer(vector)(vector), generate


@intrinsic
def vectors_at(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """The array from `offset` on, as a row of such vectors. It must be aligned for them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, values[1:2]
        )
        return builder.bitcast(start, context.get_value_type(signature.return_type))

    return types.CPointer(vector)(array, types.int64, vector), generate


@intrinsic
def full_like(_: Any, vector: Any, scalar: Any) -> Any:
    """Such a vector, with the scalar in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_vector(context, builder, values[1], scalar, vector)

    return vector(vector, scalar), generate


@intrinsic
def viewed(_: Any, vector: Any, dtype: Any) -> Any:
    """The same integers, as signed or as unsigned ones."""
    return Vector(dtype.instance_type, vector.lanes)(vector, dtype), lambda *call: call[3][0]


def _joined(builder: Any, parts: Sequence[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    low, high = (
        _joined(builder, parts[: len(parts) // 2]),
        _joined(builder, parts[len(parts) // 2 :]),
    )
    return shuffled(builder, low, high, range(2 * low.type.count))


@intrinsic
def join(_: Any, low: Any, high: Any) -> Any:
    """One vector of twice the width."""
    wide = Vector(low.dtype, 2 * low.lanes)
    return wide(low, high), lambda _, builder, __, values: _joined(builder, values)


def _pointers(context: Any, builder: Any, signature: Any, values: Any, shift: Any) -> list[Any]:
    array, table = (
        context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 1)
    )
    kind = context.get_value_type(Vector(signature.args[0].dtype)).as_pointer()
    pointers = []
    for place in cgutils.unpack_tuple(builder, values[2]):
        first, origin = cgutils.unpack_tuple(builder, place)
        offset = builder.load(builder.gep(builder.gep(table, [first]), [values[3]]))
        start = builder.gep(array, [builder.add(origin, shift)])
        pointers.append(builder.bitcast(builder.gep(start, [builder.zext(offset, _INT)]), kind))
    return pointers


@intrinsic
def gather(_: Any, array: Any, table: Any, places: Any, edge: Any) -> Any:
    """Join the vectors at `origin + table[first + edge]`, for each (first, origin) of `places`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values, _INT(0))
        return _joined(builder, [builder.load(pointer, align=1) for pointer in pointers])

    wide = Vector(array.dtype, len(places) * Vector(array.dtype).lanes)
    return wide(array, table, places, types.int64), generate


@intrinsic
def scatter(_: Any, array: Any, table: Any, places: Any, edge: Any, vector: Any, again: Any) -> Any:
    """Write where `gather` would read, and once more at the distance `again`."""
    lanes = Vector(array.dtype).lanes

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        copies = [_pointers(context, builder, signature, values, at) for at in (values[5], _INT(0))]
        for index, pointers in enumerate(zip(*copies, strict=True)):
            part = shuffled(
                builder, values[4], values[4], range(index * lanes, (index + 1) * lanes)
            )
            for pointer in pointers:
                builder.store(part, pointer, align=1)

    return types.void(array, table, places, types.int64, vector, types.int64), generate


@intrinsic
def narrow(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four vectors of int32, clamped to int8 and joined in order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = _joined(builder, values)
        for symbol, bound in (("<", 127), (">", -128)):
            limit = ir.Constant(wide.type, [bound] * wide.type.count)
            wide = builder.select(builder.icmp_signed(symbol, wide, limit), wide, limit)
        return builder.trunc(wide, context.get_value_type(signature.return_type))

    return Vector(types.int8)(a, b, c, d), generate


def _transposed_halves(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose the left and the right half of `rows`, which CPUs can shuffle side by side."""
    half = len(rows)
    zips = [
        [side + start + i // 2 + i % 2 * 2 * half for side in (0, half) for i in range(half)]
        for start in (0, half // 2)
    ]
    for _ in range(half.bit_length() - 1):
        pairs = zip(rows[: half // 2], rows[half // 2 :], strict=True)
        rows = [shuffled(builder, *pair, order) for pair in pairs for order in zips]
    return rows


@intrinsic
def transpose_square(_: Any, rows: Any) -> Any:
    """Transpose, in place, as many vectors of a `scratch` as a vector has lanes."""
    lanes = rows.dtype.lanes
    half = lanes // 2

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        slots = [cgutils.gep_inbounds(builder, values[0], row) for row in range(lanes)]
        top = _transposed_halves(builder, [builder.load(slot) for slot in slots[:half]])
        bottom = _transposed_halves(builder, [builder.load(slot) for slot in slots[half:]])
        for row, slot in enumerate(slots):
            side = row - row % half
            order = [*range(side, side + half), *range(lanes + side, lanes + side + half)]
            builder.store(shuffled(builder, top[row % half], bottom[row % half], order), slot)

    return types.void(rows), generate


def _pair_shuffle(orders: Callable[[int], list[list[int]]]) -> Any:
    @intrinsic
    def shuffle(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pair = [shuffled(builder, values[0], values[1], order) for order in orders(a.lanes)]
            return context.make_tuple(builder, signature.return_type, pair)

        return types.UniTuple(a, 2)(a, b), generate

    return shuffle


# The even and the odd elements of two vectors in a row, and the way back.
deinterleave = _pair_shuffle(lambda lanes: [list(range(odd, 2 * lanes, 2)) for odd in (0, 1)])
interleave = _pair_shuffle(
    lambda lanes: [[at + i // 2 + i % 2 * lanes for i in range(lanes)] for at in (0, lanes // 2)]
)
