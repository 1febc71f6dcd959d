"""One frame over one draw of the channel, through the functions that the streaming blocks wrap."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from bitstation.acquisition.cutting import frame_burst
from bitstation.acquisition.finder import FrameFinder
from bitstation.acquisition.grouping import cut_group, group_of
from bitstation.acquisition.locator import Found
from bitstation.arrays import Array
from bitstation.channel.impairments import Impairments
from bitstation.channel.state import ChannelState
from bitstation.detection.exchange import Detection
from bitstation.errors import InputError
from bitstation.estimation.step import fitted, under_channel
from bitstation.fec.decoders import decode
from bitstation.frames.record import Frame, Frames
from bitstation.frames.streams import blank_frame, found_frame, with_layout
from bitstation.link.draws import Draw, emulate_draw
from bitstation.link.pipeline import Pipeline
from bitstation.link.settings import CSI, LinkSettings

_finder = lru_cache(maxsize=8)(FrameFinder)
_pipeline = lru_cache(maxsize=8)(Pipeline)


class Trial(NamedTuple):
    """One frame's errors: in data symbols before decoding, and in message bits after it.

    `mse` is a symbol's, of the estimates scaled for least error, and `sinr` (user,) is measured.
    """

    symbols: int
    symbol_errors: int
    bits: int
    bit_errors: int
    codewords: int
    codeword_errors: int
    mse: float
    sinr: Array


def run_trial(
    settings: LinkSettings,
    snr_db: float,
    seed: int,
    draw: int,
    *,
    csi: str = "known",
    coded: bool = True,
    quantised: bool = True,
    impairments: Impairments | None = None,
) -> Trial:
    """Send one frame of random bits and count the errors. Receivers of one link share every draw.

    With `csi="pilots"` the frame is sought near its true place, and detected however weak it is.
    Without `coded` nothing is decoded, and no bits or codewords are counted.

    >>> trial = run_trial(LinkSettings(antennas=8, users=2), snr_db=10, seed=0, draw=0)
    >>> trial.codeword_errors, trial.codewords
    (0, 8)
    """
    (trial,) = run_trials(
        settings,
        snr_db,
        seed,
        [draw],
        csi=csi,
        coded=coded,
        quantised=quantised,
        impairments=impairments,
    )
    return trial


def run_trials(
    settings: LinkSettings,
    snr_db: float,
    seed: int,
    draws: Sequence[int],
    *,
    csi: str,
    coded: bool,
    quantised: bool,
    impairments: Impairments | None,
) -> list[Trial]:
    """`run_trial` for some draws, which pass the receiver as one batch."""
    check_trial(settings, csi, quantised)
    emulate = partial(
        emulate_draw, settings, snr_db, seed, csi=csi, quantised=quantised, impairments=impairments
    )
    if not coded:
        settings = settings.replace(passes=1) if settings.passes > 1 else settings
    # Samples that pass no ADC are 32 times as large.
    size = max(len(draws), 1) if quantised else 1
    trials: list[Trial] = []
    for first in range(0, len(draws), size):
        batch = list(map(emulate, draws[first : first + size]))
        detections = detect_draws(batch, settings, csi=csi, quantised=quantised)
        trials += map(partial(_score, settings, coded), batch, detections)
    return trials


def _score(settings: LinkSettings, coded: bool, drawn: Draw, detection: Detection) -> Trial:
    layout, code, heard = settings.layout, settings.ldpc, drawn.heard
    messages, codewords, frame = drawn.messages, drawn.codewords, drawn.symbols
    sent, estimates = frame[layout.data, heard], detection.symbols[:, heard]
    misread = (
        layout.constellation.decide(estimates) != layout.interleave(codewords)[:, heard]
    ).any(axis=-1)
    wrong = np.zeros((0, 0), bool)
    if coded:
        decoded = decode(
            code, detection.llrs, algorithm=settings.decoder, iterations=settings.iterations
        )
        wrong = (decoded.bits != messages)[heard].reshape(-1, code.k)
    gain = np.sum(estimates * sent.conj(), axis=0) / np.sum(np.abs(sent) ** 2, axis=0)
    noise = np.mean(np.abs(estimates - gain * sent) ** 2, axis=0)
    return Trial(
        symbols=misread.size,
        symbol_errors=int(misread.sum()),
        bits=wrong.size,
        bit_errors=int(wrong.sum()),
        codewords=len(wrong),
        codeword_errors=int(wrong.any(axis=1).sum()),
        mse=float(np.mean(np.abs(estimates / (1 + detection.variance[heard]) - sent) ** 2)),
        sinr=np.abs(gain) ** 2 / np.maximum(noise, 1e-30),
    )


def detect_draws(
    draws: Sequence[Draw], settings: LinkSettings, *, csi: str, quantised: bool = True
) -> Sequence[Detection]:
    """What the receiver's pipeline makes of some draws' samples."""
    seen = (_observe(d, settings, d.channel if csi == "known" else None, quantised) for d in draws)
    return _pipeline(settings).detect(Frames(seen))


def check_trial(settings: LinkSettings, csi: str, quantised: bool) -> None:
    """Refuse a combination that `run_trial` cannot run."""
    if csi not in CSI:
        raise InputError(f"unknown `csi` {csi!r}; use {' or '.join(CSI)}")
    simple = settings.detector == "lra-mmse" and settings.selector != "gevd"
    if not quantised and not (simple and csi == "known"):
        raise InputError(
            "the unquantised receiver is linear MMSE on selected samples with a known channel; "
            "use `csi='known'`, `detector='lra-mmse'` and a selector other than gevd"
        )


def _observe(
    drawn: Draw, settings: LinkSettings, known: ChannelState | None, quantised: bool
) -> Frame:
    """The draw as the search would cut it, had it been told where to look."""
    layout, m = settings.layout, settings.oversampling
    finder = _finder(layout, settings.antennas, m, settings.quantiser)
    finder.restart(0)
    finder.samples.append(drawn.samples)
    burst = frame_burst(layout.symbols, settings.geometry)
    quantiser = settings.quantiser if quantised else None
    blank = blank_frame(burst, settings.antennas, settings.users, quantiser, layout.constellation)
    blank = with_layout(blank, layout)
    sent = [Found(user, start, 0) for user, start in enumerate(drawn.starts.tolist())]
    wanted, others = (sent, []) if known else finder.near(sent, neighbours=drawn.apart)
    group = group_of(wanted, others, layout.users, layout.symbols)
    frame = found_frame(blank, layout, *cut_group(finder, group, burst.margin))
    if not known:
        return frame
    frame = under_channel(frame, known.advanced(-burst.margin))
    return fitted(frame, frame.window, settings.fit_window)
