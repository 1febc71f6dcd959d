"""The filter in time that follows a frame's beams, with windows as lanes.

A complex value is held as two halves of 16 bits, so that one instruction multiplies and adds both
parts. Rounding to those adds noise 50 dB or more below the beams.
"""

from typing import Any

import numpy as np

from bitstation.arrays import Array
from bitstation.frames.nibbles import OUTPUTS, WINDOWS
from bitstation.kernels.jit import helper, kernel
from bitstation.kernels.lanes import LANES, get, get_at, put_at, real
from bitstation.kernels.memory import Scratch
from bitstation.kernels.permute import add_pairs, to_floats, to_words

_LARGEST_HALF, _LARGEST_SUM = 2**15 - 1, 0.99 * 2**31
# The beams' full scale, for up to so many inputs. With more, it leaves more room to the weights.
_FULL_SCALE, _FEW_INPUTS = 2**14, 128

_words = Scratch(np.int32)


def convolve(
    beams: Array, peak: float, instants: Array, weights: Array, count: int, rows: Array
) -> None:
    """Fill `count` windows of the `rows`, as `streaming.filter_beams` describes."""
    phases, height, periods = beams.shape
    words = _words(phases, height // 2, periods)
    _convolve(beams, peak, instants, weights, count, words, rows)


@kernel
def _convolve(
    beams: Array,
    peak: float,
    instants: Array,
    weights: Array,
    count: int,
    words: Array,
    rows: Array,
) -> None:
    """Input i is taken from starts[i] on, and `matrix` has the words that give each row from it."""
    (phases, height, periods), (kept, used, outputs) = words.shape, weights.shape
    inputs = kept * used
    full_scale = _FULL_SCALE * np.sqrt(min(_FEW_INPUTS / max(inputs, 1), 1.0))
    scale = full_scale / peak if peak > 0 else 1.0
    for row in range(phases * height):
        for at in range(0, periods, LANES):
            on_i = to_words(get_at(beams, 2 * row * periods + at) * scale)
            on_q = to_words(get_at(beams, (2 * row + 1) * periods + at) * scale)
            put_at(words, row * periods + at, on_i & 0xFFFF | on_q << 16)
    starts, matrix = np.zeros(inputs, np.int64), np.empty((inputs, len(rows)), np.int32)
    units = np.empty(len(rows), np.float32)
    sample = 0
    for time in range(len(instants)):
        for beam in range(used if instants[time] and sample < inputs else 0):
            starts[sample] = (time % phases * height + beam) * periods + time // phases
            sample += 1
    for output in range(len(rows) // 2):
        gain = _round_weights(weights, min(output, outputs - 1), full_scale, matrix, 2 * output)
        units[2 * output] = units[2 * output + 1] = 1 / (gain * scale)
    for window in range(0, count, WINDOWS):
        for first in range(0, len(rows), 2 * OUTPUTS):
            for index, (early, late) in enumerate(_sums(words, window, starts, matrix, first)):
                at, unit = (first + index) * rows.shape[1] + window, get(units, (first + index,))
                put_at(rows, at, to_floats(early) * unit)
                put_at(rows, at + LANES, to_floats(late) * unit)


@helper
def _round_weights(weights: Array, output: int, full: float, matrix: Array, row: int) -> float:
    """Fill two columns of the `matrix`, and return the gain at which no sum can overflow."""
    largest = summed = 1e-30
    for sample in range(len(matrix)):
        weight = get(weights, (0, sample, output))
        size = abs(weight.real) + abs(weight.imag)
        largest, summed = max(largest, size), summed + size
    gain = min(_LARGEST_HALF / largest, (_LARGEST_SUM / full - len(matrix)) / summed)
    for sample in range(np.uint64(len(matrix))):
        weight = get(weights, (0, sample, output))
        a, b = np.int64(np.rint(weight.real * gain)), np.int64(np.rint(weight.imag * gain))
        matrix[sample, row], matrix[sample, row + 1] = a & 0xFFFF | -b << 16, b & 0xFFFF | a << 16
    return float(gain)


@helper
def _sums(words: Array, window: int, starts: Array, matrix: Array, first: int) -> Any:
    """Eight rows' sums, each as two vectors of windows."""
    zero = to_words(real(0.0))
    a = b = c = d = e = f = g = h = zero, zero
    for sample in range(len(starts)):
        at = get(starts, (sample,)) + window
        x = get_at(words, at), get_at(words, at + LANES)
        a = _added(a, x, get(matrix, (sample, first)))
        b = _added(b, x, get(matrix, (sample, first + 1)))
        c = _added(c, x, get(matrix, (sample, first + 2)))
        d = _added(d, x, get(matrix, (sample, first + 3)))
        e = _added(e, x, get(matrix, (sample, first + 4)))
        f = _added(f, x, get(matrix, (sample, first + 5)))
        g = _added(g, x, get(matrix, (sample, first + 6)))
        h = _added(h, x, get(matrix, (sample, first + 7)))
    return a, b, c, d, e, f, g, h


@helper
def _added(sums: Any, words: Any, weight: int) -> Any:
    return add_pairs(sums[0], words[0], weight), add_pairs(sums[1], words[1], weight)
