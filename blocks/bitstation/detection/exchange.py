"""From frames with a channel and Δ to their LLRs, over all passes with the decoder."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bitstation.arrays import Array
from bitstation.detection.base import SoftSymbols
from bitstation.detection.calibration import UserSymbols, calibrate, pilot_rows
from bitstation.detection.carrier_search import MOST_ANTENNAS, search_carriers
from bitstation.detection.carriers import turn_back
from bitstation.detection.llrs import codeword_llrs, skew_allowance
from bitstation.detection.looks import KnownSymbols, Look, Looks, user_symbols
from bitstation.detection.settling import Doubt, Settler, at_own_rows
from bitstation.detection.step import detect_frames
from bitstation.fec.code import LdpcCode
from bitstation.fec.decoders import decode
from bitstation.frames.record import Frame, Frames
from bitstation.waveform.constellation import LLR_LIMIT
from bitstation.waveform.layout import FrameLayout

# Beyond this the first-order account of what a symbol gets back through the channel fails.
_MOST_ECHO = 0.5


class Detection(NamedTuple):
    """A frame's `llrs` (user, codeword, bit) for the decoder, after every pass.

    `first` and its `variance` (user,) are the symbols from before any decoding. `frame` has the
    last channel, and `carriers` (user,) are its users' offsets.
    """

    llrs: Array
    first: UserSymbols
    variance: Array
    frame: Frame
    carriers: Array

    @property
    def symbols(self) -> Array:
        """The first estimates (data symbol, user)."""
        return self.first.estimates(self.first.data)


class Detections(Sequence[Detection]):
    """The same for a batch: `llrs` is (frame, user, codeword, bit) and `carriers` (frame, user)."""

    def __init__(self, llrs: Array, first: Looks) -> None:
        self.llrs, self.variance, self._first = llrs, first.variance, first
        self.frames, self.carriers = list(first.frames), first.turns.copy()

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        symbols, variance = self._first[index].symbols, self.variance[index]
        return Detection(
            self.llrs[index], symbols, variance, self.frames[index], self.carriers[index]
        )


class Exchange:
    """A detector and a decoder that exchange extrinsic LLRs, and teach the estimator on the way."""

    def __init__(
        self,
        settler: Settler,
        layout: FrameLayout,
        code: LdpcCode,
        *,
        algorithm: str,
        iterations: int,
        passes: int,
    ) -> None:
        self._settler, self._detector, self._layout = settler, settler.detector, layout
        self._code, self._algorithm, self._iterations = code, algorithm, iterations
        self._passes = passes
        self.pilots = KnownSymbols(pilot_rows(layout.known_symbols), layout.data)

    def detect(self, frames: Frames) -> Detections:
        looks = self._linear_looks(frames)
        if not self._detector.is_linear:
            frames = Frames(_with_look(looks[index]) for index in range(len(frames)))
            looks = self._calibrated(frames, detect_frames(self._detector, frames))
        found = Detections(self._llrs(looks, None), looks)
        for index, frame in enumerate(looks.frames):
            if self._passes > 1:
                frame, llrs = self._further_passes(looks[index].tuned(), found.llrs[index])
                found.frames[index], found.llrs[index], found.carriers[index] = frame, llrs, 0
            if learnt := frame.memo.pop("learnt channel", None):
                found.frames[index] = frame.replace(given_channel=learnt)
        return found

    def _linear_looks(self, frames: Frames) -> Looks:
        linear = self._settler.linear(frames)
        if not frames[0].estimated:
            return self._calibrated(frames, linear)
        looks, doubts = self._settler.tune_all(frames, linear, self.pilots)
        for index in range(len(frames)) if frames[0].antennas <= MOST_ANTENNAS else doubts:
            looks[index] = self._settle(looks[index], doubts.get(index), linear[index])
        return looks

    def _settle(self, look: Look, doubt: Doubt | None, soft: SoftSymbols) -> Look:
        frame, pilots = look.frame, self.pilots
        if frame.antennas <= MOST_ANTENNAS:
            found = search_carriers(look, self._layout, self._code)
            if found.changed:
                symbols = user_symbols([frame], [soft], pilots)
                turn_back(symbols, found.turns, found.phases)
                fit = calibrate(symbols, pilots.rows, frame.constellation)
                look = Look(frame, symbols, fit, found.turns, found.phases)
            if found.all_decode:
                return look
        return self._settler.improve(look, doubt, soft, pilots)

    def _calibrated(self, frames: Sequence[Frame], softs: Sequence[SoftSymbols]) -> Looks:
        for frame, soft in zip(frames, softs, strict=True):
            if soft.channel and not frame.stretches:
                frame.memo["learnt channel"] = soft.channel
        return Looks(frames, softs, self.pilots).calibrate()

    def _llrs(self, looks: Looks, prior: Array | None) -> Array:
        """(frame, user, codeword, bit). A `prior` is for a single frame."""
        layout, is_linear, frames = self._layout, self._detector.is_linear, looks.frames
        if layout.constellation.bits_per_axis > 1:
            each = (looks[index].symbols for index in range(len(frames)))
            rings = is_linear and prior is None
            return np.stack([codeword_llrs(own, layout, prior, rings=rings) for own in each])
        llrs = codeword_llrs(looks.symbols, layout)
        llrs = llrs.reshape(len(frames), layout.users, *llrs.shape[1:])
        for index, frame in enumerate(frames if is_linear else ()):
            if (allowance := skew_allowance(frame)) is not None:
                llrs[index] /= allowance[:, None, None]
        return llrs

    def _further_passes(self, frame: Frame, llrs: Array) -> tuple[Frame, Array]:
        layout, present = self._layout, [arrival.user for arrival in frame.wanted]
        for _ in range(1, self._passes):
            decoded = decode(
                self._code, llrs, algorithm=self._algorithm, iterations=self._iterations, soft=True
            )
            assert decoded.posterior is not None
            converged = decoded.converged[..., None]
            sure = np.copysign(np.float32(LLR_LIMIT), decoded.posterior)
            if converged[present].all():
                return frame, np.where(converged, sure, llrs)
            extrinsic = layout.interleave(np.where(converged, sure, decoded.posterior - llrs))
            posterior = layout.interleave(np.where(converged, sure, decoded.posterior))
            frame, soft = self._informed(frame, extrinsic, posterior)
            (again,) = self._llrs(self._calibrated([frame], [soft]), extrinsic)
            llrs = np.where(converged, sure, again)
        return frame, llrs

    def _informed(
        self, frame: Frame, extrinsic: Array, posterior: Array
    ) -> tuple[Frame, SoftSymbols]:
        """Estimate and detect again, given the decoder's LLRs (data symbol, user, bit)."""
        estimation, data, means = self._settler.estimation, self._layout.data, None
        learns = self._detector.learns_channel(frame)
        if frame.estimated and frame.samples is not None and not learns:
            means, variances = frame.moments(at_own_rows(frame, posterior, data))
            if (refined := estimation.estimator.refine(frame, means, variances)) is not None:
                frame = self._settler.select(estimation.adopt(frame, refined))
        informed = frame.replace(prior=at_own_rows(frame, extrinsic, data))
        (soft,) = detect_frames(self._detector, Frames([informed]))
        if means is None or frame.leverage is None or soft.variance is None:
            return frame, soft
        # The channel holds a trace of each symbol's own noise, and so gives its belief back to it.
        echo = np.minimum(frame.leverage * soft.variance, _MOST_ECHO) * means[frame.body]
        return frame, soft._replace(estimates=soft.estimates - echo.astype(np.complex64))


def _with_look(look: Look) -> Frame:
    """The tuned frame, with the linear look left in its memo as a detector's starting point."""
    frame, symbols = look.tuned(), look.symbols
    if frame.symbols == frame.duration:
        everything = slice(frame.duration)
        frame.memo["look"] = SoftSymbols(symbols.estimates(everything), look.fit.variance, True)
    return frame
