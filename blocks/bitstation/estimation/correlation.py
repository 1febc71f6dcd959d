"""Correlating the rows of a baseband with known sequences."""

from typing import Any

import numpy as np

from bitstation.arrays import Array
from bitstation.kernels.jit import helper, kernel
from bitstation.kernels.lanes import get
from bitstation.kernels.samples import times_minus_j
from bitstation.kernels.wide import WIDE_LANES, load_wide, store_wide, wide_zero


def correlate(rows: Array, weights: Array, which: Array, starts: Array) -> Array:
    """Σ_k conj(weights[which[i], k]) · rows[starts[i] + k], as complex64 (i, lane pair).

    `rows` is float32 (time, lane) in whole vectors, and `weights` complex64 (sequence, k).
    """
    result = np.empty((len(starts) + 2, rows.shape[1]), np.float32)
    require_covered(_correlate(rows, weights, which, starts, result))
    return result[:-2].view(np.complex64)


def require_covered(is_covered: bool) -> None:
    """Kernels read the rows with no bounds, so they first say whether those are enough."""
    if not is_covered:
        raise ValueError("the rows do not cover the weights at these starts")


@kernel
def _correlate(rows: Array, weights: Array, which: Array, starts: Array, result: Array) -> bool:
    length = weights.shape[1]
    for start in starts:
        if start < 0 or start + length > len(rows):
            return False
    for a in range(0, len(starts), 3):
        b, c = min(a + 1, len(starts) - 1), min(a + 2, len(starts) - 1)
        own, firsts = (which[a], which[b], which[c]), (starts[a], starts[b], starts[c])
        correlate_three(rows, firsts, 1, weights, own, length, result, a)
    return True


@helper
def correlate_three(
    rows: Array,
    starts: Any,
    stride: int,
    weights: Array,
    which: Any,
    length: int,
    sums: Array,
    first: int,
) -> None:
    """Fill three rows of `sums` from `first` on, over as many lanes as those have.

    Three at a time keep enough multiplications in flight. If their `starts` are the same, or else
    `which` of the weights they take, the compiler shares those loads.
    """
    lanes, width = rows.shape[1], sums.shape[1]
    for lane in range(0, width, WIDE_LANES):
        a = b = c = d = e = f = wide_zero()
        for k in range(length):
            at = stride * k * lanes + lane
            x, weight = load_wide(rows, starts[0] * lanes + at), get(weights, (which[0], k))
            a, b = a + x * weight.real, b + x * weight.imag
            x, weight = load_wide(rows, starts[1] * lanes + at), get(weights, (which[1], k))
            c, d = c + x * weight.real, d + x * weight.imag
            x, weight = load_wide(rows, starts[2] * lanes + at), get(weights, (which[2], k))
            e, f = e + x * weight.real, f + x * weight.imag
        store_wide(sums, first * width + lane, a + times_minus_j(b))
        store_wide(sums, (first + 1) * width + lane, c + times_minus_j(d))
        store_wide(sums, (first + 2) * width + lane, e + times_minus_j(f))
