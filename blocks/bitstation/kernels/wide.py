"""Vectors of float32 that fill two of this CPU's registers, for kernels bound by arithmetic.

They are `Vector`s, so every operator and function of `vector` applies to them.
"""

from typing import Any

from numba import config, types
from numba.core.codegen import get_host_cpu_features

from bitstation.kernels.jit import intrinsic
from bitstation.kernels.vector import Vector, accessors

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_AVX512 = "+avx512f" in _FEATURES
WIDE_LANES = 32 if HAS_AVX512 else 16

_WIDE = Vector(types.float32, WIDE_LANES)
load_wide, store_wide = accessors(WIDE_LANES)


@intrinsic
def wide_zero(_: Any) -> Any:
    """Zero in every lane."""
    return _WIDE(), lambda context, *_: context.get_value_type(_WIDE)(None)
