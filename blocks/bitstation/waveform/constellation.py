"""Gray-mapped constellations of unit power. An LLR is log P(0)/P(1), and bit 0 is positive."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bitstation.arrays import Array
from bitstation.errors import InputError

LLR_LIMIT = 60.0


@dataclass(frozen=True)
class Constellation:
    """The same real `levels` on one axis (I) or on two (I, then Q).

    A level's index, written in binary with the highest bit first, is the bits that it carries.
    """

    name: str
    levels: tuple[float, ...]
    axes: int

    @property
    def bits_per_axis(self) -> int:
        return len(self.levels).bit_length() - 1

    @property
    def bits(self) -> int:
        """Bits a symbol."""
        return self.axes * self.bits_per_axis

    @cached_property
    def labels(self) -> Array:
        """The bits of each level, (level, bit)."""
        shifts = np.arange(self.bits_per_axis)[::-1]
        return ((np.arange(len(self.levels))[:, None] >> shifts) & 1).astype(np.uint8)

    def modulate(self, bits: Array) -> Array:
        """Map bits (..., bit) to complex64 symbols (...)."""
        grouped = bits.reshape(*bits.shape[:-1], self.axes, self.bits_per_axis)
        index = grouped[..., 0]
        for position in range(1, self.bits_per_axis):
            index = 2 * index + grouped[..., position]
        return self._join(np.asarray(self.levels, np.float32)[index])

    def decide(self, estimates: Array) -> Array:
        """The bits (..., bit) of the nearest points."""
        if self.bits_per_axis == 1:
            return (self.split(estimates) < 0).view(np.uint8)
        distance = np.abs(self.split(estimates)[..., None] - np.asarray(self.levels, np.float32))
        return np.reshape(self.labels[distance.argmin(axis=-1)], (*estimates.shape, self.bits))

    def llrs(self, estimates: Array, variance: Array | float, prior: Array | None = None) -> Array:
        """Extrinsic float32 LLRs (..., bit) for estimates = symbol + CN(0, variance).

        `prior` holds LLRs (..., bit) already known; each bit's own is left out of its result.
        """
        parts = self.split(estimates)
        scale = (1 / np.asarray(variance, np.float32))[..., None]
        if self.bits_per_axis == 1:
            # NumPy is slow to broadcast along, or to sum over, so short a last axis.
            scale = np.float32(4 * self.levels[0]) * scale
            result = parts * (scale.repeat(self.axes, axis=-1) if scale.size > 1 else scale)
        else:
            known = np.zeros((*estimates.shape, self.bits), np.float32) if prior is None else prior
            distance = parts[..., None] - np.asarray(self.levels, np.float32)
            metric = self._log_priors(known) - distance**2 * scale[..., None]
            per_bit = [
                np.logaddexp.reduce(metric[..., label == 0], axis=-1)
                - np.logaddexp.reduce(metric[..., label == 1], axis=-1)
                for label in self.labels.T
            ]
            result = np.stack(per_bit, axis=-1).reshape(known.shape) - known
        return np.asarray(np.clip(result, -LLR_LIMIT, LLR_LIMIT), np.float32)

    def moments(self, llrs: Array) -> tuple[Array, Array]:
        """The mean and variance (...) of symbols whose bits have these LLRs (..., bit)."""
        if self.bits_per_axis == 1:
            mean = np.tanh(llrs / 2) * self.levels[0]
            power = mean * mean
            power = power[..., 0] + power[..., 1] if self.axes == 2 else power[..., 0]
            return self._join(mean), np.maximum(1 - power, 0)
        weights = self._log_priors(np.clip(llrs, -LLR_LIMIT, LLR_LIMIT))
        weights = np.exp(weights - weights.max(axis=-1, keepdims=True))
        weights /= weights.sum(axis=-1, keepdims=True)
        levels = np.asarray(self.levels, np.float32)
        mean = weights @ levels
        return self._join(mean), np.maximum(np.sum(weights @ levels**2 - mean**2, axis=-1), 0)

    def _log_priors(self, llrs: Array) -> Array:
        grouped = llrs.reshape(*llrs.shape[:-1], self.axes, self.bits_per_axis)
        return np.asarray(grouped @ (0.5 - self.labels.T).astype(np.float32))

    def split(self, symbols: Array) -> Array:
        """The float32 parts (..., axis) of symbols (...) that carry bits."""
        pairs = np.ascontiguousarray(symbols, np.complex64).view(np.float32)
        return pairs.reshape(*symbols.shape, 2)[..., : self.axes]

    def _join(self, parts: Array) -> Array:
        if self.axes == 1:
            return parts[..., 0].astype(np.complex64)
        return np.ascontiguousarray(parts, np.float32).view(np.complex64)[..., 0]


CONSTELLATIONS = {
    constellation.name: constellation
    for constellation in (
        Constellation("bpsk", (1.0, -1.0), axes=1),
        Constellation("qpsk", (0.5**0.5, -(0.5**0.5)), axes=2),
        Constellation("16qam", tuple(level / 10**0.5 for level in (1, 3, -1, -3)), axes=2),
    )
}


def constellation(name: str) -> Constellation:
    """Look up `bpsk`, `qpsk` or `16qam`, in any letter case and with or without a hyphen."""
    key = name.lower().replace("-", "").replace("qam16", "16qam")
    if key not in CONSTELLATIONS:
        raise InputError(f"unknown modulation {name!r}; use one of {', '.join(CONSTELLATIONS)}")
    return CONSTELLATIONS[key]
