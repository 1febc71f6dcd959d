"""Cutting a stream into windows that hold only the samples a pattern keeps."""

import numpy as np

from bitstation.arrays import Array, read_only
from bitstation.channel.quantiser import ONE_BIT, Quantiser
from bitstation.channel.signs import packed_width
from bitstation.errors import InputError
from bitstation.kernels.bits import TILES, join_words, transpose_tiles
from bitstation.kernels.jit import kernel
from bitstation.kernels.samples import WIDE_BYTES, lanes_for, load_levels
from bitstation.kernels.vector import load, narrowed, store
from bitstation.kernels.wide import WIDE_LANES, load_wide, store_wide


def gather_windows(
    planes: Array, pattern: Array, count: int, *, quantiser: Quantiser = ONE_BIT
) -> Array:
    """Packed uint8 (window, byte): window j holds what `pattern` marks from period j onward.

    Samples are packed as the quantiser packs them, antenna by antenna and then by time. Periods
    beyond the planes' end read as +1.

    >>> planes = to_planes(pack_signs(np.ones((60, 8), complex)), oversampling=6)
    >>> gather_windows(planes, Window().uniform_pattern(8, keep=2), count=7).shape
    (7, 16)
    """
    if planes.dtype != np.uint64 or pattern.dtype != bool or (planes.ndim, pattern.ndim) != (3, 2):
        raise InputError("give planes from to_planes, and a bool pattern (antenna, time)")
    _, oversampling, rows = planes.shape
    antennas, samples = pattern.shape
    if (
        rows != 8 * quantiser.width(antennas)
        or samples % oversampling
        or samples > 64 * oversampling
    ):
        raise InputError(
            f"a pattern of shape {pattern.shape} does not fit planes of shape {planes.shape}; "
            "give it a row for each antenna and at most 64 whole periods"
        )
    width = packed_width(int(np.count_nonzero(pattern)))
    shape = (quantiser.bits, -(-count // 64) * 64, -(-width // (8 * TILES)) * TILES)
    groups = np.empty(shape, np.uint64)
    for group, part in zip(groups, np.split(planes, quantiser.bits, axis=2), strict=True):
        _gather(read_only(part), read_only(pattern), group)
    return np.concatenate(groups.view(np.uint8)[:, :count, :width], axis=1)


@kernel
def _gather(planes: Array, pattern: Array, windows: Array) -> None:
    words, oversampling, rows = planes.shape
    size = oversampling * rows
    # Where each kept sample's I row lies in a word of the planes, and by how many periods it is
    # late. Padding reads the zeros after that word.
    places = np.full(32 * windows.shape[1] + 1, size, np.uint32)
    shifts = np.zeros(len(places), np.uint32)
    kept = 0
    for antenna in range(pattern.shape[0]):
        period = phase = 0
        for time in range(pattern.shape[1]):
            places[kept], shifts[kept] = phase * rows + 2 * antenna, period
            kept += pattern[antenna, time]
            phase += 1
            if phase == oversampling:
                period, phase = period + 1, 0
    places[kept] = size

    pair = np.zeros((2, size + TILES), np.uint64)
    tiles = np.zeros((64, TILES), np.uint64)
    for word in range(len(windows) // 64):
        for half in range(2):
            for at in range(0, size, TILES):
                held = load(pair, (half, size))
                if word + half < words:
                    held = load(planes, (word + half) * size + at)
                store(pair, (half, at), held)
        for first in range(0, windows.shape[1], TILES):
            for tile in range(TILES):
                for sample in range(32):
                    index = np.uint64(32 * (first + tile) + sample)
                    place, shift = places[index], shifts[index]
                    for axis in range(2):
                        row = np.uint64(place + axis)
                        tiles[2 * sample + axis, tile] = join_words(
                            pair[0, row], pair[1, row], shift
                        )
            transpose_tiles(tiles)
            for window in range(64):
                store(windows, (64 * word + window, first), load(tiles, (window, 0)))


def scatter_windows(
    windows: Array, pattern: Array, oversampling: int, quantiser: Quantiser = ONE_BIT
) -> Array:
    """Undo `gather_windows`: int8 (time, antenna, 2), the level where a window holds it, else 0."""
    antennas, samples = pattern.shape
    places = np.flatnonzero(pattern)
    require_width(windows, len(places), quantiser)
    levels = np.zeros((max(0, (len(windows) - 1) * oversampling + samples), antennas, 2), np.int8)
    places = (places % samples * antennas + places // samples).astype(np.uint64)
    pairs = np.ascontiguousarray(quantiser.pairs(windows, len(places))).view(np.int16)
    _scatter(pairs, places, oversampling * antennas, levels.reshape(-1).view(np.int16))
    return levels


@kernel
def _scatter(pairs: Array, places: Array, step: int, target: Array) -> None:
    for window in range(len(pairs)):
        start = np.uint64(window * step)
        for sample in range(len(places)):
            target[start + places[sample]] = pairs[window, sample, 0]


def kept_levels(
    samples: Array, quantiser: Quantiser, pattern: Array, oversampling: int, count: int
) -> Array:
    """int8 (time, antenna, 2): packed samples' levels, or 0 where none of `count` windows keeps."""
    antennas = len(pattern)
    require_width(samples, antennas, quantiser)
    # Vectors read and write a little past the last sample.
    padded = np.concatenate([samples, np.zeros((WIDE_BYTES, samples.shape[1]), np.uint8)])
    levels = np.empty(2 * antennas * len(samples) + WIDE_LANES, np.int8)
    marks = np.zeros((oversampling, lanes_for(antennas)), np.int16)
    _expand(padded, quantiser.bits, np.array(pattern, order="C"), count, marks, levels)
    return levels[:-WIDE_LANES].reshape(len(samples), antennas, 2)


@kernel
def _expand(
    packed: Array, bits: int, pattern: Array, count: int, marks: Array, levels: Array
) -> None:
    (antennas, instants), (oversampling, lanes), width = pattern.shape, marks.shape, packed.shape[1]
    length, phase, period = instants // oversampling, 0, 0
    for time in range(len(packed) - WIDE_BYTES):
        # Only the periods near the ends lie in fewer windows than the rest.
        if not length <= period < count:
            for antenna in range(antennas):
                is_kept = False
                for place in range(max(period - count + 1, 0), min(period + 1, length)):
                    is_kept |= pattern[antenna, place * oversampling + phase]
                marks[phase, 2 * antenna] = marks[phase, 2 * antenna + 1] = is_kept
        for lane in range(0, lanes, WIDE_LANES):
            level = load_levels(packed, time * width + lane // 8, bits, width // bits)
            level = narrowed(level * load_wide(marks, phase * lanes + lane))
            store_wide(levels, 2 * antennas * time + lane, level)
        phase, period = (phase + 1, period) if phase + 1 < oversampling else (0, period + 1)


def gather_samples(samples: Array, pattern: Array, oversampling: int, count: int) -> Array:
    """The same windows of unquantised (time, antenna) samples, as complex64 (window, sample)."""
    antenna, time = np.nonzero(pattern)
    padded = np.zeros((count * oversampling + pattern.shape[1], len(pattern)), np.complex64)
    padded[: len(samples)] = samples[: len(padded)]
    return np.asarray(padded[oversampling * np.arange(count)[:, None] + time, antenna])


def require_width(windows: Array, samples: int, quantiser: Quantiser) -> None:
    """Refuse anything but packed windows of this many samples."""
    if windows.dtype != np.uint8 or windows.shape[1:] != (quantiser.width(samples),):
        raise InputError(
            f"{samples} samples need uint8 windows of {quantiser.width(samples)} bytes, not "
            f"{windows.dtype} {windows.shape}; gather them with the same pattern and `quantiser`"
        )
