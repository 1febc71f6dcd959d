"""Finding a carrier offset with the decoder's help, for receivers of very few antennas.

A 1-bit ADC snaps a strong lone signal to the four points of QPSK, so a turning carrier shows as
sudden quarter turns that no blind estimator can see. Many antennas smooth that out; with few,
only the code can tell a right guess from a wrong one.
"""

from typing import NamedTuple

import numpy as np

from bitstation.arrays import Array, unit_phasors
from bitstation.detection.llrs import codeword_llrs
from bitstation.detection.looks import Look
from bitstation.fec.code import LdpcCode
from bitstation.fec.decoders import decode
from bitstation.waveform.layout import FrameLayout

MOST_ANTENNAS = 4
# The work grows with the square of a frame's length.
_MOST_SYMBOLS = 5000
# One quarter turn in the preamble puts the pilots' estimate this far out, in cycles a symbol.
_LARGEST_ERROR = 0.0035
# Guesses are this many radians apart at the end of the frame, and at its start.
_STEP = 0.4
_PHASES = _STEP * np.array([-1.0, 0.0, 1.0])
# The error of a phase that is rounded to a quarter turn, with some to spare.
_VARIANCE = 0.35


class Decodable(NamedTuple):
    """Each user's `turns` beyond the channel's carrier, and `phases` at the preamble's middle."""

    turns: Array
    phases: Array
    changed: bool
    all_decode: bool


def search_carriers(look: Look, layout: FrameLayout, code: LdpcCode) -> Decodable:
    """The carriers that decode. A user that decodes as it is, or with no guess, keeps its own."""
    turns, phases = look.turn.copy(), np.zeros(layout.users)
    if layout.symbols > _MOST_SYMBOLS:
        return Decodable(turns, phases, False, False)
    decodes = decode(code, codeword_llrs(look.symbols, layout)).converged.all(axis=1)
    failing = np.flatnonzero(~decodes & (look.fit.predicted < 1)).tolist()
    mended = 0
    for user in failing:
        if guess := _search(look, user, layout, code):
            (turns[user], phases[user]), mended = guess, mended + 1
    return Decodable(turns, phases, mended > 0, mended == len(failing))


def _search(
    look: Look, user: int, layout: FrameLayout, code: LdpcCode
) -> tuple[float, float] | None:
    step = _STEP / (2 * np.pi * layout.symbols)
    guesses = np.arange(-_LARGEST_ERROR, _LARGEST_ERROR, step)
    time = np.arange(layout.symbols) - (layout.preamble - 1) / 2
    angles = -2 * np.pi * np.outer(guesses - look.turn[user], time)
    estimates = look.symbols.estimates(slice(layout.symbols))[:, user]
    turned = estimates * unit_phasors(angles)
    pilots = layout.known_symbols[: layout.preamble, user]
    phases = np.angle(turned[:, : layout.preamble] @ pilots.conj())[:, None] + _PHASES
    symbols = turned[:, None, layout.data] * np.exp(-1j * phases).astype(np.complex64)[..., None]
    symbols /= np.sqrt(np.mean(np.abs(symbols[0, 0]) ** 2)) + 1e-30
    llrs = layout.constellation.llrs(symbols, _VARIANCE).reshape(phases.size, -1)
    # Interleaving spreads the first codeword over the whole frame, so it is test enough.
    llrs = llrs[:, layout.bit_order(user)[: layout.code_length]]
    result = decode(code, llrs)
    if not result.converged.any():
        return None
    # A wrong guess can decode by chance, but its neighbours will not agree with it.
    words, votes = np.unique(result.bits[result.converged], axis=0, return_counts=True)
    signs = 1.0 - 2.0 * code.encode(words[votes.argmax()])
    guess, phase = np.unravel_index(np.argmax(llrs @ signs), phases.shape)
    return guesses[guess], phases[guess, phase]
