"""Fitting preambles: one path a user for many at once, then more paths for those that need it."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from bitstation.arrays import Array, unit_phasors
from bitstation.channel.state import ChannelState
from bitstation.estimation.composition import Fitted
from bitstation.estimation.decimators import whitener
from bitstation.estimation.evidence import EVIDENCE, sight
from bitstation.estimation.hearing import Hearing
from bitstation.estimation.multipath import ECHO_REACH, PathSearch
from bitstation.estimation.regressors import Known
from bitstation.estimation.single_path import SinglePaths, fit_single_paths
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
        longest = max(map(abs, map(_DELAY, self.arrivals)))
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
    return Hearing([frame], [0], periods)


def needs_paths(fit: SinglePaths, diversity: Array | float = 1.0) -> Array:
    """Whether a second path close to the first is worth modelling, for each piece."""
    # Missing a path costs more than modelling one in vain, so diversity is taken generously.
    significance = fit.significance * np.sqrt(np.minimum(3 * diversity, 1))
    return np.asarray((fit.missed > _MISSED) & (significance > _SIGNIFICANCE))


def _diversity(hearing: Hearing, fit: SinglePaths) -> Array:
    """For each piece, the share of the antennas on which what the fit leaves is independent.

    Other users' data is alike on all antennas, so summing over them does not average it out.
    """
    band, count = hearing.band, min(hearing.band.antennas, _ECHO_ANTENNAS)
    samples = band.samples[:: band.rate, :count].reshape(len(fit.gains), -1, count)
    gains = fit.gains[..., :count]
    left = samples.mT @ samples.conj() / samples.shape[1]
    powers = np.abs(left - hearing.whitener.signal_gain * gains.mT @ gains.conj()) ** 2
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
        delays, carriers = rough[..., 2], rough[..., 3]
        band = hearing.band
        self._fit = fit_single_paths(band, hearing.whitener, known, delays, carriers, longest)
        self._middle = known.middle
        if count < FEW_PILOTS:
            # Their carriers are so rough that, unless one is clear, the data does better from none.
            self._fit.carriers[np.abs(self._fit.carriers) < count**-1.5] = 0
            paths = "one" if paths == "auto" else paths
        is_alone = len(first.arrivals) == first.frame.users
        self._diversity = np.ones(len(frames)) if is_alone else _diversity(hearing, self._fit)
        self.is_flat: list[bool] = [paths == "one"] * len(preambles)
        if paths == "auto":
            self.is_flat = (
                ~(needs_paths(self._fit, self._diversity) | self._has_echoes(known))
            ).tolist()

    def _has_echoes(self, known: Known) -> Array:
        """Whether the known symbols are also heard some symbols before or after a user's delay."""
        band, fit = self._hearing.band, self._fit
        speeds = (2 * np.pi * fit.carriers.reshape(-1, 1)).astype(np.float32)
        turns = unit_phasors(speeds * np.arange(known.means.shape[1], dtype=np.float32))
        peaks = np.rint((fit.delays - band.first + 1) * band.rate - 1).astype(np.int64)
        few = band._replace(antennas=min(band.antennas, _ECHO_ANTENNAS))
        seen = sight(few, known.means * turns, peaks, _echo_lags(band.rate), 1, _ECHO_PEAK)
        return np.asarray(seen[..., EVIDENCE].max(axis=1) > _ECHO_EVIDENCE)

    def fitted(self, index: int) -> tuple[Hearing, Fitted]:
        """One preamble's paths, and the baseband that they were found in."""
        preamble, start, fit = self._preambles[index], self._starts[index], self._fit
        if self.is_flat[index]:
            paths = fit.paths(index, start + self._middle)
            return self._hearing.piece(index, start), Fitted(preamble.arrivals, paths)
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


@lru_cache
def _echo_lags(rate: int) -> Array:
    symbols = np.arange(-_FURTHEST_ECHO, _FURTHEST_ECHO + 1)
    return np.asarray(rate * symbols[np.abs(symbols) >= _NEAREST_ECHO])
