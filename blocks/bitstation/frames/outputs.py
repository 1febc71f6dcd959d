"""Linear filters on a batch of frames, whichever form their samples have."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bitstation.arrays import Array, unit_phasors
from bitstation.errors import InputError
from bitstation.frames.filtering import apply_filter
from bitstation.frames.record import Frame
from bitstation.frames.streaming import (
    as_rows,
    emit_symbols,
    filter_beams,
    filter_samples,
    form_beams,
)


class Filters(NamedTuple):
    """Each frame's complex64 `weights` (kept sample or row, user).

    With `spatial` (frame, antenna, beam), they are instead (kept instant, beam, user), and follow
    the beams that those form.
    """

    weights: Sequence[Array]
    spatial: Array | None = None

    def whole(self, frame: int) -> Array:
        """One frame's weights for what its Δ gives."""
        weights = self.weights[frame]
        if self.spatial is None:
            return weights
        by_instant = np.asarray(self.spatial[frame] @ weights)
        return by_instant.swapaxes(0, 1).reshape(-1, weights.shape[2])


def filter_frames(
    frames: Sequence[Frame], filters: Filters, lags: Array, symbols: Sequence[range] = ()
) -> list[Array]:
    """Equation (36): for each frame, `frame.align(frame.windows() @ weights)`, but faster.

    The frames have one window and quantiser. `lags` is (frame, user). Any `symbols` are the rows
    to give in place of the bodies.
    """
    symbols = symbols or [range(frame.body.start, frame.body.stop) for frame in frames]
    windows = [
        emitting_windows(wanted, own, frame.window_count)
        for frame, wanted, own in zip(frames, symbols, lags.tolist(), strict=True)
    ]
    frequencies = np.array([frame.channel.frequencies for frame in frames], float)
    results = emit_symbols(_rows(frames, filters, windows), windows, lags, symbols, frequencies)
    for index, frame in enumerate(frames):
        if frame.phases is not None:
            results[index] *= unit_phasors(
                -frame.phases[symbols[index].start : symbols[index].stop]
            )
    return results


def emitting_windows(symbols: range, lags: list[int], count: int) -> range:
    """Those of `count` windows that emit any user's `symbols`."""
    start = min(max(symbols.start - max(lags), 0), count)
    return range(start, max(start, min(symbols.stop - min(lags), count)))


def packed_samples(frame: Frame) -> Array:
    """A frame's samples, checked, since kernels read them with no bounds."""
    samples, quantiser = frame.samples, frame.quantiser
    assert samples is not None
    assert quantiser
    width = quantiser.width(frame.channel.antennas)
    if samples.shape[1:] != (width,) or samples.dtype != np.uint8:
        raise InputError(
            f"the frame's `samples` are {samples.dtype} of shape {samples.shape}; give uint8 "
            f"(time, {width}), as its quantiser packs the channel's antennas"
        )
    return samples


def _rows(frames: Sequence[Frame], filters: Filters, windows: Sequence[range]) -> Iterable[Array]:
    window, quantiser = frames[0].window, frames[0].quantiser
    samples = [packed_samples(frame) for frame in frames if quantiser and frame.samples is not None]
    if quantiser is None or len(samples) < len(frames):
        return [_of_windows(f, filters.whole(i), windows[i]) for i, f in enumerate(frames)]
    patterns, m = np.array([frame.delta.pattern for frame in frames]), window.oversampling
    if filters.spatial is not None:
        periods = [range(wanted.start, wanted.stop + window.length - 1) for wanted in windows]
        beams = form_beams(samples, quantiser, m, filters.spatial, periods)
        sizes = np.abs(filters.spatial.view(np.float32)).reshape(*filters.spatial.shape, 2)
        peaks = np.einsum("fabp->fb", sizes).max(axis=1) * float(quantiser.levels[-1])
        return filter_beams(beams, peaks.tolist(), patterns[:, 0], filters.weights, windows)
    weights = [_through(*pair) for pair in zip(frames, filters.weights, strict=True)]
    return filter_samples(samples, quantiser, m, patterns, weights, windows)


def _of_windows(frame: Frame, weights: Array, windows: range) -> Array:
    chosen = slice(windows.start, windows.stop)
    if frame.quantiser is None or frame.delta.mixing is not None:
        return as_rows(frame.windows()[chosen] @ weights)
    return as_rows(apply_filter(frame.packed_windows()[chosen], weights, quantiser=frame.quantiser))


def _through(frame: Frame, weights: Array) -> Array:
    """Both are linear, so a mixing Δ and the filter behind it are one filter of the samples."""
    mixing = frame.delta.mixing
    return weights if mixing is None else np.asarray(mixing @ weights, np.complex64)
