"""The fit of one path a user: gains, delay and carrier offset, by Gauss-Newton steps.

The baseband is y_a = Σ_u b[u, a]·w_u + white noise, where the waveform w_u depends on the user's
delay and carrier. The gains b are solved for exactly. The delay and the carrier then move along
the correlation of the residual with w_u's derivatives, summed over the antennas.
"""

from typing import Any, NamedTuple

import numpy as np

from bitstation.arrays import Array
from bitstation.estimation.baseband import Baseband
from bitstation.estimation.correlation import correlate_three, require_covered
from bitstation.estimation.decimators import Whitener
from bitstation.estimation.regressors import (
    Known,
    padded_rows,
    rows_reached,
    shape_waves,
    shaping_space,
)
from bitstation.kernels.elementary import energy
from bitstation.kernels.jit import helper, kernel
from bitstation.kernels.memory import Scratch
from bitstation.kernels.samples import times_minus_j
from bitstation.kernels.vector import total
from bitstation.kernels.wide import WIDE_LANES, load_wide, wide_zero

_MOST_STEPS = 6
# A step that changes every waveform by less than this share of its energy is the last.
_SETTLED = 0.04
# The longest step, as the share of a waveform's amplitude that it changes.
_LONGEST_STEP = 0.5
# The residual is the small difference of two estimates at high SNR, so it needs a floor.
_LEAST_RESIDUAL = 0.02
# A user who is lost in the noise keeps this share of its gains, so that its SINR can be measured.
_FAINTEST = 0.01

_waves, _sums = Scratch(), Scratch()


class Paths(NamedTuple):
    """Some users' paths in the baseband's units: `gains` (user, path, antenna) at symbol `middle`.

    The gains are MMSE estimates, under each path's prior power `profile` (user, path). `delays` is
    (user, path), `carriers` (user,), and `power` (user, antenna) what each adds to a baseband row.
    `noise` is what a row holds besides, in the pulse's band, and `freedom` (user,) how many
    gains an antenna's samples determined.
    """

    gains: Array
    delays: Array
    carriers: Array
    middle: float
    profile: Array
    power: Array
    noise: float
    freedom: Array | float


class SinglePaths:
    """The fits of a baseband's pieces, with a first axis for the piece and otherwise as `Paths`.

    They start from rough `delays` and `carriers` (piece, user), and stay within ±`longest` symbols.
    `known` has a row for each user of each piece. `missed` is how much of the users' power a second
    path close by would add, and `significance` how sure that is, in standard deviations.
    """

    def __init__(
        self,
        whitener: Whitener,
        known: Known,
        delays: Array,
        carriers: Array,
        longest: float,
        antennas: int,
    ) -> None:
        self._whitener, self._known, self._longest = whitener, known, float(longest)
        self.symbols = known.means.reshape(*delays.shape, -1)
        self.delays = np.minimum(np.maximum(delays, -longest), longest, order="C")
        self.carriers, self.profile = carriers.copy(), np.empty(delays.shape)
        self.power = np.empty((*delays.shape, antennas))
        self.gains, self._figures = np.empty(self.power.shape, complex), np.empty((3, len(delays)))
        self.noise, self.missed, self.significance = self._figures
        self._picked_up = np.zeros(self.power.shape[1:], complex)

    def discount(self, before: Array) -> None:
        """Allow for `known.doubt`, which arose under the gains `before` (user, antenna).

        Symbols that were decided from these samples have picked up their noise along those gains.
        """
        if self._known.doubt is not None:
            per_symbol = self._whitener.signal_gain * self._whitener.decimator.rate
            self._picked_up[:] = per_symbol * self._known.doubt[:, None] * before

    def fit(self, band: Baseband, first: int = 0) -> None:
        """Fit the band's pieces, which are those from number `first` on."""
        whitener, longest, users = self._whitener, self._longest, len(self._picked_up)
        rows, since = rows_reached(band, whitener, self._known, -longest, longest)
        require_covered(rows.start >= 0 and rows.stop <= band.height)
        padded = padded_rows(len(rows))
        waves, sums = _waves(3 * users, 2 * padded), _sums(3 * users, band.rows.shape[1])
        _fit(
            *(band.rows, band.moments, first, rows.start, len(rows)),
            *(self.symbols, whitener.pulse, band.rate, since, self._picked_up),
            *(whitener.signal_gain, whitener.in_band, longest),
            *(shaping_space(whitener, padded), waves, waves.view(np.complex64)),
            *(sums, sums.view(np.complex64)),
            *(self.gains, self.delays, self.carriers, self.profile, self.power, self._figures),
        )

    def paths(self, piece: int, middle: float) -> Paths:
        gains, delays, profile = self.gains[piece], self.delays[piece], self.profile[piece]
        each = gains[:, None], delays[:, None], self.carriers[piece], middle, profile[:, None]
        return Paths(*each, self.power[piece], self.noise[piece], 1.0)


