"""The rows of `frames.csv`, one for each frame and user, and each user's totals over them."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np

from bitstation.arrays import Array
from bitstation.waveform.packets import Header

REPORT = "frames.csv"
REPORT_VERSION = 2
HEADING = "version,frame,start,user,sequence,crc,delay,offset,sinr_db,delay_spread,doppler\n"
_MEASURES = ("delay", "offset", "sinr", "spread", "doppler")
_SINR = _MEASURES.index("sinr")
# A user who sent nothing is seldom measured above this SINR, of −10 dB.
_FAINTEST = 0.1


def heard_users(headers: Sequence[object], quality: Mapping[str, Any]) -> list[bool]:
    """Which users sent a frame in an item, from its tags `packets` and `quality`.

    Users that start together are all detected, in case one is too weak for the frame search. One
    that then shows no signal, beside one that does, was away and has not failed.
    """
    present = list(quality.get("present", [True] * len(headers)))
    if all(headers) or "sinr" not in quality:
        return present
    heard = [
        is_present and (bool(header) or sinr > _FAINTEST)
        for is_present, header, sinr in zip(present, headers, quality["sinr"], strict=True)
    ]
    return heard if any(heard) else present


class FrameReport:
    """`frames` counts the items so far. `good` and `failed` count each user's, by their CRC."""

    def __init__(self, users: int) -> None:
        self.frames, self.good, self.failed = 0, [0] * users, [0] * users
        self._sums, self._failed_sinrs = np.zeros((users, len(_MEASURES))), [0.0] * users

    def add(
        self,
        starts: Sequence[int],
        headers: Sequence[Sequence[Header | None]],
        qualities: Sequence[dict[str, Any]],
    ) -> str:
        """Count some items, given their tags, and return their rows."""
        users, flat = len(self.good), list(chain.from_iterable(headers))
        heard = np.fromiter(chain.from_iterable(map(heard_users, headers, qualities)), bool)
        frames, owners = heard.reshape(-1, users).nonzero()
        measures = _measures(qualities, users)[frames, :, owners]
        np.add.at(self._sums, owners, measures)
        delays, offsets, sinrs, spreads, dopplers = measures.T.tolist()
        openings = [f"{REPORT_VERSION},{n},{start}" for n, start in enumerate(starts, self.frames)]
        self.frames += len(starts)
        fates = []
        for frame, user, sinr in zip(frames.tolist(), owners.tolist(), sinrs, strict=True):
            if header := flat[frame * users + user]:
                self.good[user] += 1
                fates.append(f"{openings[frame]},{user},{header[1]},pass")
            else:
                self.failed[user] += 1
                self._failed_sinrs[user] += sinr
                fates.append(f"{openings[frame]},{user},,fail")
        decibels, ends = _decibels(measures[:, _SINR]), map(_last_columns, spreads, dopplers)
        rows = zip(fates, delays, offsets, decibels, ends, strict=True)
        return "".join(map("%s,%.3f,%.3e,%.2f,%s\n".__mod__, rows))

    def summed_sinr(self, user: int) -> float:
        return float(self._sums[user, _SINR])

    def summary(self, user: int) -> dict[str, Any]:
        """One user's counts, and its means over the frames that it was heard in."""
        good, failed = self.good[user], self.failed[user]
        delay, offset, sinr, spread, doppler = (
            self._sums[user] / (good + failed or np.nan)
        ).tolist()
        return {
            "good_frames": good,
            "delay": delay,
            "offset": offset,
            "sinr_db": _decibels(sinr),
            "delay_spread": spread,
            "doppler": doppler,
            "failed_frames": failed,
            "failed_sinr_db": _decibels(self._failed_sinrs[user] / failed) if failed else None,
        }


def _measures(qualities: Sequence[dict[str, Any]], users: int) -> Array:
    """(frame, measure, user). A detector of the user's own may tag only the first three."""
    still = {"spread": [0.0] * users, "doppler": [0.0] * users}
    lists = chain.from_iterable(map(itemgetter(*_MEASURES), map(still.__or__, qualities)))
    return np.fromiter(chain.from_iterable(lists), float).reshape(-1, len(_MEASURES), users)


def _decibels(ratios: Array | float) -> Any:
    return (10 * np.log10(np.maximum(ratios, 1e-6))).tolist()


@lru_cache(maxsize=8)
def _last_columns(spread: float, doppler: float) -> str:
    """They are mostly zero, and formatting floats is much of a sink's time."""
    return f"{spread + 0.0:.3f},{doppler + 0.0:.1e}"
