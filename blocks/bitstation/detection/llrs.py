"""From calibrated symbols to the LLRs of codewords."""

from functools import lru_cache

import numpy as np

from bitstation.arrays import Array
from bitstation.detection.calibration import UserSymbols
from bitstation.detection.rings import ring_llrs
from bitstation.frames.record import Frame
from bitstation.kernels.jit import kernel
from bitstation.waveform.constellation import LLR_LIMIT
from bitstation.waveform.layout import FrameLayout

# With more antennas than this the errors are as good as Gaussian.
_FEW_ANTENNAS = 16
# Fitted to emulated links of 2 to 16 antennas and 1 to 4 users, from 0 to 20 dB.
_SKEW = 0.85


def skew_allowance(frame: Frame) -> Array | None:
    """By what factor (user,) a linear detector's errors are more frequent than their variance says.

    A sign of mean μ has the LLR 2·atanh(μ), where a Gaussian of the same moments has 2μ/(1 − μ²).
    So sums of a few signs have a long tail towards the wrong side. The excess grows with a user's
    share of an antenna's power, as far as the rest is noise: other users' symbols are bounded.
    """
    if frame.antennas > _FEW_ANTENNAS or frame.quantiser is None:
        return None
    paths, noise = np.abs(frame.channel.path_gains) ** 2, frame.channel.noise_variance[:, None]
    powers = paths.sum(axis=2)
    received = powers.sum(axis=1, keepdims=True) + noise + 1e-30
    shares = np.sum(paths**2, axis=2) / (powers + 1e-30) / received
    gaussian = noise / (received * (1 - shares) + 1e-30)
    weights = powers / received
    excess = np.sum(weights * shares * gaussian, axis=0) / (weights.sum(axis=0) + 1e-30)
    coarseness = (1 - frame.quantiser.gain**2 / frame.quantiser.power) / (1 - 2 / np.pi)
    return np.asarray(1 + _SKEW * coarseness * excess, np.float32)


def codeword_llrs(
    symbols: UserSymbols, layout: FrameLayout, prior: Array | None = None, *, rings: bool = False
) -> Array:
    """Extrinsic LLRs (user, codeword, bit), given any `prior` (data symbol, user, bit).

    With `rings`, constellations that the ADC has flattened are fitted ring by ring. Those of one
    bit an axis need neither, and their `symbols` may be several frames'.
    """
    constellation, data = layout.constellation, layout.data
    if constellation.bits_per_axis > 1:
        estimates, variances = symbols.estimates(data), symbols.variances(data)
        if rings:
            return layout.deinterleave(ring_llrs(estimates, variances, constellation))
        return layout.deinterleave(constellation.llrs(estimates, variances, prior))
    llrs = np.empty((len(symbols.rows), layout.codewords, layout.code_length), np.float32)
    places = _places(layout, symbols.rows.shape[2])
    _two_level_llrs(symbols.rows, 4 * constellation.levels[0], places, llrs.reshape(len(llrs), -1))
    return llrs


@lru_cache(maxsize=16)
def _places(layout: FrameLayout, padded: int) -> Array:
    """Where each coded bit (user, bit) lies among its user's (I/Q, padded symbol)."""
    order = np.stack([layout.bit_order(user) for user in range(layout.users)])
    symbol, axis = np.divmod(order, layout.constellation.bits)
    return np.asarray(axis * padded + layout.preamble + symbol, np.uint32)


@kernel
def _two_level_llrs(rows: Array, scale: float, places: Array, llrs: Array) -> None:
    padded, limit = rows.shape[2], np.float32(LLR_LIMIT)
    spread = np.empty(2 * padded, np.float32)
    for user in range(len(rows)):
        for axis in range(2):
            parts, variances, own = rows[user, axis], rows[user, 2], spread[axis * padded :]
            for k in range(padded):
                own[k] = min(max(np.float32(scale) * parts[k] / variances[k], -limit), limit)
        order, result = places[user % len(places)], llrs[user]
        for bit in range(len(order)):
            result[bit] = spread[order[bit]]
