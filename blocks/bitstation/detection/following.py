"""Detecting symbols that have no frames, by following the channel from their training to the end.

The stream is cut into bursts. Each is a frame whose pilots are the last decisions of the burst
before, so the stages that serve frames serve here too. The channel in force is kept for as long as
one estimated afresh from those decisions does no better, since training holds no wrong decision.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bitstation.arrays import Array
from bitstation.channel.quantiser import ONE_BIT
from bitstation.channel.state import ChannelState
from bitstation.detection.base import Detector, SoftSymbols
from bitstation.detection.calibration import calibrate, pilot_rows
from bitstation.detection.carriers import find_carriers, turn_back
from bitstation.detection.looks import KnownSymbols, Look, user_symbols
from bitstation.detection.settling import Settler
from bitstation.detection.sliding import LraMmse
from bitstation.detection.step import detect_frames
from bitstation.estimation.composition import retuned
from bitstation.frames.record import Frame, Frames
from bitstation.waveform.constellation import CONSTELLATIONS, Constellation

# Decisions with more variance than this are too often wrong to be followed.
_FOLLOWED = 0.7
# A carrier is corrected at this evidence, in nats, and from this many standard errors of training.
_TURNS, _SIGNIFICANT = 4.0, 4.0
# A fresh channel is taken if it lowers the mean logarithm of the variance by this much.
_BETTER, _MUCH_BETTER = 0.04, 0.3
_LEAK = 0.8
# Fewer new symbols than this show nothing that is worth acting on.
_FEWEST = 64


class Alphabet(NamedTuple):
    """The training is `scale` (user,) times points of `constellation`, if that is not None."""

    constellation: Constellation | None
    scale: Array

    @classmethod
    def of(cls, training: Array, stated: Constellation) -> "Alphabet":
        """Recognise training (symbol, user) of about unit power, also if it is turned by 45°."""
        candidates = [CONSTELLATIONS[name] for name in ("bpsk", "qpsk", "16qam")]
        for constellation in candidates:
            for turn in (1, np.exp(0.25j * np.pi)):
                size = np.sqrt(np.mean(np.abs(training) ** 2, axis=0))
                scale = turn * (size if constellation.bits_per_axis == 1 else np.ones(len(size)))
                points = training / scale
                nearest = constellation.modulate(constellation.decide(points))
                if np.abs(points - nearest).max() < 0.15:
                    # Data may be richer than its training, and QPSK is only the default.
                    data = constellation if stated.name == "qpsk" else stated
                    return cls(data, scale.astype(np.complex64))
        return cls(None, np.ones(training.shape[1], np.complex64))


class Detected(NamedTuple):
    """A burst's unbiased `estimates` (symbol, user), their `variance` (user,), and its frame."""

    estimates: Array
    variance: Array
    frame: Frame


