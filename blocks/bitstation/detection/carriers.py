"""Refining each user's carrier on a linear detector's estimates, which an error in it only turns.

The same sums show whether the estimates stay as they are over the frame, or the phase wanders or
the channel fades.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bitstation.arrays import Array
from bitstation.detection.calibration import PADDING, UserSymbols
from bitstation.kernels.jit import helper, kernel
from bitstation.kernels.vector import FLOAT_LANES, load, splat, store, total
from bitstation.kernels.wide import WIDE_LANES, load_wide, store_wide, wide_zero
from bitstation.waveform.constellation import Constellation

# The data is compared over this many segments.
SEGMENTS = 8
# The prior odds, in nats, of no offset against one within a given peak: as if half of all links had
# none, and the rest one spread over ±0.5 % of the symbol rate.
_SHARED_OSCILLATOR = 4.0
# What a block's row of sums holds: r·p* of the pilots, then of the data its harmonic h, and more.
_PILOT, _HARMONIC, _HARMONIC_POWER, _POWER, _POWER_SQUARED, _PREDICTED, _COUNT = 0, 2, 4, 5, 6, 7, 8


class Carriers(NamedTuple):
    """What each user's estimates show. `turn` is the carrier left in them, in cycles a symbol.

    The χ² of the data's phase over its segments has 2·(SEGMENTS − 1) degrees of freedom, and that
    of its power SEGMENTS − 1. Each goes with the size of the change, relative to the mean.
    `evidence` is how much likelier the turn is than none, in nats.
    """

    turn: Array
    phase_chi2: Array
    phase_change: Array
    power_chi2: Array
    power_change: Array
    evidence: Array


@lru_cache(maxsize=16)
def _grid(preamble: int, symbols: int, order: int) -> tuple[int, Array, Array]:
    """The symbols that are summed as one block, the errors that are tried, and their phasors.

    The errors, in radians a symbol, reach five deviations of the pilots' estimate at 0 dB SINR.
    """
    reach = min(12 / preamble**1.5, 0.05)
    block = PADDING if reach < 0.01 else FLOAT_LANES
    step = 0.15 / symbols
    count = FLOAT_LANES * int(np.ceil(reach / step / 4))
    errors = step * (np.arange(count) - count // 2)
    times = np.array([block, (block - preamble) / 2])[:, None]
    padded = np.resize(errors, -(-count // WIDE_LANES) * WIDE_LANES)
    phasors = np.exp(-1j * np.array([1, order])[:, None, None] * times * padded)
    return block, errors, np.stack([phasors.real, phasors.imag], 2).astype(np.float32)


def find_carriers(
    symbols: UserSymbols,
    pilots: Array,
    constellation: Constellation,
    length: int,
    removed: Array | None = None,
) -> Carriers:
    """Maximise the likelihood of a further turn about the middle of the preamble.

    Pilots enter through r·p*. Data enters through r² (BPSK) or −r⁴, which removes the modulation.
    `removed` (user,) is the carriers that the estimates are already rid of. Radios often share an
    oscillator, so the turn that leaves no offset is preferred unless another is far likelier.
    """
    rows, data, order = symbols.rows, symbols.data, 2 * constellation.axes
    block, errors, phasors = _grid(data.start, length, order)
    sums = np.empty((len(rows), _COUNT + 1, rows.shape[2] // block), np.float32)
    has_rings = constellation.bits_per_axis > 1
    _sum_blocks(rows, pilots, data.start, data.stop, order, has_rings, sums)
    found = np.empty((len(Carriers._fields), len(rows)))
    removed = np.ones(len(rows)) if removed is None else removed
    _search(sums, errors, phasors, order, block, data.start, removed, found)
    return Carriers(*found)


def turn_back(symbols: UserSymbols, turns: Array, phases: Array) -> None:
    """Remove carriers of `turns` (user,) that have `phases` at the middle of the preamble."""
    _turn_back(symbols.rows, turns, phases, (symbols.data.start - 1) / 2)


@kernel
def _sum_blocks(
    rows: Array, pilots: Array, first: int, stop: int, order: int, has_rings: bool, sums: Array
) -> None:
    users, _, padded = rows.shape
    block = padded // sums.shape[2]
    is_data = np.zeros(padded, np.float32)
    for k in range(first, stop):
        is_data[k] = 1
    for user in range(users):
        own = user % len(pilots)
        for index in range(sums.shape[2]):
            a = b = c = d = e = f = g = h = n = splat(np.float32(0))
            for k in range(index * block, (index + 1) * block, FLOAT_LANES):
                i, q, mask = load(rows, (user, 0, k)), load(rows, (user, 1, k)), load(is_data, k)
                known_i, known_q = load(pilots, (own, 0, k)), load(pilots, (own, 1, k))
                a, b = a + i * known_i + q * known_q, b + q * known_i - i * known_q
                power, real, imaginary = (
                    (i * i + q * q) * mask,
                    (i * i - q * q) * mask,
                    2 * i * q * mask,
                )
                if order == 4:
                    # On one ring the fourth power overweights large noise, so it is tempered.
                    scale = mask if has_rings else mask / (power + 1e-20)
                    real, imaginary = (
                        (imaginary * imaginary - real * real) * scale,
                        -2 * real * imaginary * scale,
                    )
                c, d, e = c + real, d + imaginary, e + real * real + imaginary * imaginary
                f, g = f + power, g + power * power
                h, n = h + load(rows, (user, 2, k)) * mask, n + mask
            for kind, value in enumerate((a, b, c, d, e, f, g, h, n)):
                sums[user, kind, index] = total(value)


@kernel
def _search(
    sums: Array,
    errors: Array,
    phasors: Array,
    order: int,
    block: int,
    preamble: int,
    removed: Array,
    found: Array,
) -> None:
    fits, totals = np.empty((3, phasors.shape[3]), np.float32), np.empty(_COUNT + 1)
    for user in range(len(sums)):
        own = sums[user]
        for kind in range(_COUNT + 1):
            whole = 0.0
            for at in range(own.shape[1]):
                whole += own[kind, at]
            totals[kind] = whole + 1e-30
        count, variance = totals[_COUNT], totals[_PREDICTED] / totals[_COUNT]
        gain = np.sqrt(totals[_POWER] / count / (1 + variance))
        # The channel was fitted to the preamble's own noise, which then seems to bear it out.
        honest = min(gain * preamble / max(totals[_PILOT], 1e-30), 1.0)
        for at in range(-(-preamble // block)):
            own[_PILOT, at] *= honest
            own[_PILOT + 1, at] *= honest
        _project(own, phasors, fits)
        # Each term is weighted by twice its mean over its variance.
        spread, peak = totals[_HARMONIC_POWER], 0.0
        for at in range(len(errors)):
            peak = max(peak, fits[1, at])
        data_weight = 2 * peak / max(spread - peak**2 / count, 0.05 * spread)
        pilot_weight = 2 / (gain * max(variance, 0.1))
        metric, best = fits[2], len(errors) // 2
        for at in range(len(errors)):
            metric[at] = pilot_weight * fits[0, at] + data_weight * fits[1, at]
        most = metric[best]
        for at in range(1, len(errors) - 1):
            best, most = (at, metric[at]) if metric[at] > most else (best, most)
        bend = 2 * metric[best] - metric[best - 1] - metric[best + 1]
        shift = (metric[best + 1] - metric[best - 1]) / (2 * bend) if bend > 0 else 0.0
        speed = errors[best] + min(max(shift, -1.0), 1.0) * (errors[1] - errors[0])
        found[0, user], likeliest = speed / (2 * np.pi), metric[best]
        place = (-2 * np.pi * removed[user] - errors[0]) / (errors[1] - errors[0])
        if 0 <= place < len(errors) - 1:
            below = metric[int(place)]
            shared = below + (place - int(place)) * (metric[int(place) + 1] - below)
            if shared + _SHARED_OSCILLATOR > likeliest:
                found[0, user], speed, likeliest = (
                    -removed[user],
                    -2 * np.pi * removed[user],
                    shared,
                )
        found[5, user] = likeliest - metric[len(errors) // 2]
        _compare_segments(own, totals, speed * order * block, found, user)


@helper
def _project(sums: Array, phasors: Array, fits: Array) -> None:
    """Re Σ_b sums[b]·step^b·start for every candidate, by Horner's rule: pilots, then harmonics."""
    for at in range(0, fits.shape[1], WIDE_LANES):
        pilots = harmonics = wide_zero(), wide_zero()
        for block in range(sums.shape[1] - 1, -1, -1):
            pilots = _turned(pilots, phasors, 0, at, sums, _PILOT, block)
            harmonics = _turned(harmonics, phasors, 1, at, sums, _HARMONIC, block)
        for kind, (real, imaginary) in enumerate((pilots, harmonics)):
            cos, sin = load_wide(phasors, (kind, 1, 0, at)), load_wide(phasors, (kind, 1, 1, at))
            store_wide(fits, (kind, at), real * cos - imaginary * sin)


