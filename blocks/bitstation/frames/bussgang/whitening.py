"""The whitened filter under the structured statistics, with antennas as lanes.

The lanes of a group go through every instant that any of them keeps. Where an antenna does not
keep the sample, its row of the Cholesky factor is zero, and so has no effect.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from bitstation.arrays import Array
from bitstation.frames.bussgang.responses import responses
from bitstation.frames.bussgang.structured import REDUNDANT, StructuredModel
from bitstation.frames.bussgang.taps import BLOCK, whole_blocks
from bitstation.frames.bussgang.whitened import WhitenedFilter
from bitstation.frames.outputs import Filters
from bitstation.kernels.jit import helper, kernel
from bitstation.kernels.lanes import (
    COMPLEX,
    LANES,
    across_four,
    add_product,
    conj,
    get,
    like,
    ones_at,
    put,
    real,
    squared,
    times,
)
from bitstation.kernels.memory import aligned
from bitstation.kernels.vector import load, sqrt, store, where


class Factors:
    """Each antenna's D as UᴴU, for the samples that `patterns` (frame, antenna, time) keeps.

    Making it fills `gram`, which is either each frame's J as float32 (frame, symbol, symbol·part),
    or the upper triangle of each antenna's HᴴD⁻¹H, as (group, symbol, symbol) in lanes.
    """

    def __init__(self, model: StructuredModel, patterns: Array, gram: Array) -> None:
        groups, samples, _ = model.scales.shape
        _, columns, owners, *_ = model.geometry
        instants, inverses = np.zeros((groups, samples + 1), np.int64), aligned(*model.scales.shape)
        factors = aligned(groups * whole_blocks(samples) + len(columns), samples, *model.kind)
        self._factored = patterns, instants, inverses, factors
        cross = model.gains, model.taps, model.scales, columns, owners
        _whiten(*cross, model.distortion, model.starts, *self._factored, gram)

    def solve(self, values: Array, outputs: int) -> list[Array]:
        """Each frame's conj(D⁻¹·values) as (kept sample, output). It uses up the `responses`."""
        patterns = self._factored[0]
        weights = np.empty((np.count_nonzero(patterns), outputs), np.complex64)
        ends = np.zeros(len(patterns) + 1, np.int64)
        places = np.empty(LANES * patterns.shape[2] + 1, np.int64)
        values = values.reshape(-1, patterns.shape[2], *COMPLEX)
        _substitute(*self._factored, values, places, ends, weights.view(np.float32))
        return [weights[start:stop] for start, stop in pairwise(ends.tolist())]


class StructuredFilter(WhitenedFilter):
    """It never forms D⁻¹B. `patterns` is bool (frame, antenna, time)."""

    def __init__(self, model: StructuredModel, patterns: Array) -> None:
        padded, symbols = len(model.geometry.columns), model.symbols
        gram = np.zeros((model.frames, padded, 2 * padded), np.float32)
        self._model, self._factors = model, Factors(model, patterns, gram)
        self.gram = gram.view(np.complex64)[:, :symbols, :symbols].astype(complex)

    def filters(self, combiners: Array) -> Filters:
        return Filters(self._factors.solve(responses(self._model, combiners), combiners.shape[1]))


