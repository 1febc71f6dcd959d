"""Vectors of 32-bit words: tables in a register, products of their halves, and transposition."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from bitstation.kernels.jit import intrinsic
from bitstation.kernels.lanes import LANES, shuffled
from bitstation.kernels.vector import Vector, as_vector, call_llvm

# Whether one instruction looks up 16 words in a table of 16. Without it, `look_up` is slow.
HAS_LOOK_UP = LANES == 16


@intrinsic
def look_up(_: Any, table: Any, indices: Any) -> Any:
    """In each lane, the lane of an int32 `table` that the lowest four bits of `indices` name."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [value.type for value in values])
        name = "llvm.x86.avx512.permvar.si.512"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return (table(table, indices), generate) if HAS_LOOK_UP else None


@intrinsic
def to_words(_: Any, values: Any) -> Any:
    """Floats rounded to the nearest int32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rounded = call_llvm(builder, "rint", values, arguments[0].type, *arguments)
        return builder.fptosi(rounded, context.get_value_type(signature.return_type))

    return Vector(types.int32, values.lanes)(values), generate


@intrinsic
def to_floats(_: Any, words: Any) -> Any:
    """Signed integers as float32. Floats stay as they are."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = context.get_value_type(signature.return_type)
        return arguments[0] if words.is_float else builder.sitofp(arguments[0], floats)

    return Vector(types.float32, words.lanes)(words), generate


@intrinsic
def transpose_words(
    _: Any, source: Any, start: Any, stride: Any, count: Any, target: Any, place: Any, step: Any
) -> Any:
    """Transpose a square of `LANES` 32-bit words. Bounds are not checked.

    Its rows lie `stride` items apart from the flat offset `start` on, and are written `step` items
    apart from `place` on. Rows past the first `count` are not read, but repeat the last of those.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def rows(at: int, most: Any = None) -> list[Any]:
            data = context.make_array(signature.args[at])(context, builder, values[at]).data
            first, apart = (
                context.cast(builder, values[index], signature.args[index], types.intp)
                for index in (at + 1, at + 2)
            )
            places = [apart.type(row) for row in range(LANES)]
            if most is not None:
                places = [
                    builder.select(builder.icmp_signed("<", i, most), i, most) for i in places
                ]
            offsets = (builder.add(first, builder.mul(apart, place)) for place in places)
            words = ir.VectorType(ir.IntType(32), LANES).as_pointer()
            return [builder.bitcast(builder.gep(data, [offset]), words) for offset in offsets]

        last = builder.sub(values[3], values[3].type(1))
        vectors, half = [builder.load(row, align=1) for row in rows(0, last)], LANES // 2
        zipped = [lane + side * LANES for lane in range(LANES) for side in (0, 1)]
        # Interleaving the two halves of the rows, log₂ LANES times over, transposes them.
        for _ in range(LANES.bit_length() - 1):
            vectors = [
                shuffled(builder, upper, lower, places)
                for upper, lower in zip(vectors[:half], vectors[half:], strict=True)
                for places in (zipped[:LANES], zipped[LANES:])
            ]
        for vector, row in zip(vectors, rows(4), strict=True):
            builder.store(vector, row, align=1)

    return types.void(source, start, stride, count, target, place, step), generate


@intrinsic
def add_pairs(_: Any, sums: Any, words: Any, word: Any) -> Any:
    """Each int32 lane of `sums`, plus its word's two int16 halves times those of one `word`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves, products = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
        factors = values[1], as_vector(context, builder, values[2], word, words)
        # LLVM knows this pattern as one instruction, where the CPU has it.
        both = builder.mul(*(builder.sext(builder.bitcast(x, halves), products) for x in factors))
        pair = (shuffled(builder, both, both, range(half, 2 * LANES, 2)) for half in (0, 1))
        return builder.add(values[0], builder.add(*pair))

    return sums(sums, words, word), generate