class Follower:
    """Detects burst after burst. `channel` is the one at the end of the last, counted as it was."""

    def __init__(self, stages: Settler, *, has_alphabet: bool) -> None:
        self._stages, self._has_alphabet = stages, has_alphabet
        # Looks are made with the frame's own Δ, on which a linear filter can be trained.
        self._plain = stages if stages.detector.is_linear else replace(stages, detector=LraMmse())
        self.channel: ChannelState

    def first(self, frame: Frame) -> Detected:
        """The burst that opens with the training."""
        stages, known = self._plain, _known_symbols(frame)
        frame = stages.select(stages.estimation.estimate(Frames([frame]))[0])
        variance = _detect(stages.detector.trained(frame), frame).variance
        assert variance is not None
        self._followed = (variance < _FOLLOWED) & self._has_alphabet
        carriers = frame.channel.frequencies
        frame = retuned(
            frame, -carriers * ~significant_carriers(carriers, variance, frame.preamble)
        )
        soft = _detect(stages.detector.trained(frame), frame)
        look = self._steady(frame, soft, known)
        # One bit of one antenna shows a turning phase as jumps, which a steady carrier bridges.
        self._is_steady = frame.antennas == 1 and frame.quantiser == ONE_BIT
        if (
            self._followed.all()
            and not self._is_steady
            and frame.duration > frame.preamble + _FEWEST
        ):
            tuned, doubt = stages.tune(frame, soft, known)
            if (improved := stages.improve(tuned, doubt, soft, known)) is not tuned:
                look = improved
        frame = self._held = look.tuned()
        self._is_trained = not frame.stretches
        self._linear, self._final = (
            detector.trained(frame) if self._is_trained else detector
            for detector in (stages.detector, self._stages.detector)
        )
        self._scale = np.ones(frame.users, np.complex64)
        found = self._finish(stages.look(frame, _detect(self._linear, frame), known), known)
        if not self._stages.detector.is_linear:
            self._scale = _clear_scale(found, frame)
        return found._replace(estimates=found.estimates * self._scale)

    def next(self, frame: Frame) -> Detected:
        """A later burst, which comes with `self.channel` as it then stands."""
        stages, known = self._plain, _known_symbols(frame)
        held = frame.replace(window=self._held.window, given_delta=self._held.delta)
        look = self._steady(held, _detect(self._linear, held), known)
        if self._followed.any() and frame.duration > frame.preamble + _FEWEST:
            fresh = stages.select(stages.estimation.estimate(Frames([frame]))[0])
            soft = _detect(stages.detector, fresh)
            other, doubt = stages.tune(fresh, soft, known)
            other = other if self._is_steady else stages.improve(other, doubt, soft, known)
            # A user who is too weak to follow loses its training's channel with the change.
            margin = _BETTER if self._followed.all() else _MUCH_BETTER
            if other.loss(self._followed) < look.loss(self._followed) - margin:
                look, self._held, self._is_trained = other, other.frame, False
                self._linear, self._final = stages.detector, self._stages.detector
        return self._finish(look, known)

    def _steady(self, frame: Frame, soft: SoftSymbols, known: KnownSymbols) -> Look:
        """The look with those carriers corrected that clearly need it."""
        symbols = user_symbols([frame], [soft], known)
        found = find_carriers(symbols, known.rows, frame.constellation, frame.duration)
        # Another user's leak on the same carrier can pull the phase by about its own size.
        leak = _LEAK * np.sqrt(
            symbols.variances(known.data).sum(axis=0) / max(frame.duration - frame.preamble, 1)
        )
        is_clear = (frame.channel.frequencies != 0) | (
            2 * np.pi * np.abs(found.turn) * frame.duration > leak
        )
        turn = found.turn * (self._followed & is_clear & (found.evidence > _TURNS))
        turn_back(symbols, turn, np.zeros(frame.users))
        return Look(frame, symbols, calibrate(symbols, known.rows, frame.constellation), turn)

    def _finish(self, look: Look, known: KnownSymbols) -> Detected:
        frame, keeps_scale = look.tuned(), self._is_trained or not self._has_alphabet
        if not self._stages.detector.is_linear:
            soft = _detect(self._final, frame if frame.estimated else frame.replace(known=None))
            if soft.channel and not frame.stretches:
                # What the detector has learnt is kept, but a carrier that is none stays none.
                carriers = soft.channel.frequencies * (frame.channel.frequencies != 0)
                middle = frame.body.start + frame.duration / 2
                frame = frame.replace(given_channel=soft.channel.retuned(carriers, middle))
            look, keeps_scale = self._stages.look(frame, soft, known), False
        estimates, variance = look.symbols.estimates(slice(frame.duration)), look.fit.variance
        if keeps_scale:
            # The training has set the scale, which needs no knowledge of the constellation.
            estimates = estimates * look.fit.gain.astype(np.float32)
            # A filter looks too good on its own training, so decisions measure it where they can.
            variance = np.where(self._followed, variance, look.fit.predicted)
        last = frame.stretches[-1] if frame.stretches else frame
        self.channel = last.channel.advanced(-last.origin)
        if frame.phases is not None:
            self.channel = self.channel.turned(frame.phases[frame.body.stop - 1])
        return Detected(estimates * self._scale, variance, frame)


def _clear_scale(found: Detected, frame: Frame) -> Array:
    """What makes estimates unbiased on the training, where they are clearly not."""
    assert frame.known is not None
    training, estimates = (
        frame.known[frame.body][: frame.preamble],
        found.estimates[: frame.preamble],
    )
    gains = np.sum(estimates * training.conj(), axis=0) / np.sum(np.abs(training) ** 2, axis=0)
    errors = np.mean(np.abs(estimates - gains * training) ** 2, axis=0) / frame.preamble
    # A channel that was fitted to this same noise makes the gain look too high.
    flattery = frame.antennas * errors
    is_clear = np.abs(gains - 1) > 2 * np.sqrt(errors) + flattery
    return np.asarray(1 / np.where(is_clear & (gains != 0), gains, 1), np.complex64)


def significant_carriers(carriers: Array, variance: Array, symbols: int) -> Array:
    """Whether carriers (user,) from so many known symbols of that variance clearly are not zero."""
    error = np.sqrt(6 * np.maximum(variance, 0.05) / symbols**3) / (2 * np.pi)
    return np.asarray(np.abs(carriers) > _SIGNIFICANT * error)


def _detect(detector: Detector, frame: Frame) -> SoftSymbols:
    return detect_frames(detector, Frames([frame]))[0]


def _known_symbols(frame: Frame) -> KnownSymbols:
    assert frame.known is not None
    return KnownSymbols(pilot_rows(frame.known[frame.body]), slice(frame.preamble, frame.duration))
