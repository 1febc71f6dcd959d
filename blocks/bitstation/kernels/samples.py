"""Wide vectors of samples, in which each antenna has one lane for I and the next for Q."""

from typing import Any

from llvmlite import ir
from numba import types

from bitstation.arrays import Array
from bitstation.kernels.jit import helper, intrinsic
from bitstation.kernels.vector import Vector
from bitstation.kernels.wide import WIDE_LANES

WIDE_ANTENNAS = WIDE_LANES // 2
WIDE_BYTES = WIDE_LANES // 8

_WIDE, _SHORTS = Vector(types.float32, WIDE_LANES), Vector(types.int16, WIDE_LANES)


def lanes_for(antennas: int) -> int:
    """The floats in the whole vectors that hold so many antennas."""
    return -(-antennas // WIDE_ANTENNAS) * WIDE_LANES


@intrinsic
def no_levels(_: Any) -> Any:
    """An int16 zero in every lane."""
    return _SHORTS(), lambda context, *_: context.get_value_type(_SHORTS)(None)


@intrinsic
def load_signs(_: Any, packed: Any, offset: Any) -> Any:
    """The bits from a flat byte offset on, as int16 −1 if set, else +1. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, values[0])
        word = builder.bitcast(
            builder.gep(array.data, [values[1]]), ir.IntType(WIDE_LANES).as_pointer()
        )
        mask = builder.bitcast(
            builder.load(word, align=1), ir.VectorType(ir.IntType(1), WIDE_LANES)
        )
        vector = context.get_value_type(_SHORTS)
        return builder.select(mask, vector([-1] * WIDE_LANES), vector([1] * WIDE_LANES))

    fits = packed.layout == "C" and packed.dtype == types.uint8
    return (_SHORTS(packed, types.intp), generate) if fits else None


@intrinsic
def times_minus_j(_: Any, vector: Any) -> Any:
    """Each antenna's complex value times −j."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        swap = ir.VectorType(ir.IntType(32), WIDE_LANES)([lane ^ 1 for lane in range(WIDE_LANES)])
        signs = context.get_value_type(_WIDE)([1.0, -1.0] * WIDE_ANTENNAS)
        return builder.fmul(builder.shuffle_vector(values[0], values[0], swap), signs)

    return _WIDE(_WIDE), generate


@helper
def load_levels(packed: Array, offset: int, bits: int, group: int) -> Array:
    """The int16 levels whose signs start there. Each further bit lies `group` bytes on."""
    level: Array = load_signs(packed, offset)
    if bits == 1:
        return level
    size = no_levels() + 1
    for bit in range(1, bits):
        size = size + size - load_signs(packed, offset + bit * group)
    return level * size  # type: ignore[no-any-return]