@kernel
def _fit(
    rows: Array,
    moments: Array,
    first: int,
    start: int,
    length: int,
    symbols: Array,
    pulse: Array,
    rate: int,
    since: float,
    picked_up: Array,
    signal_gain: float,
    in_band: float,
    longest: float,
    space: Array,
    waves: Array,
    weights: Array,
    sums: Array,
    own: Array,
    gains: Array,
    delays: Array,
    carriers: Array,
    profile: Array,
    power: Array,
    figures: Array,
) -> None:
    """Each piece is fitted to the end while its rows are in the cache.

    `weights` and `own` are complex views of `waves` and `sums`.
    """
    (users, antennas), levels = picked_up.shape, (signal_gain, in_band, longest)
    fit = gains, delays, carriers, profile, power, figures
    gram, energies = np.empty((3 * users, users), np.complex128), np.empty(3 * users)
    for piece in range(first, first + len(moments)):
        row = (piece - first) * (len(rows) // len(moments)) + start
        for _ in range(_MOST_STEPS):
            own_delays, own_carriers = delays[piece], carriers[piece]
            shape_waves(symbols[piece], own_delays, own_carriers, pulse, rate, since, space, waves)
            for user in range(users):
                kinds = 3 * user, 3 * user + 1, 3 * user + 2
                correlate_three(rows, (row, row, row), 1, weights, kinds, length, sums, 3 * user)
                for antenna in range(antennas):
                    own[3 * user, antenna] -= picked_up[user, antenna]
            _measure_gram(waves, gram, energies)
            if _step(own, gram, energies, moments[piece - first], piece, levels, fit) < _SETTLED:
                break


@helper
def _step(
    own: Array, gram: Array, energies: Array, moments: Array, piece: int, levels: Any, fit: Any
) -> float:
    """One step, from the regressors' sums with the baseband and with the waveforms.

    Rows 3u, 3u + 1 and 3u + 2 of those are user u's waveform, and its derivatives by delay and by
    carrier. It returns the largest squared change of a waveform.
    """
    (signal_gain, in_band, longest), (gains, delays, carriers, profile, power, figures) = (
        levels,
        fit,
    )
    gain, inverse, (_, users, antennas) = gains[piece], _inverted(gram), gains.shape
    moves, trusts = np.zeros(3 * users), np.empty(users)
    residual = np.empty(antennas, np.complex128)

    # Least squares for the gains, and the noise that they leave.
    received = explained = 0.0
    for lane in range(2 * antennas):
        received += (moments[1, lane] - moments[0, lane] ** 2) / antennas
    for u in range(users):
        for a in range(antennas):
            gain[u, a] = 0
        for v in range(users):
            _add(gain[u], inverse[u, v], own[3 * v])
        profile[piece, u] = _energy(gain[u]) / antennas + 1e-30
        explained += signal_gain * profile[piece, u]
    noise = in_band * max(received - explained, _LEAST_RESIDUAL * received) + 1e-30

    # Each delay and carrier moves by the residual's share along its derivative.
    change, missed, heard = 0.0, 0.0, 1e-30
    for u in range(users):
        own_energy, strength = energies[3 * u] + 1e-30, antennas * profile[piece, u]
        # The share of the gains' power that is not their error.
        trusts[u] = trust = max(1 - noise * inverse[u, u].real / profile[piece, u], _FAINTEST)
        for row in range(3 * u + 1, 3 * u + 3):
            for a in range(antennas):
                residual[a] = own[row, a]
            for v in range(users):
                _add(residual, -gram[row, v], gain[v])
            slope, curvature = 0.0, energies[row] - energy(gram[row, u]) / own_energy + 1e-30
            for a in range(antennas):
                slope += gain[u, a].real * residual[a].real + gain[u, a].imag * residual[a].imag
            if row == 3 * u + 1:
                # What is left across the gains is a second path, or else noise.
                across = _energy(residual) - slope**2 / strength
                missed += across / (curvature * noise) - (antennas - 0.5)
                heard += trust * strength * own_energy / noise
                # At one sample a symbol and a delay near a whole number, it nearly vanishes.
                curvature = max(curvature, 0.5 * own_energy)
            limit = _LONGEST_STEP * np.sqrt(own_energy / curvature)
            move = slope / (curvature * strength * max(trust, 0.5))
            moves[row] = min(max(move, -limit), limit)
            change = max(change, trust * moves[row] ** 2 * curvature / own_energy)
        delays[piece, u] = min(max(delays[piece, u] + moves[3 * u + 1], -longest), longest)
        carriers[piece, u] += moves[3 * u + 2]

    # The gains that fit the moved waveforms, to first order, shrunk to their MMSE estimates.
    before = gain.copy()
    for u in range(users):
        for v in range(users):
            coupling = 0j
            for w in range(users):
                for row in range(3 * v + 1, 3 * v + 3):
                    coupling += inverse[u, w] * gram[row, w].conjugate() * moves[row]
            _add(gain[u], -coupling, before[v])
        profile[piece, u] *= trusts[u]
        for a in range(antennas):
            gain[u, a] = complex(gain[u, a].real * trusts[u], gain[u, a].imag * trusts[u])
            power[piece, u, a] = signal_gain * energy(gain[u, a])
    figures[0, piece], figures[1, piece] = noise, missed / heard
    figures[2, piece] = missed / np.sqrt(users * antennas)
    return change


@helper
def _measure_gram(waves: Array, gram: Array, energies: Array) -> None:
    """Fill each regressor's products with the waveforms (regressor, user), and its energy."""
    width = waves.shape[1]
    for row in range(len(gram)):
        for user in range(gram.shape[1]):
            real = imaginary = own_energy = wide_zero()
            for at in range(0, width, WIDE_LANES):
                wave = load_wide(waves, row * width + at)
                other = load_wide(waves, 3 * user * width + at)
                real, imaginary = real + wave * other, imaginary + wave * times_minus_j(other)
                own_energy += wave * wave
            gram[row, user], energies[row] = (
                complex(total(real), total(imaginary)),
                total(own_energy),
            )


@helper
def _add(total: Array, factor: complex, values: Array) -> None:
    for at in range(len(total)):
        total[at] += factor * values[at]


@helper
def _energy(values: Array) -> float:
    summed = 0.0
    for at in range(len(values)):
        summed += energy(values[at])
    return summed


@helper
def _inverted(gram: Array) -> Array:
    """The inverse of the waveforms' Gram matrix, by Gauss-Jordan, which needs no pivoting on it.

    At a few users, calling LAPACK would cost more than the whole fit.
    """
    size = gram.shape[1]
    matrix = np.empty((size, size), np.complex128)
    for row in range(size):
        for column in range(size):
            matrix[row, column] = gram[3 * row, column]
    for pivot in range(size):
        scale = 1 / (matrix[pivot, pivot].real + 1e-6)
        matrix[pivot, pivot] = 1
        for column in range(size):
            matrix[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]
    return matrix