@kernel
def _whiten(
    gains: Array,
    taps: Array,
    scales: Array,
    columns: Array,
    owners: Array,
    distortion: Array,
    starts: Array,
    patterns: Array,
    instants: Array,
    inverses: Array,
    factors: Array,
    gram: Array,
) -> None:
    """Reduce [D | diag(scales)·H] to [U | W], four columns at a time, and add WᴴW to J.

    `factors` (column, row) holds each group's U, and then the W of the current group. `instants`
    (group, row) lists the rows' times and ends with their number. `inverses` is 1 / U's diagonal.
    """
    groups, users, symbols = len(scales), gains.shape[1], len(columns)
    spare, own_groups = len(factors) - symbols, groups // len(patterns)
    for group in range(groups):
        frame, source = group // own_groups, group * len(taps) // groups
        # Lanes that are frames take every instant, so that none rounds as its neighbours make it.
        place = frame, group % own_groups, group
        count = _list_instants(patterns, place, gram.ndim > 3, instants, inverses)
        base, square = group * (spare // groups), (count + BLOCK - 1) & -BLOCK
        for first in range(0, square + symbols, BLOCK):
            symbol, rows = first - square, min(count, first + BLOCK)
            here = base + first if symbol < 0 else spare + symbol
            for row in range(rows):
                time = get(instants, (group, row))
                for offset in range(BLOCK):
                    if symbol < 0:
                        other = get(instants, (group, min(first + offset, count - 1)))
                        entry = get(starts, (other,)) + max(other - time, 0)
                        value = conj(get(distortion, (group, entry)))
                    else:
                        tap = get(taps, (source, time * users + get(columns, (symbol + offset,))))
                        value = times(tap, get(scales, (group, time)))
                    put(factors, (here + offset, row), value)
            for row in range(rows):
                inverse = get(inverses, (group, row))
                if row >= first:
                    whole = left = real(get(factors, (base + row, row)))
                    for above in range(row):
                        left -= squared(get(factors, (base + row, above)))
                    inverse = where(left > REDUNDANT * whole, inverse / sqrt(left), 0.0)
                    put(inverses, (group, row), inverse)
                _reduce(
                    factors, here, row, _products(factors, base + row, factors, here, row), inverse
                )
            for earlier in range(symbol + BLOCK):
                a, b, c, d = _products(factors, spare + earlier, factors, here, count)
                if gram.ndim > 3:
                    for offset, product in enumerate((a, b, c, d)):
                        put(gram, (group, earlier, symbol + offset), product)
                else:
                    own = conj(get(gains, (group, get(owners, (earlier,)))))
                    sums = across_four(
                        times(times(own, a), get(gains, (group, get(owners, (symbol,))))),
                        times(times(own, b), get(gains, (group, get(owners, (symbol + 1,))))),
                        times(times(own, c), get(gains, (group, get(owners, (symbol + 2,))))),
                        times(times(own, d), get(gains, (group, get(owners, (symbol + 3,))))),
                    )
                    at = frame, earlier, 2 * symbol
                    store(gram, at, load(gram, at) + sums)
    if gram.ndim == 3:
        for frame in range(len(gram)):
            for row in range(symbols):
                for column in range(row):
                    gram[frame, row, 2 * column] = get(gram, (frame, column, 2 * row))
                    gram[frame, row, 2 * column + 1] = -get(gram, (frame, column, 2 * row + 1))


@helper
def _list_instants(
    patterns: Array, place: tuple[int, int, int], every: bool, instants: Array, kept: Array
) -> int:
    """List the times that some lane keeps, with 1 in `kept` for those lanes, and count them."""
    (frame, part, group), count = place, 0
    for time in range(patterns.shape[2]):
        lanes = 0
        for lane in range(min(LANES, patterns.shape[1] - part * LANES)):
            lanes |= get(patterns, (frame, part * LANES + lane, time)) << lane
        put(kept, (group, count), ones_at(lanes))
        instants[group, count] = time
        count += every or lanes != 0
    instants[group, -1] = count
    return count


@helper
def _products(left: Array, column: int, right: Array, first: int, rows: int) -> Any:
    """The inner products of a column of `left` with four of `right`, over their top `rows`."""
    a = b = c = d = like(0.0, get(right, (0, 0)))
    for row in range(rows):
        value = conj(get(left, (column, row)))
        a = add_product(a, value, get(right, (first, row)))
        b = add_product(b, value, get(right, (first + 1, row)))
        c = add_product(c, value, get(right, (first + 2, row)))
        d = add_product(d, value, get(right, (first + 3, row)))
    return a, b, c, d


@helper
def _reduce(columns: Array, first: int, row: int, explained: Any, inverse: Any) -> None:
    """One step of forward substitution, in four columns."""
    a, b, c, d = explained
    put(columns, (first, row), times(get(columns, (first, row)) - a, inverse))
    put(columns, (first + 1, row), times(get(columns, (first + 1, row)) - b, inverse))
    put(columns, (first + 2, row), times(get(columns, (first + 2, row)) - c, inverse))
    put(columns, (first + 3, row), times(get(columns, (first + 3, row)) - d, inverse))


@kernel
def _substitute(
    patterns: Array,
    instants: Array,
    inverses: Array,
    factors: Array,
    values: Array,
    places: Array,
    ends: Array,
    weights: Array,
) -> None:
    """Solve UᴴU·w = `values` in place, and list conj w for the kept samples in `weights`.

    `values` is (group·output, time). Frame f's samples end at row ends[f + 1].
    """
    (frames, antennas, samples), groups = patterns.shape, len(instants)
    outputs, own_groups = len(values) // groups, groups // frames
    done = 0
    for group in range(groups):
        count, base = instants[group, -1], group * ((samples + BLOCK - 1) & -BLOCK)
        for first in range(group * outputs, (group + 1) * outputs, BLOCK):
            for row in range(count):
                for offset in range(BLOCK):
                    value = get(values, (first + offset, get(instants, (group, row))))
                    put(values, (first + offset, row), value)
                explained = _products(factors, base + row, values, first, row)
                _reduce(values, first, row, explained, get(inverses, (group, row)))
            for row in range(count - 1, -1, -1):
                for output in range(first, first + BLOCK):
                    solved = times(get(values, (output, row)), get(inverses, (group, row)))
                    put(values, (output, row), solved)
                    for above in range(row):
                        rest = get(values, (output, above))
                        factor = get(factors, (base + row, above))
                        put(values, (output, above), add_product(rest, factor, 0.0 - solved))
        frame, antenna, kept = group // own_groups, group % own_groups * LANES, 0
        for lane in range(min(LANES, antennas - antenna)):
            for row in range(count):
                places[np.uint64(kept)] = 2 * LANES * row + lane
                kept += get(patterns, (frame, antenna + lane, get(instants, (group, row))))
        for output in range(weights.shape[1] // 2):
            for sample in range(kept):
                column, at = group * outputs + output, np.uint64(done + sample)
                weights[at, 2 * output] = get(values, (column, 0, 0, places[sample]))
                weights[at, 2 * output + 1] = -get(values, (column, 0, 1, places[sample]))
        done += kept
        ends[frame + 1] = done
