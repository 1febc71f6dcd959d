"""Statistics that give every antenna the same D, up to a scale.

If all antennas also keep the same samples of a flat channel, the filter splits into space and
time. Weigh each antenna by its scale, and factor the gains as G = QR, where Q has orthonormal
columns. The *beams* Qᴴy, one for each user, then hold all of the signal. They have the gains R and
that same D, so with T = HᴴD⁻¹H for a single antenna of unit gains,

    J[i, k] = T[i, k] · (RᴴR)[user of i, user of k]

A frame thus needs the structured filter of only one antenna, and the frames become the lanes.
"""

from itertools import accumulate, pairwise

import numpy as np

from bitstation.arrays import Array
from bitstation.channel.quantiser import Quantiser
from bitstation.frames.bussgang.responses import responses
from bitstation.frames.bussgang.structured import LEAST_NOISE, Antennas, model_of_taps
from bitstation.frames.bussgang.taps import geometry_of, lane_taps
from bitstation.frames.bussgang.whitened import WhitenedFilter
from bitstation.frames.bussgang.whitening import Factors
from bitstation.frames.outputs import Filters
from bitstation.frames.window import Window
from bitstation.kernels.elementary import energy
from bitstation.kernels.jit import kernel
from bitstation.kernels.lanes import COMPLEX, LANES, get, put_at, real
from bitstation.kernels.memory import Scratch

# Distortion spreads beyond the signal's band, so it counts for about this share of as much noise.
_IN_BAND = 0.6
# A user whose gains the others' explain down to this share of their power needs no beam.
_DEPENDENT = 1e-10

_products, _mixed = Scratch(), Scratch()


class SeparableModel:
    """Flat channels as beams. The arguments are those of `Antennas.of` and `structured_model`.

    spatial: complex64 (frame, antenna, beam), the weights that form the beams.
    gains: R, as (frame, beam, user).
    temporal: the model of one antenna with unit gains, with a lane for each frame.
    """

    def __init__(
        self,
        arrays: tuple[Array, Array, Array],
        window: Window,
        quantiser: Quantiser,
        peaks: Array,
        frequencies: Array | None,
    ) -> None:
        frames, antennas, users, _ = arrays[0].shape
        self.spatial = np.empty((frames, antennas, users), np.complex64)
        self.gains, lanes = (
            np.zeros((frames, users, users), complex),
            Antennas.blank(1, frames, users),
        )
        lanes.gains[:, :, 0] = 1
        scratch = np.empty((users, 2, antennas)), np.empty(antennas), np.zeros((frames, users + 4))
        results = self.spatial, self.gains, lanes.powers, lanes.converters
        _factor_gains(*arrays, 1 - window.rolloff / 4, *scratch, *results)
        taps = lane_taps(geometry_of(window, users), window, peaks[..., 0], frequencies)
        self.temporal = model_of_taps(lanes, taps, window, quantiser, frames=1)

    def responses(self, combiners: Array) -> Array:
        """B times each combiner, as complex (group, beam·output, time) in lanes."""
        (_, outputs, symbols), temporal = combiners.shape, self.temporal
        mixed = _mixed(len(temporal.scales), self.gains.shape[1] * outputs, symbols, *COMPLEX)
        _mix(self.gains, temporal.geometry.owners, combiners, mixed)
        return responses(temporal, mixed)


class SeparableFilter(WhitenedFilter):
    """The filters for the samples at `instants`, a bool (frame, time), which all antennas share."""

    def __init__(self, model: SeparableModel, instants: Array) -> None:
        self._model, self._instants, temporal = model, instants, model.temporal
        owners = temporal.geometry.owners
        products = _products(len(temporal.scales), len(owners), len(owners), *temporal.kind)
        self._factors = Factors(temporal, instants[None], products)
        self.gram = np.empty((len(instants), temporal.symbols, temporal.symbols), complex)
        _join(products.reshape(*products.shape[:3], -1), model.gains, owners, self.gram)

    def filters(self, combiners: Array) -> Filters:
        model, (beams, outputs) = self._model, (self._model.gains.shape[1], combiners.shape[1])
        (solved,) = self._factors.solve(model.responses(combiners), beams * outputs)
        weights, counts = solved.reshape(-1, beams, outputs), self._instants.sum(axis=1).tolist()
        ends = pairwise(accumulate(counts, initial=0))
        return Filters([weights[start:stop] for start, stop in ends], model.spatial)


@kernel
def _join(products: Array, gains: Array, owners: Array, gram: Array) -> None:
    """Fill J from the upper triangle of T, whose real or complex lanes are its last axis."""
    frames, beams, users = gains.shape
    overlaps = np.empty((users, users), np.complex128)
    for frame in range(frames):
        group, lane = frame // LANES, frame % LANES
        for one in range(users):
            for other in range(users):
                overlap = 0j
                for beam in range(beams):
                    overlap += gains[frame, beam, one].conjugate() * gains[frame, beam, other]
                overlaps[one, other] = overlap
        for row in range(np.uint64(gram.shape[1])):
            for column in range(row, np.uint64(gram.shape[1])):
                product = complex(get(products, (group, row, column, lane)))
                if products.shape[3] > LANES:
                    product += 1j * get(products, (group, row, column, LANES + lane))
                product *= get(overlaps, (owners[row], owners[column]))
                gram[frame, column, row], gram[frame, row, column] = product.conjugate(), product


