"""A look: a detector's estimates of a frame, cut to each user's own symbols and calibrated."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bitstation.arrays import Array
from bitstation.detection.base import SoftSymbols
from bitstation.detection.calibration import Fit, UserSymbols, calibrate
from bitstation.detection.carriers import Carriers, find_carriers, turn_back
from bitstation.estimation.composition import retuned
from bitstation.frames.record import Frame

# A user with more variance than this is not heard, and no effort would help it.
UNHEARD = 3.0
_EVERYONE = slice(None)


class KnownSymbols(NamedTuple):
    """What every arrival holds: its known symbols as `pilot_rows`, and where its `data` lies."""

    rows: Array
    data: slice


class Look(NamedTuple):
    """A frame's calibrated symbols, which had `turn` (user,) more carrier than its channel says."""

    frame: Frame
    symbols: UserSymbols
    fit: Fit
    turn: Array
    phase: Array | float = 0.0

    def tuned(self) -> Frame:
        """The frame with those carriers."""
        return retuned(self.frame, self.turn, self.phase) if self.turn.any() else self.frame

    def loss(self, users: Array | slice = _EVERYONE) -> float:
        """The mean logarithm of the variance, which is lower for the better of two looks."""
        variance, predicted, gain = self.fit
        # A blind fit to symbols that have faded away finds less noise than there is.
        variance = np.maximum(variance, 0.8 * predicted / gain**2 * (gain < 0.85))
        return float(np.mean(np.log(np.minimum(variance[users], UNHEARD))))


class Looks:
    """The looks at a batch of frames, whose users are calibrated as if they were all one frame's.

    `symbols` has a row for each user of each frame. `figures` (figure, frame, user) holds the
    fields of `Fit`, then the turns and the phases. A `Look` that is taken out is a view of those.
    """

    def __init__(
        self, frames: Sequence[Frame], softs: Sequence[SoftSymbols], pilots: KnownSymbols
    ) -> None:
        self.frames, self._softs, self._pilots = list(frames), softs, pilots
        self._users = frames[0].users
        self.symbols = user_symbols(frames, softs, pilots)
        self.figures = np.zeros((len(Fit._fields) + 2, len(frames), self._users))

    @property
    def variance(self) -> Array:
        """(frame, user), after the calibration."""
        return np.asarray(self.figures[0])

    @property
    def turns(self) -> Array:
        """(frame, user), as in `Look`."""
        return np.asarray(self.figures[-2])

    def __getitem__(self, index: int) -> Look:
        *fit, turn, phase = self.figures[:, index]
        return Look(self.frames[index], self._own(index, index + 1), Fit(*fit), turn, phase)

    def __setitem__(self, index: int, look: Look) -> None:
        self.frames[index], self._own(index, index + 1).rows[:] = look.frame, look.symbols.rows
        for figures, values in zip(self.figures, (*look.fit, look.turn, look.phase), strict=True):
            figures[index] = values

    def tune(self) -> Carriers:
        """Remove the likeliest steady carriers. What they show is (frame, user)."""
        frames, everyone = self.frames, np.ones(self._users)
        removed = [everyone if frame.stretches else frame.channel.frequencies for frame in frames]
        known = self._pilots.rows, frames[0].constellation, frames[0].duration
        found = find_carriers(self.symbols, *known, np.concatenate(removed))
        turn_back(self.symbols, found.turn, self.figures[-1].ravel())
        carriers = Carriers(*np.array(found).reshape(len(found), len(frames), -1))
        self.turns[:] = carriers.turn
        return carriers

    def calibrate(self) -> "Looks":
        """Measure and remove each user's gain, unless the detector has."""
        first, (known, data) = 0, self._pilots
        kinds = [(soft.calibrated, soft.variance is None) for soft in self._softs]
        for (is_calibrated, is_blind), alike in groupby(kinds):
            stop = first + len(list(alike))
            own, fit = self._own(first, stop), self.figures[: len(Fit._fields), first:stop]
            if is_calibrated:
                # Sorting is many times quicker than `np.median`.
                variances = np.sort(own.rows[:, 2, data])
                fit[:2], fit[2] = variances[:, variances.shape[1] // 2].reshape(fit.shape[1:]), 1
            else:
                found = calibrate(own, known, self.frames[0].constellation, blind=is_blind)
                fit[:] = np.array(found).reshape(fit.shape)
            first = stop
        return self

    def _own(self, first: int, stop: int) -> UserSymbols:
        rows = self.symbols.rows[first * self._users : stop * self._users]
        return UserSymbols(rows, self.symbols.data)


def user_symbols(
    frames: Sequence[Frame], softs: Sequence[SoftSymbols], pilots: KnownSymbols
) -> UserSymbols:
    """A detector's estimates, cut to each user's own frame. The frames follow each other."""
    users, duration = frames[0].users, frames[0].duration
    symbols = UserSymbols.blank(len(frames) * users, duration, pilots.data)
    together, unknown = np.zeros(users, np.int64), np.ones(users)
    for first, frame, soft in zip(range(0, len(symbols.rows), users), frames, softs, strict=True):
        starts = together if frame.is_aligned and frame.symbols == duration else _starts(frame)
        variance = unknown if soft.variance is None else soft.variance
        symbols.fill(soft.estimates, variance, starts, duration, first)
        if soft.variance is None:
            _start_from_pilots(symbols._replace(rows=symbols.rows[first : first + users]), pilots)
    return symbols


def _starts(frame: Frame) -> Array:
    starts = [-1] * frame.users
    for arrival in frame.wanted:
        starts[arrival.user] = arrival.start - frame.body.start
    return np.array(starts)


def _start_from_pilots(symbols: UserSymbols, pilots: KnownSymbols) -> None:
    """Take the variance, and any clear turn, of estimates at an unknown scale from the preamble."""
    count = pilots.data.start
    found = symbols.estimates(slice(count))
    known = (pilots.rows[:, 0, :count] + 1j * pilots.rows[:, 1, :count]).T
    gains = np.mean(found * known.conj(), axis=0) + 1e-30
    variance = np.clip(np.mean(np.abs(found / gains - known) ** 2, axis=0), 1e-3, 1e3)
    angles = np.angle(gains) * (np.angle(gains) ** 2 > 8 * variance / count)
    turn_back(symbols, np.zeros(len(gains)), angles.astype(float))
    symbols.rows[:, :2] /= np.abs(gains)[:, None, None]
    symbols.rows[:, 2] = variance[:, None]