@helper
def _turned(
    value: Any, phasors: Array, kind: int, at: int, sums: Array, row: int, block: int
) -> Any:
    cos, sin = load_wide(phasors, (kind, 0, 0, at)), load_wide(phasors, (kind, 0, 1, at))
    real, imaginary = value[0] * cos + sums[row, block], value[0] * sin + sums[row + 1, block]
    return real - value[1] * sin, imaginary + value[1] * cos


@helper
def _compare_segments(sums: Array, totals: Array, angle: float, found: Array, user: int) -> None:
    """The spread of the segments' means against what the symbols' own spread would give."""
    count, step = totals[_COUNT], complex(np.cos(angle), -np.sin(angle))
    phasor, harmonic, all_harmonics = 1 + 0j, 0j, 0j
    held = done = power = between_harmonics = between_powers = 0.0
    segment = 1
    for block in range(sums.shape[1]):
        harmonic += complex(sums[_HARMONIC, block], sums[_HARMONIC + 1, block]) * phasor
        power += sums[_POWER, block] - sums[_PREDICTED, block]
        held, phasor = held + sums[_COUNT, block], phasor * step
        if held > 0 and done + held >= count * segment / SEGMENTS - 1e-6:
            between_harmonics += (harmonic.real**2 + harmonic.imag**2) / held
            between_powers += power**2 / held
            all_harmonics, done, segment = all_harmonics + harmonic, done + held, segment + 1
            harmonic, power, held = 0j, 0.0, 0.0
    steady = (all_harmonics.real**2 + all_harmonics.imag**2) / count
    within = max(totals[_HARMONIC_POWER] - between_harmonics, 1e-30) / count
    found[1, user] = 2 * (between_harmonics - steady) / within
    found[2, user] = np.sqrt(max(between_harmonics - steady, 0.0) / (steady + 1e-30))
    mean = totals[_POWER] / count
    between = max(between_powers - (totals[_POWER] - totals[_PREDICTED]) ** 2 / count, 0.0)
    found[3, user] = between / max(totals[_POWER_SQUARED] / count - mean**2, 1e-30)
    found[4, user] = np.sqrt(between / count) / mean


@kernel
def _turn_back(rows: Array, turns: Array, phases: Array, middle: float) -> None:
    fine = np.empty((2, PADDING), np.float32)
    for user in range(len(rows)):
        if turns[user] == 0 and phases[user] == 0:
            continue
        speed = -2 * np.pi * turns[user]
        phasor, step = 1 + 0j, complex(np.cos(speed), np.sin(speed))
        for k in range(PADDING):
            fine[0, k], fine[1, k] = phasor.real, phasor.imag
            phasor *= step
        angle = -phases[user] - speed * middle
        coarse = complex(np.cos(angle), np.sin(angle))
        for first in range(0, rows.shape[2], PADDING):
            for k in range(0, PADDING, FLOAT_LANES):
                cos = load(fine, (0, k)) * coarse.real - load(fine, (1, k)) * coarse.imag
                sin = load(fine, (0, k)) * coarse.imag + load(fine, (1, k)) * coarse.real
                i, q = load(rows, (user, 0, first + k)), load(rows, (user, 1, first + k))
                store(rows, (user, 0, first + k), i * cos - q * sin)
                store(rows, (user, 1, first + k), i * sin + q * cos)
            coarse *= phasor
