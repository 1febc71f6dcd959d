"""The first, linear look at a frame, and the further effort that the look may call for.

An estimate from the pilots has a rough carrier and holds still. The look refines the carrier. If
the symbols' phase wanders it is followed, if they fade away from the pilots the estimator tracks
the channel, and if they are poor throughout it looks harder for echoes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bitstation.arrays import Array, read_only
from bitstation.detection.base import Detector, SoftSymbols
from bitstation.detection.calibration import Fit, calibrate
from bitstation.detection.looks import UNHEARD, KnownSymbols, Look, Looks, user_symbols
from bitstation.detection.sliding import LraMmse
from bitstation.detection.step import detect_frames
from bitstation.detection.symptoms import PHASE_CHANGE, poor_variance, symptoms
from bitstation.detection.wander import follow_phase, turn_back_wander
from bitstation.estimation.composition import retuned
from bitstation.estimation.step import Estimation
from bitstation.frames.record import Delta, Frame, Frames
from bitstation.frames.window import Window
from bitstation.selection.base import Selector
from bitstation.selection.step import select_frames

# A wandering phase is believed at this evidence, in nats.
_WANDERS = 8.0
# A changing channel is taken only if it lowers the variance by this share.
_WORTH_IT = 0.03
_SEPARABLE = LraMmse("separable")


class Doubt(NamedTuple):
    """A tuned look's `symptoms`, and the `turn` (user,) of the carriers that its data bears out."""

    wanders: bool
    fades: bool
    is_poor: bool
    turn: Array


def quick_look(frame: Frame) -> tuple[LraMmse, Frame]:
    """A cheap linear detector, and the frame with a Δ that suits it."""
    if frame.samples is None:
        return LraMmse(), frame
    window = frame.window
    keep = window.oversampling if frame.channel.is_flat else min(window.oversampling, 2)
    delta = _uniform(window, frame.antennas, keep)
    parts = tuple(part.replace(given_delta=delta) for part in frame.stretches)
    return _SEPARABLE, frame.replace(given_delta=delta, stretches=parts)


@lru_cache(maxsize=32)
def _uniform(window: Window, antennas: int, keep: int) -> Delta:
    return Delta(read_only(window.uniform_pattern(antennas, keep)))


def _beliefs(stretch: Frame) -> tuple[Array, Array]:
    detector, stretch = quick_look(stretch)
    soft = detector.detect(stretch)
    assert soft.variance is not None
    return stretch.constellation.moments(stretch.constellation.llrs(soft.estimates, soft.variance))


