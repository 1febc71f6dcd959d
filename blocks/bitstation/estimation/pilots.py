"""The default estimator: one path a user where that fits, and more effort where it does not."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from bitstation.arrays import Array
from bitstation.channel.quantiser import ONE_BIT
from bitstation.channel.state import ChannelState
from bitstation.estimation.base import Estimator
from bitstation.estimation.composition import Fitted, at_symbol_zero, channel_during, composed
from bitstation.estimation.hearing import Hearing
from bitstation.estimation.multipath import ECHO_REACH, PathSearch, residual_power
from bitstation.estimation.preambles import (
    DELAY_STEPS,
    FEW_PILOTS,
    Preamble,
    PreambleFits,
    hear,
    needs_paths,
    preambles_of,
)
from bitstation.estimation.regressors import Known
from bitstation.estimation.single_path import Paths, SinglePaths
from bitstation.frames.record import Frame, Frames
from bitstation.runtime.parameters import param

# Where a preamble's fit lies: among which fits, and at which place.
_Place = tuple[PreambleFits, int]


class Pilots(Estimator):
    """Least squares on Bussgang's model of the known symbols, shrunk to the MMSE estimate.

    It finds each user's delay, carrier, delay profile and Doppler by itself.

    >>> link = LinkSettings(antennas=8, users=2, estimator=Pilots())
    >>> run_trial(link, snr_db=10, seed=0, draw=0, csi="pilots").codeword_errors
    0
    """

    paths: str = param(
        "auto", choices=("auto", "one", "many"), doc="Paths a user; by default as the pilots show"
    )
    tracking: bool = param(True, doc="Follow a channel that changes within a frame")

    def estimate(self, frame: Frame) -> ChannelState | Frame:
        return next(self._estimates([frame]))

    def estimate_batch(self, frames: Frames) -> Sequence[ChannelState | Frame]:
        # A subclass with an `estimate` of its own expects that to be called.
        if type(self).estimate is not Pilots.estimate:
            return super().estimate_batch(frames)
        return list(self._estimates(frames)) if frames else []

    def _estimates(self, frames: Sequence[Frame]) -> Iterator[ChannelState | Frame]:
        flat_channels = cache(PreambleFits.flat_channels)
        is_one_bit = frames[0].quantiser == ONE_BIT
        for frame, places in zip(frames, self._fit_preambles(frames), strict=True):
            fits, index = places[0]
            if is_one_bit and fits.is_flat[index] and frame.is_aligned:
                yield flat_channels(fits)[index]
            else:
                hearings, fitted = zip(*(fits.fitted(at) for fits, at in places), strict=True)
                yield _channel(frame, hearings[len(hearings) // 2], fitted)

    def _fit_preambles(self, frames: Sequence[Frame]) -> list[list[_Place]]:
        alike: dict[tuple[int, ...], list[Preamble]] = {}
        places: list[list[tuple[tuple[int, ...], int]]] = []
        for frame in frames:
            places.append([])
            for preamble in preambles_of(frame):
                kind = (len(preamble.arrivals), preamble.longest, frame.preamble)
                places[-1].append((kind, len(alike.setdefault(kind, []))))
                alike[kind].append(preamble)
        fits = {kind: PreambleFits(preambles, self.paths) for kind, preambles in alike.items()}
        return [[(fits[kind], index) for kind, index in own] for own in places]

    def _fitted(self, frame: Frame) -> list[Fitted]:
        return [fits.fitted(index)[1] for fits, index in self._fit_preambles([frame])[0]]

    def reconsider(self, frame: Frame) -> ChannelState | Frame | None:
        """Look for echoes on all the antennas, and further off."""
        if not frame.channel.is_flat or self.paths == "one" or frame.preamble < FEW_PILOTS:
            return None
        searches = []
        for preamble in preambles_of(frame):
            rough = np.array([one[2:] for one in preamble.arrivals], float).T
            if preamble.arrivals[0] in frame.wanted:
                channel = channel_during(frame, preamble.arrivals[0])
                rough = np.stack([channel.delays, channel.frequencies])[:, preamble.users]
            hearing, search = preamble.search(*np.ascontiguousarray(rough))
            searches.append((preamble.arrivals, search))
        if not any(search.finds_echoes() for _, search in searches):
            return None
        return _channel(frame, hearing, [Fitted(group, search.fit()) for group, search in searches])

    def track(self, frame: Frame, detect: Callable[[Frame], tuple[Array, Array]]) -> Frame | None:
        from bitstation.estimation.fading import FadingTracker

        if not self.tracking:
            return None
        fits = [_on_carriers(fit, frame) for fit in self._fitted(frame)]
        # One window holds all users' waveforms, and it slides over each user's whole profile.
        delays = np.concatenate([fit.paths.delays.ravel() for fit in fits])
        reach = math.ceil(np.abs(delays).max() + np.ptp(delays))
        tracker = FadingTracker(frame, hear(frame, frame.arrivals, frame.duration, reach), fits)
        tracker.follow(detect)
        frame.memo["tracker"] = tracker
        return tracker.smoothed(frame)

    def refine(self, frame: Frame, means: Array, variances: Array) -> ChannelState | Frame | None:
        """Fit again, with the wanted frames' symbols as pilots."""
        if frame.doppler is not None:
            frame.memo["tracker"].relearn(means, variances)
            tracked: Frame | None = frame.memo["tracker"].smoothed(frame)
            return tracked
        if frame.phases is not None:
            means = means * np.exp(1j * frame.phases).astype(np.complex64)
        channels = [part.channel for part in frame.stretches or [frame]]
        longest = math.ceil(max(np.abs(channel.delays).max() for channel in channels)) + DELAY_STEPS
        wanted, leverage = frame.wanted, np.zeros(frame.users)
        hearing = hear(frame, wanted, frame.duration, longest + ECHO_REACH)
        has_neighbours = len(wanted) < len(frame.arrivals)
        fits = (
            [fit for fit in self._fitted(frame) if fit.arrivals[0] not in wanted]
            if has_neighbours
            else []
        )
        for preamble in preambles_of(frame.replace(arrivals=tuple(wanted))):
            users, start = preamble.users, preamble.arrivals[0].start
            rows = slice(start, start + frame.duration)
            own = np.ascontiguousarray(means[rows, users].T, np.complex64)
            known = Known(own, start, np.sum(variances[rows, users], axis=0, dtype=float))
            channel = channel_during(frame, preamble.arrivals[0]).advanced(known.middle)
            paths = self._refit(hearing, known, channel, users, longest)
            leverage[users] = frame.antennas * paths.freedom / (np.vecdot(own, own).real + 1)
            fits.append(Fitted(preamble.arrivals, paths))
        refined = _channel(frame, hearing, sorted(fits, key=lambda fit: fit.start))
        if isinstance(refined, ChannelState):
            refined = frame.replace(given_channel=refined, stretches=())
        return refined.replace(leverage=leverage)

    def _refit(
        self, hearing: Hearing, known: Known, channel: ChannelState, users: list[int], longest: int
    ) -> Paths:
        """Those users' paths. `channel` is the one that the symbols were decided under."""
        band, whitener = hearing.band, hearing.whitener
        gains, paths = hearing.baseband_gains(channel)[users], channel.path_delays[users]
        strongest = np.vecdot(gains, gains).real.argmax(axis=1)
        delays, carriers = paths[np.arange(len(users)), strongest], channel.frequencies[users]
        if channel.is_flat:
            rough = delays[None], carriers[None]
            fit = SinglePaths(whitener, known, *rough, longest, band.antennas)
            fit.discount(gains[:, 0])
            fit.fit(band)
            if self.paths == "one" or not needs_paths(fit)[0]:
                return fit.paths(0, known.middle)
        return PathSearch(band, whitener, known, delays, carriers, (gains, paths)).fit()


def _on_carriers(fit: Fitted, frame: Frame) -> Fitted:
    """The fit with those of the frame's carriers that are its own, refined."""
    channel = channel_during(frame, fit.arrivals[0])
    given = channel.frequencies[[arrival.user for arrival in fit.arrivals]]
    carriers = np.where(np.abs(given - fit.paths.carriers) < 0.002, given, fit.paths.carriers)
    return fit._replace(paths=fit.paths._replace(carriers=carriers))


def _channel(frame: Frame, hearing: Hearing, fits: Sequence[Fitted]) -> ChannelState | Frame:
    (arrivals, paths), *others = fits
    if others or len(arrivals) < frame.users:
        return composed(frame, hearing, fits)
    parts = [at_symbol_zero(paths), paths.delays, paths.carriers, paths.power.sum(axis=0)]
    if hearing.quantiser.bits > 1:
        known = Preamble(frame, arrivals).known()
        parts.append(residual_power(hearing.band, hearing.whitener, known, paths))
    return hearing.channels(*(part[None] for part in parts))[0]