@kernel
def _mix(gains: Array, owners: Array, combiners: Array, mixed: Array) -> None:
    """Each combiner as each beam sees it. Spare lanes are zero."""
    (frames, outputs, symbols), beams = combiners.shape, gains.shape[1]
    for at in range((len(mixed) - 1) * mixed[0].size, mixed.size, LANES):
        put_at(mixed, at, real(0.0))
    for place in range(np.uint64(frames)):
        group, lane = place // np.uint64(LANES), place % np.uint64(LANES)
        for row in range(np.uint64(beams * outputs)):
            beam, output = row // np.uint64(outputs), row % np.uint64(outputs)
            for symbol in range(np.uint64(symbols)):
                value = get(gains, (place, beam, owners[symbol])) * combiners[place, output, symbol]
                mixed[group, row, symbol, 0, lane] = value.real
                mixed[group, row, symbol, 1, lane] = value.imag


@kernel
def _factor_gains(
    raw: Array,
    noise: Array,
    figures: Array,
    pulse_power: float,
    basis: Array,
    scales: Array,
    means: Array,
    weights: Array,
    gains: Array,
    powers: Array,
    converters: Array,
) -> None:
    """Fill `weights` with the scaled conj Q, `gains` with R, and the lanes with the averages.

    An antenna counts in the averages as much as it tells of the symbols.
    """
    frames, antennas, users, _ = raw.shape
    for frame in range(frames):
        # The `means` are the users' and the noise's shares of the power, and the ADC's figures.
        total = 0.0
        for antenna in range(antennas):
            signal, own_noise = 0.0, noise[frame, antenna]
            for user in range(users):
                signal += energy(raw[frame, antenna, user, 0])
            inverse = 1 / (pulse_power * signal + own_noise) if signal > 0 else 0.0
            gain, distortion = figures[frame, 0, antenna], figures[frame, 1, antenna]
            scales[antenna] = 1 / np.sqrt(gain * gain * own_noise * inverse + _IN_BAND * distortion)
            amplitude = gain * np.sqrt(inverse) * scales[antenna]
            share = signal * amplitude * amplitude
            total += share
            for user in range(users):
                own = raw[frame, antenna, user, 0]
                basis[user, 0, antenna], basis[user, 1, antenna] = (
                    own.real * amplitude,
                    own.imag * amplitude,
                )
                means[frame, user] += share * inverse * energy(own)
            means[frame, users] += share * inverse * own_noise
            for row in range(3):
                means[frame, users + 1 + row] += share * figures[frame, row, antenna]
        for row in range(users + 4):
            mean = means[frame, row] / total if total > 0 else 1.0
            means[frame, row] = mean = max(mean, LEAST_NOISE) if row == users else mean
            # Spare lanes repeat the last frame.
            for place in range(frame, frame + 1 if frame + 1 < frames else len(powers) * LANES):
                if row <= users:
                    powers[place // LANES, row, place % LANES] = mean
                else:
                    converters[place // LANES, row - users - 1, place % LANES] = mean
        gain, distortion = means[frame, users + 1], means[frame, users + 2]
        deviation = np.sqrt(gain * gain * means[frame, users] + _IN_BAND * distortion)

        # Gram and Schmidt's method. (a, b) is an entry of R.
        for user in range(users):
            explained = 0.0
            for beam in range(user + 1):
                a = b = 0.0
                for antenna in range(antennas):
                    x, y = basis[beam, 0, antenna], basis[beam, 1, antenna]
                    a += x * basis[user, 0, antenna] + y * basis[user, 1, antenna]
                    b += x * basis[user, 1, antenna] - y * basis[user, 0, antenna]
                stays, explained = 1.0, explained + (a * a + b * b if beam < user else 0.0)
                if beam == user:
                    stays, b = 1 / np.sqrt(a) if a > _DEPENDENT * explained else 0.0, 0.0
                    a *= stays
                gains[frame, beam, user] = complex(a * deviation / gain, b * deviation / gain)
                a = a if beam < user else 0.0
                for antenna in range(antennas):
                    x, y = basis[beam, 0, antenna], basis[beam, 1, antenna]
                    basis[user, 0, antenna] = stays * basis[user, 0, antenna] - (a * x - b * y)
                    basis[user, 1, antenna] = stays * basis[user, 1, antenna] - (a * y + b * x)
            for antenna in range(antennas):
                x, y, scale = basis[user, 0, antenna], basis[user, 1, antenna], scales[antenna]
                weights[frame, antenna, user] = complex(
                    x * scale * deviation, -y * scale * deviation
                )
