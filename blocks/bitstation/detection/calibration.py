"""After the detector: measuring the gain and noise of each user's estimates.

A detector's own prediction rests on Gaussian signals and a known channel, so LLRs made from it can
be far too sure. Here it is only the start of a fit by expectation maximisation.
"""

from typing import Any, NamedTuple

import numpy as np

from bitstation.arrays import Array
from bitstation.kernels.elementary import exp
from bitstation.kernels.jit import helper, kernel
from bitstation.kernels.lanes import LANES, get_at, put_at, real
from bitstation.kernels.vector import absolute, minimum, total
from bitstation.waveform.constellation import Constellation

LEAST_VARIANCE, MOST_VARIANCE = 1e-4, 1e6
# Rows are padded to a multiple of this many symbols.
PADDING = 32
# The data counts in whole groups of this many symbols, which fill the vectors of any CPU.
_WHOLE = 16
# From a detector's own prediction a few rounds do; from nothing it takes more.
_ROUNDS, _BLIND_ROUNDS = 3, 15
# Under this noise on an axis each round goes most of the way, so a step this small is the last.
_CLEAR, _SETTLED = 0.25, 0.04
# The first pilots border on the previous frame.
_BORDERING = 4


class UserSymbols(NamedTuple):
    """Each user's symbols from its own start: float32 `rows` (user, I/Q/variance, padded symbol).

    `data` is the symbols that are not known.
    """

    rows: Array
    data: slice

    @classmethod
    def blank(cls, users: int, symbols: int, data: slice) -> "UserSymbols":
        """Room for so many symbols of each user."""
        return cls(np.empty((users, 3, -(-symbols // PADDING) * PADDING), np.float32), data)

    def fill(
        self, estimates: Array, variance: Array, starts: Array, symbols: int, first: int = 0
    ) -> None:
        """Take so many symbols of complex64 (row, user) estimates, from each user's start.

        `variance` is (user,) or (row, user). A user whose start is negative has none. They go to
        the rows from `first` on.
        """
        flags = estimates.flags
        by_user = estimates.T if flags.f_contiguous and flags.writeable else estimates.T.copy()
        parts = by_user.view(np.float32)
        _cut(
            parts,
            np.array(variance, np.float32, ndmin=2, order="C"),
            starts,
            symbols,
            first,
            self.rows,
        )

    def estimates(self, symbols: slice) -> Array:
        """Some symbols as complex64 (symbol, user)."""
        parts = np.ascontiguousarray(self.rows[:, :2, symbols].transpose(2, 0, 1))
        return parts.view(np.complex64)[..., 0]

    def variances(self, symbols: slice) -> Array:
        """Their variances (symbol, user)."""
        return self.rows[:, 2, symbols].T


def pilot_rows(known: Array) -> Array:
    """Known symbols (symbol, user), with NaN for data, as float32 (user, I/Q, padded symbol)."""
    rows = np.zeros((known.shape[1], 2, -(-len(known) // PADDING) * PADDING), np.float32)
    values = np.nan_to_num(known.T)
    rows[:, 0, : len(known)], rows[:, 1, : len(known)] = values.real, values.imag
    return rows


class Fit(NamedTuple):
    """Each user's mean `variance` after the fit, the `predicted` one, and the `gain` removed."""

    variance: Array
    predicted: Array
    gain: Array


def calibrate(
    symbols: UserSymbols, pilots: Array, constellation: Constellation, *, blind: bool = False
) -> Fit:
    """Make the symbols unbiased and their variances true, in place. `pilots` is as `pilot_rows`.

    With `blind`, their variances are only a guess.
    """
    found, data = np.empty((3, len(symbols.rows))), symbols.data
    levels = np.array(constellation.levels, np.float32)
    rounds = _BLIND_ROUNDS if blind else _ROUNDS
    _fit(symbols.rows, pilots, data.start, data.stop, constellation.axes, levels, rounds, found)
    return Fit(*found)


def fit_gain_and_noise(
    estimates: Array, constellation: Constellation, variance: Array | None = None
) -> tuple[Array, Array]:
    """Fit estimates (symbol, user) = gain·symbol + noise, with no symbol known.

    Returns them unbiased, and their variance (user,), for which `variance` is a first guess.
    """
    count, users = estimates.shape
    guess = np.full(users, 0.25) if variance is None else variance
    if count < _WHOLE:
        return estimates.astype(np.complex64), guess
    everything, starts = slice(0, count), np.zeros(users, np.int64)
    symbols = UserSymbols.blank(users, count, everything)
    symbols.fill(estimates.astype(np.complex64), guess, starts, count)
    fit = calibrate(symbols, np.zeros((users, 2, 1), np.float32), constellation, blind=True)
    return symbols.estimates(everything), fit.variance


@kernel
def _cut(
    parts: Array, variance: Array, starts: Array, symbols: int, first: int, rows: Array
) -> None:
    padded = rows.shape[2]
    for user in range(len(parts)):
        start = starts[user]
        count = symbols if start >= 0 else 0
        on_i, on_q, spread = (
            rows[first + user, 0],
            rows[first + user, 1],
            rows[first + user, 2],
        )
        own = parts[user, 2 * max(start, 0) :]
        for k in range(np.uint64(count)):
            on_i[k], on_q[k] = own[k + k], own[k + k + np.uint64(1)]
        least, most = np.float32(LEAST_VARIANCE), np.float32(MOST_VARIANCE)
        if len(variance) == 1:
            same = min(max(variance[0, user], least), most)
            for k in range(count):
                spread[k] = same
        else:
            for k in range(count):
                spread[k] = min(max(variance[start + k, user], least), most)
        for k in range(count, padded):
            on_i[k], on_q[k], spread[k] = 0, 0, MOST_VARIANCE


@kernel
def _fit(
    rows: Array,
    pilots: Array,
    first: int,
    stop: int,
    axes: int,
    levels: Array,
    rounds: int,
    found: Array,
) -> None:
    """Fit r = g·x + noise on each axis that carries bits, and divide by g."""
    stop = first + (stop - first) // _WHOLE * _WHOLE
    count = max(axes * (stop - first), 1)
    for user in range(len(rows)):
        own = rows[user]
        squares = spread = real(0.0)
        for k in range(first, stop, LANES):
            spread += get_at(own, (2, k))
            for axis in range(axes):
                squares += get_at(own, (axis, k)) * get_at(own, (axis, k))
        power, predicted = total(squares) / count, total(spread) * axes / count
        found[0, user], found[1, user], found[2, user] = own[2, first], own[2, first], 1
        if not power > 0:
            continue
        gain = np.sqrt(power / (1 / axes + predicted / 2))
        noise = gain**2 * predicted / 2
        for _ in range(rounds):
            by_value, by_level = _expect(own, first, stop, axes, levels, gain, noise)
            gain, before = max(by_value / by_level, np.sqrt(power / MOST_VARIANCE)), noise
            noise = max(power - gain * by_value / count, gain**2 * LEAST_VARIANCE / 2)
            if abs(noise - before) < _SETTLED * noise and noise < _CLEAR * gain**2:
                break
        known = pilots[user % len(pilots)]
        variance = max(2 * noise / gain**2, _pilot_noise(own, known, first, gain))
        found[0, user], found[1, user], found[2, user] = variance, predicted, gain
        for part in range(3):
            scale = variance / predicted if part == 2 else 1 / gain
            for k in range(0, own.shape[1], LANES):
                put_at(own, (part, k), get_at(own, (part, k)) * scale)


@helper
def _expect(
    own: Array, first: int, stop: int, axes: int, levels: Array, gain: float, noise: float
) -> tuple[float, float]:
    """Σ r·E[x] and Σ E[x²], for real values r = gain·x + noise of that variance."""
    by_value = by_level = real(0.0)
    for axis in range(axes):
        for k in range(first, stop, LANES):
            value = get_at(own, (axis, k))
            if len(levels) == 2:
                odds = exp(absolute(value) * (-2 * gain * levels[0] / noise))
                by_value += absolute(value) * levels[0] * (1.0 - odds) / (1.0 + odds)
                by_level += levels[0] * levels[0]
            else:
                mean, square = _posterior(value, levels, gain, noise)
                by_value += value * mean
                by_level += square
    return total(by_value), total(by_level)


@helper
def _posterior(value: Any, levels: Array, gain: float, noise: float) -> tuple[Any, Any]:
    """E[x] and E[x²] over any levels."""
    nearest = real(np.inf)
    for level in levels:
        nearest = minimum(nearest, (value - gain * level) * (value - gain * level))
    mass = mean = square = real(0.0)
    for level in levels:
        weight = exp((nearest - (value - gain * level) * (value - gain * level)) * (0.5 / noise))
        mass += weight
        mean += weight * level
        square += weight * (level * level)
    return mean / mass, square / mass


@helper
def _pilot_noise(own: Array, pilots: Array, preamble: int, gain: float) -> float:
    """The noise that the pilots show for sure: two standard errors under their mean square error.

    With few antennas the clusters can be tight and yet in the wrong place, which only pilots show.
    """
    count, power, match, sent = preamble - _BORDERING, np.float32(0), np.float32(0), np.float32(0)
    if count <= 0:
        return 0.0
    for part in range(2):
        for k in range(_BORDERING, preamble):
            power += own[part, k] ** 2
            match += own[part, k] * pilots[part, k]
            sent += pilots[part, k] ** 2
    # A channel that was fitted to these symbols' noise makes them too large, which is no error.
    seen = max(float(match / sent), gain)
    return float((power - 2 * seen * match + seen**2 * sent) / gain**2 / (count + 2 * count**0.5))
