"""Frames' basebands without their DC, and how gains in them relate to the channel.

By Bussgang's theorem a gain g, relative to its antenna's RMS, appears as √2·γ·g, where γ is the
quantiser's gain. Signs hold no level, so there the noise is what the gains leave of unit power.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from bitstation.arrays import Array
from bitstation.channel.state import ChannelState, unchecked_channel
from bitstation.estimation.baseband import Baseband, to_baseband
from bitstation.estimation.decimators import whitener
from bitstation.frames.record import Frame
from bitstation.kernels.memory import Scratch

# Noise is the small difference of two estimates at high SNR, so it needs a floor.
_LEAST_NOISE = 0.02
_CACHED_BYTES = 640 << 10

_rows = Scratch()


class Hearing:
    """The same `periods`, counted from each of some `origins`, of frames of one link.

    Their baseband must be taken, whole or in turns, before any channel is asked for.
    """

    def __init__(self, frames: Sequence[Frame], origins: Sequence[int], periods: range) -> None:
        window, antennas, quantiser = frames[0].window, frames[0].antennas, frames[0].quantiser
        assert quantiser
        self.quantiser, self._antennas, self._periods = quantiser, antennas, periods
        self.whitener = whitener(window.oversampling, window.rolloff, quantiser)
        self._pieces = [
            (np.asarray(frame.samples), origin, frame.heard)
            for frame, origin in zip(frames, origins, strict=True)
        ]
        self._band: Baseband | None = None
        self._unit = math.sqrt(2) * quantiser.gain
        self._to_signal = (1 - window.rolloff / 4) / self.whitener.signal_gain
        # Each is (piece, antenna). The scale turns a gain in the baseband into the channel's.
        self._scales = np.full((len(frames), antennas), 1 / self._unit)
        self._dc = np.zeros(self._scales.shape, np.complex128)
        spread = 1 + 6 / math.sqrt(antennas)
        self._dc_by_chance = 2 * antennas * quantiser.power * spread / len(periods)

    @property
    def band(self) -> Baseband:
        """All the pieces."""
        return self._band or self.listen()

    def listen(self) -> Baseband:
        """Take the whole baseband, and keep it."""
        self._band = self._listen(slice(0, len(self._pieces)), None)
        return self._band

    def in_turns(self) -> Iterator[tuple[slice, Baseband]]:
        """A few pieces at a time. Each band overwrites the last, and so stays in the cache."""
        size = 8 * self._antennas * len(self._periods) * self.whitener.decimator.rate
        step = max(_CACHED_BYTES // size, 1)
        for first in range(0, len(self._pieces), step):
            which = slice(first, first + step)
            yield which, self._listen(which, _rows)

    def _listen(self, which: slice, scratch: Scratch | None) -> Baseband:
        link = self.quantiser, self._antennas, self.whitener.decimator, self._periods
        band = to_baseband(self._pieces[which], *link, scratch)
        means = band.moments[:, 0, : 2 * self._antennas]
        for piece, power in enumerate(np.vecdot(means, means).tolist()):
            if power > self._dc_by_chance:
                band.piece(piece).rows[:] -= band.moments[piece, 0]
                self._allow_for_dc(which.start + piece, means[piece].astype(float))
        return band

    def _allow_for_dc(self, piece: int, means: Array) -> None:
        if self.quantiser.bits > 1:
            self._dc[piece] = means.view(complex) / self._unit
            return
        from scipy.special import erfinv

        self._dc[piece] = erfinv(np.clip(means, -0.999, 0.999)).view(complex)
        # DC moves the threshold to where fewer samples lie, which lowers Bussgang's gain.
        self._scales[piece] = np.exp(np.minimum(np.abs(self._dc[piece]) ** 2 / 2, 0.5)) / self._unit

    def piece(self, index: int) -> Self:
        """One piece, with time counted as in its frame again."""
        one, own = copy.copy(self), slice(index, index + 1)
        samples, origin, heard = self._pieces[index]
        one._pieces, one._scales, one._dc = [(samples, 0, heard)], self._scales[own], self._dc[own]
        one._periods = range(self._periods.start + origin, self._periods.stop + origin)
        one._band = None
        return one

    def channels(
        self,
        gains: Array,
        delays: Array,
        carriers: Array,
        power: Array,
        residual: Array | None = None,
    ) -> list[ChannelState]:
        """The channels of baseband `gains` (piece, user, path, antenna) at symbol 0.

        `power` (piece, antenna) is what they add to a baseband row, and `residual` what they leave,
        if that was measured. One piece serves for any number of channels.
        """
        if self.quantiser.bits == 1:
            noise = np.maximum(1 - power * self._to_signal * self._scales**2, _LEAST_NOISE)
        else:
            noise = self._noise_behind_many_bits(power, residual)
        scaled = (gains * self._scales[:, None, None]).transpose(0, 3, 1, 2)
        if delays.shape[2] == 1:
            scaled, delays = scaled[..., 0], delays[..., 0]
        dc = self._dc if len(self._dc) == len(gains) else self._dc.repeat(len(gains), axis=0)
        return list(
            map(unchecked_channel, np.ascontiguousarray(scaled), delays, noise, carriers, dc)
        )

    def baseband_gains(self, channel: ChannelState) -> Array:
        """The inverse, for one piece: a channel's gains as (user, path, antenna)."""
        return np.asarray(channel.path_gains.transpose(1, 2, 0) / self._scales[0])

    def _noise_behind_many_bits(self, power: Array, residual: Array | None) -> Array:
        antennas, quantiser = self.band.antennas, self.quantiser
        mean, square = self.band.moments[..., : 2 * antennas].transpose(1, 0, 2).astype(float)
        received = (square - mean**2).reshape(-1, antennas, 2).sum(axis=2)
        if residual is None:
            residual = np.maximum(received - power, 0.05 * received)
        spread = np.sum(self.whitener.decimator.taps[-1] ** 2)
        distortion = 2 * (quantiser.power - quantiser.gain**2) * spread
        noise = np.maximum(residual - distortion, residual / 4) / self.whitener.noise_gain
        return np.asarray(np.where(received > 1e-3, noise / self._unit**2, 1))