@dataclass(frozen=True)
class Settler:
    """Runs the stages again on a frame, for as long as its look improves."""

    estimation: Estimation
    selector: Selector
    keep: int
    detector: Detector

    def select(self, frame: Frame) -> Frame:
        return select_frames(self.selector, Frames([frame]), self.keep)[0]

    def linear(self, frames: Frames) -> list[SoftSymbols]:
        """The detector's estimates if it is linear, and otherwise a cheap linear one's."""
        if self.detector.is_linear:
            return detect_frames(self.detector, frames)
        quick = list(map(quick_look, frames))
        return detect_frames(quick[0][0], Frames(frame for _, frame in quick))

    def look(self, frame: Frame, soft: SoftSymbols, pilots: KnownSymbols) -> Look:
        """Calibrate the estimates as they are."""
        return Looks([frame], [soft], pilots).calibrate()[0]

    def tune(
        self, frame: Frame, soft: SoftSymbols, pilots: KnownSymbols
    ) -> tuple[Look, Doubt | None]:
        """Calibrate the estimates on their likeliest steady carriers."""
        looks, doubts = self.tune_all([frame], [soft], pilots)
        return looks[0], doubts.get(0)

    def tune_all(
        self, frames: Sequence[Frame], softs: Sequence[SoftSymbols], pilots: KnownSymbols
    ) -> tuple[Looks, dict[int, Doubt]]:
        """The same for many frames. Those that show a need for more have a doubt, by index."""
        looks = Looks(frames, softs, pilots)
        carriers, doubts = looks.tune(), {}
        for index, found in enumerate(symptoms(looks.calibrate(), carriers).tolist()):
            if True in found:
                # A carrier that the data bears out is no part of the fading.
                turn = carriers.turn[index] * (carriers.phase_change[index] < PHASE_CHANGE)
                doubts[index] = Doubt._make([*found, turn])
        return looks, doubts

    def improve(
        self, look: Look, doubt: Doubt | None, soft: SoftSymbols, pilots: KnownSymbols
    ) -> Look:
        """Spend more on a tuned look, if it is in doubt."""
        if doubt is None:
            return look
        frame, fit, (wanders, fades, is_poor, turn) = look.frame, look.fit, doubt
        is_unexplained = is_poor and _is_worse_than_predicted(fit)
        steady = look
        if fades and frame.samples is not None:
            look = self._track(look, retuned(frame, turn), pilots)
            if look is not steady and not _is_worse_than_predicted(look.fit):
                return look
        if wanders or is_unexplained:
            look = min(look, self._follow_phase(steady, soft, pilots), key=Look.loss)
        if frame.samples is None:
            return look
        if not fades and is_poor and _is_worse_than_predicted(look.fit):
            look = self._track(look, retuned(frame, turn), pilots)
        if is_poor and look.frame.doppler is None:
            other = self.estimation.estimator.reconsider(frame)
            if other is not None:
                frame = self.select(self.estimation.adopt(frame, other))
                again, _ = self.tune(frame, self.linear(Frames([frame]))[0], pilots)
                look = min(look, again, key=Look.loss)
        return look

    def _follow_phase(self, look: Look, soft: SoftSymbols, pilots: KnownSymbols) -> Look:
        frame, constellation = look.frame, look.frame.constellation
        # The steady fit took the wander for noise, so the detector's own scale is used.
        symbols = user_symbols([frame], [soft], pilots)
        variance = np.clip(np.minimum(look.fit.predicted, look.fit.variance), 0.03, None)
        wander = follow_phase(symbols, pilots.rows, constellation, variance)
        if not np.any(wander.evidence > _WANDERS):
            return look
        time = np.arange(wander.phases.shape[1]) - (pilots.data.start - 1) / 2
        steady = 2 * np.pi * look.turn[:, None] * time
        phases = np.where(wander.evidence[:, None] > _WANDERS, wander.phases, steady)
        turn_back_wander(symbols, phases)
        fit = calibrate(symbols, pilots.rows, constellation, blind=True)
        # The mean turn goes into the carrier, and what is left into `phases`.
        last = frame.duration - 1
        turn = (phases[:, last] - phases[:, 0]) / (2 * np.pi * last)
        left = np.zeros((frame.periods, frame.users))
        for user, start, _, _ in frame.wanted:
            rows = np.clip(np.arange(frame.periods) - start, 0, last)
            left[:, user] = (phases[user] - 2 * np.pi * turn[user] * time)[rows]
        followed = Look(frame.replace(phases=left), symbols, fit, turn)
        return followed if followed.loss() < look.loss() - _WORTH_IT else look

    def _track(self, look: Look, frame: Frame, pilots: KnownSymbols) -> Look:
        estimator = self.estimation.estimator
        tracked = estimator.track(frame, _beliefs)
        if tracked is None:
            return look
        frame = self.select(self.estimation.adopt(frame, tracked))
        again = self.look(frame, self.linear(Frames([frame]))[0], pilots)
        if np.any(again.fit.variance > poor_variance(frame.constellation)):
            # The forward pass knew only the past, and at low SINR its decisions can be bettered.
            refined = estimator.refine(frame, *frame.moments(spread_llrs(again)))
            if refined is not None:
                frame = self.select(self.estimation.adopt(frame, refined))
                again = self.look(frame, self.linear(Frames([frame]))[0], pilots)
        return again if again.loss() < look.loss() - _WORTH_IT else look


def _is_worse_than_predicted(fit: Fit) -> bool:
    return bool(np.any((fit.variance > 1.6 * fit.predicted + 0.1) & (fit.predicted < UNHEARD)))


def spread_llrs(look: Look) -> Array:
    """The LLRs (period, user, bit) of a look's data, at their rows of the frame."""
    symbols, data = look.symbols, look.symbols.data
    llrs = look.frame.constellation.llrs(symbols.estimates(data), symbols.variances(data))
    return at_own_rows(look.frame, llrs, data)


def at_own_rows(frame: Frame, llrs: Array, data: slice) -> Array:
    """LLRs (data symbol, user, bit), moved to where each user's frame lies: (period, user, bit)."""
    spread = np.zeros((frame.periods, *llrs.shape[1:]), np.float32)
    for user, start, _, _ in frame.wanted:
        spread[start + data.start : start + data.stop, user] = llrs[:, user]
    return spread
