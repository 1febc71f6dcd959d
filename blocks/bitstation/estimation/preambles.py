"""Fitting preambles: one path a user for many at once, then more paths for those that need it."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from bitstation.arrays import Array
from bitstation.channel.state import ChannelState
from bitstation.estimation.baseband import Baseband
from bitstation.estimation.composition import Fitted
from bitstation.estimation.decimators import whitener
from bitstation.estimation.evidence import EVIDENCE, sight
from bitstation.estimation.hearing import Hearing
from bitstation.estimation.multipath import ECHO_REACH, PathSearch
from bitstation.estimation.regressors import Known
from bitstation.estimation.single_path import SinglePaths
from bitstation.frames.record import Arrival, Frame

# The most that a fit moves a rough delay, in symbols.
DELAY_STEPS = 1
# A second path close to the first is modelled from this share of the power, if it is this sure.
_MISSED, _SIGNIFICANCE = 0.03, 4.0
# Echoes further off are looked for on this many antennas, and believed at this evidence. That takes
# a correlation of at least so many times the mean.
_ECHO_ANTENNAS, _ECHO_EVIDENCE, _ECHO_PEAK = 16, 11.0, 2.2
_NEAREST_ECHO, _FURTHEST_ECHO = 2, 11
# Fewer known symbols than this cannot tell an echo from another user.
FEW_PILOTS = 28
_DELAY = attrgetter("delay")


class Preamble(NamedTuple):
    """The arrivals of a frame that start together."""

    frame: Frame
    arrivals: Sequence[Arrival]

    @property
    def users(self) -> list[int]:
        return [arrival.user for arrival in self.arrivals]

    @property
    def longest(self) -> int:
        """A bound on their delays, which most preambles share."""
        longest: float = max(map(abs, map(_DELAY, self.arrivals)))
        return 2 * math.ceil(longest / 2 + 1e-9) + DELAY_STEPS

    def known(self) -> Known:
        assert self.frame.known is not None
        start = self.arrivals[0].start
        rows = self.frame.known[start : start + self.frame.preamble].T
        own = rows[self.users] if len(self.arrivals) < len(rows) else rows
        return Known(np.array(own, np.complex64, order="C"), start)

    def search(self, delays: Array, carriers: Array) -> tuple[Hearing, PathSearch]:
        """The search for paths round those delays (user,)."""
        reach = ECHO_REACH + math.ceil(np.abs(delays).max())
        hearing = hear(self.frame, self.arrivals, self.frame.preamble, reach)
        return hearing, PathSearch(hearing.band, hearing.whitener, self.known(), delays, carriers)


def preambles_of(frame: Frame) -> list[Preamble]:
    arrivals = frame.arrivals
    if arrivals[0].start == arrivals[-1].start:
        return [Preamble(frame, arrivals)]
    groups = groupby(arrivals, lambda arrival: arrival.start)
    return [Preamble(frame, list(group)) for _, group in groups]


def _pulse_reach(frame: Frame) -> int:
    assert frame.quantiser
    return whitener(frame.window.oversampling, frame.window.rolloff, frame.quantiser).reach + 2


def hear(frame: Frame, arrivals: Sequence[Arrival], symbols: int, reach: int) -> Hearing:
    """The baseband of so many symbols of each arrival, for delays up to `reach` either way."""
    reach += _pulse_reach(frame)
    periods = range(arrivals[0].start - reach, arrivals[-1].start + symbols + reach)
    hearing = Hearing([frame], [0], periods)
    hearing.listen()
    return hearing


def needs_paths(fit: SinglePaths, diversities: Sequence[float] = (1.0,)) -> list[bool]:
    """Whether a second path close to the first is worth modelling, for each piece."""
    pieces = zip(fit.missed.tolist(), fit.significance.tolist(), diversities, strict=True)
    # Missing a path costs more than modelling one in vain, so diversity is taken generously.
    return [
        missed > _MISSED and significance * math.sqrt(min(3 * diversity, 1)) > _SIGNIFICANCE
        for missed, significance, diversity in pieces
    ]


def _diversity(band: Baseband, signal_gain: float, gains: Array) -> Array:
    """For each piece, the share of the antennas on which what the fit leaves is independent.

    Other users' data is alike on all antennas, so summing over them does not average it out.
    """
    count = min(band.antennas, _ECHO_ANTENNAS)
    samples = band.samples[:: band.rate, :count].reshape(len(gains), -1, count)
    gains = gains[..., :count]
    left = samples.mT @ samples.conj() / samples.shape[1]
    powers = np.abs(left - signal_gain * gains.mT @ gains.conj()) ** 2
    own = powers.trace(axis1=1, axis2=2) + 1e-30
    alike = (powers.sum(axis=(1, 2)) - own) / (own * max(count - 1, 1)) - 1 / samples.shape[1]
    return np.asarray(1 / (1 + (band.antennas - 1) * np.maximum(alike, 0)))


def _symbols_of(preambles: Sequence[Preamble]) -> Array:
    """Their known symbols (preamble·user, symbol). Those of aligned frames are mostly the same."""
    found: dict[object, Array] = {}
    symbols = []
    for preamble in preambles:
        frame, arrivals = preamble
        key = id(frame.known), arrivals[0].start if len(arrivals) == frame.users else id(arrivals)
        if key not in found:
            found[key] = preamble.known().means
        symbols.append(found[key])
    return np.concatenate(symbols)


class PreambleFits:
    """The fits of preambles that have as many users and the same `longest` delay.

    `paths` is "one", "many", or "auto" for as many as each preamble shows.
    """

    def __init__(self, preambles: Sequence[Preamble], paths: str) -> None:
        self._preambles, first = preambles, preambles[0]
        count, longest = first.frame.preamble, first.longest
        reach = longest + max(_pulse_reach(first.frame), _FURTHEST_ECHO + 1)
        self._starts = [preamble.arrivals[0].start for preamble in preambles]
        frames = [preamble.frame for preamble in preambles]
        self._hearing = hearing = Hearing(frames, self._starts, range(-reach, count + reach))
        known = Known(_symbols_of(preambles), 0)
        arrivals = chain.from_iterable([preamble.arrivals for preamble in preambles])
        rough = np.fromiter(chain.from_iterable(arrivals), float).reshape(len(preambles), -1, 4)
        start = rough[..., 2], rough[..., 3], longest, first.frame.antennas
        self._fit = fit = SinglePaths(hearing.whitener, known, *start)
        self._middle, self._diversity = known.middle, np.ones(len(frames))
        paths = "one" if paths == "auto" and count < FEW_PILOTS else paths
        is_alone, echoes = len(first.arrivals) == first.frame.users, []
        for which, band in hearing.in_turns():
            fit.fit(band, which.start)
            if not is_alone:
                signal_gain = hearing.whitener.signal_gain
                self._diversity[which] = _diversity(band, signal_gain, fit.gains[which])
            if paths == "auto":
                echoes += _echoes(band, fit, which)
        if count < FEW_PILOTS:
            # Their carriers are so rough that, unless one is clear, the data does better from none.
            fit.carriers[np.abs(fit.carriers) < count**-1.5] = 0
        self.is_flat = [paths == "one"] * len(preambles)
        if paths == "auto":
            pairs = zip(needs_paths(fit, self._diversity.tolist()), echoes, strict=True)
            self.is_flat = [not (is_near or is_far) for is_near, is_far in pairs]

    def fitted(self, index: int) -> tuple[Hearing, Fitted]:
        """One preamble's paths, and the baseband that they were found in."""
        preamble, start, fit = self._preambles[index], self._starts[index], self._fit
        if self.is_flat[index]:
            paths = fit.paths(index, start + self._middle)
            return self._hearing.piece(index), Fitted(preamble.arrivals, paths)
        hearing, search = preamble.search(fit.delays[index], fit.carriers[index])
        return hearing, Fitted(preamble.arrivals, search.fit(self._diversity[index]))

    def flat_channels(self) -> list[ChannelState]:
        """Each preamble's single paths as a channel."""
        fit = self._fit
        middles = np.add(self._starts, self._middle)[:, None]
        gains = fit.gains * np.exp(-2j * np.pi * (middles * fit.carriers))[..., None]
        return self._hearing.channels(
            gains[:, :, None], fit.delays[..., None], fit.carriers, fit.power.sum(axis=1)
        )


def _echoes(band: Baseband, fit: SinglePaths, which: slice) -> list[bool]:
    """Whether a piece's known symbols are also heard some symbols before or after their delay."""
    few = band._replace(antennas=min(band.antennas, _ECHO_ANTENNAS))
    sent = fit.symbols[which], fit.delays[which], fit.carriers[which]
    evidence = sight(few, *sent, _echo_lags(band.rate), 1, _ECHO_PEAK)[..., EVIDENCE]
    return [max(users) > _ECHO_EVIDENCE for users in evidence.tolist()]


@lru_cache
def _echo_lags(rate: int) -> Array:
    symbols = np.arange(-_FURTHEST_ECHO, _FURTHEST_ECHO + 1)
    return np.asarray(rate * symbols[np.abs(symbols) >= _NEAREST_ECHO])
