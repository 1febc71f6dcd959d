"""The sink that turns received frames into users' files and a report."""

import math
import os
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from bitstation.arrays import Array
from bitstation.errors import warn
from bitstation.io.outputs import check_outputs
from bitstation.link.assembly import Assembly, Loss
from bitstation.link.settings import LinkSettings
from bitstation.runtime.block import Sink, param
from bitstation.runtime.stream import Stream

REPORT = "frames.csv"
REPORT_VERSION = 2
_HEADING = "version,frame,start,user,sequence,crc,delay,offset,sinr_db,delay_spread,doppler\n"
_MEASURES = itemgetter("delay", "offset", "sinr", "spread", "doppler")
_TAGS = ("packets", "burst", "quality")
_KEPT_FRAMES = 16
# A user who sent nothing is seldom measured above this SINR, of −10 dB.
_FAINTEST = 0.1
_LEAST_SINR = 1e-6


@dataclass(frozen=True)
class Reception:
    """What was received.

    `users` holds each one's `bytes`, `good_frames`, mean `delay`, `offset`, `sinr_db`,
    `delay_spread` and `doppler`, its `failed_frames` and their `failed_sinr_db`, and whether it
    was `silent`. If they were tagged, `symbols` (symbol, user) are from the last frames, and
    `profiles` has each user's paths in those as (delay from their mean or share of power, path).
    """

    frames: int
    lost: list[Loss]
    users: list[dict[str, Any]]
    symbols: Array
    profiles: list[Array] = field(default_factory=list, kw_only=True)


def delivery_files(folder: str | Path, users: int) -> list[Path]:
    """Each user's file, then the report."""
    return [*(Path(folder) / f"user{user}.bin" for user in range(users)), Path(folder) / REPORT]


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


class PayloadSink(Sink):
    """Writes each user's bytes to `userN.bin`, and a row a frame and user to `frames.csv`.

    A frame that fails its CRC leaves zeros, and is listed in the `Reception` that is the result.

    in: uint8 (frame, user, byte), from a `Receiver`

    >>> link = LinkSettings(antennas=8, users=2)
    >>> air = RandomPayload(link.layout, 2), Transmitter(link), Emulator(link, snr=10)
    >>> files = PayloadSink("received", link)
    >>> graph = Flowgraph().connect(*air, Receiver(link), files).run("inline")
    >>> files.result.frames, files.result.lost, files.result.users[0]["bytes"]
    (2, [], 226)
    """

    folder: str | Path | None = param(doc="Where the files go; None only keeps count")
    settings: LinkSettings = param(doc="The link's settings")
    sps: float | None = param(None, doc="The capture's samples a symbol, for advice", kw_only=True)
    overwrite: bool = param(False, doc="Replace existing files", kw_only=True)

    def configure(self, stream: Stream) -> None:
        stream.require(
            dtype="uint8", axes=("frame", "user", "byte"), shape=(self.settings.users, None)
        )
        self._capacity = stream.shape[1]
        if self.folder is not None:
            check_outputs(
                delivery_files(self.folder, self.settings.users), overwrite=self.overwrite
            )
        self._assemblies: list[Assembly] = []

    def start(self) -> None:
        users = self.settings.users
        self._frames, self._good = 0, [0] * users
        self._failed_sinrs = [0.0] * users
        self._other_start: int | None = None
        self._strays = 0
        # Each user's delay, offset, SINR, spread and Doppler, over the frames that it was heard in.
        self._sums, self._present = np.zeros((users, 5)), [0] * users
        self._profiles: deque[list[Any]] = deque(maxlen=_KEPT_FRAMES)
        self._symbols = deque([np.empty((0, users), np.complex64)], _KEPT_FRAMES)
        *paths, report = [Path(os.devnull)] * (users + 1)
        if self.folder is not None:
            Path(self.folder).mkdir(parents=True, exist_ok=True)
            *paths, report = delivery_files(self.folder, users)
        self._report = report.open("w", newline="", encoding="utf-8")
        self._report.write(_HEADING)
        self._assemblies = [Assembly(user, path, self._capacity) for user, path in enumerate(paths)]

    def work(self, frames: Array) -> None:
        self._symbols += [tag.value for tag in self.tags("symbols")]
        self._profiles += [tag.value for tag in self.tags("profile")]
        headers, bursts, qualities = ([tag.value for tag in self.tags(key)] for key in _TAGS)
        starts = [burst["start"] for burst in bursts]
        self._assemble(frames, headers, starts)
        self._report.write(self._rows(headers, starts, qualities))
        self._report.flush()
        self._frames += len(frames)

    def _rows(self, headers: list[Any], starts: list[int], qualities: list[Any]) -> str:
        """The report's rows for the users who were heard, which are also added to the totals."""
        users = self.settings.users
        # A detector of the user's own may tag only the first three measures.
        still = {"spread": [0.0] * users, "doppler": [0.0] * users}
        lists = chain.from_iterable([_MEASURES(still | quality) for quality in qualities])
        measures = np.fromiter(chain.from_iterable(lists), float).reshape(len(starts), -1, users)
        flat, heard = [*chain.from_iterable(headers)], map(heard_users, headers, qualities)
        places = np.fromiter(chain.from_iterable(heard), bool).nonzero()[0]
        frames, owners = np.divmod(places, users)
        measures = measures[frames, :, owners]
        np.add.at(self._sums, owners, measures)
        delays, offsets, sinrs, spreads, dopplers = measures.T.tolist()
        fates = []
        for place, sinr in zip(places.tolist(), sinrs, strict=True):
            header, user = flat[place], place % users
            self._present[user] += 1
            if header:
                self._good[user] += 1
                fates.append(f"{user},{header[1]},pass")
            else:
                self._failed_sinrs[user] += sinr
                fates.append(f"{user},,fail")
        openings = [f"{REPORT_VERSION},{n},{start}" for n, start in enumerate(starts, self._frames)]
        columns = map(openings.__getitem__, frames.tolist()), fates, delays, offsets
        decibels = (10 * np.log10(np.maximum(measures[:, 2], _LEAST_SINR))).tolist()
        rows = zip(*columns, decibels, map(_last_columns, spreads, dopplers), strict=True)
        return "".join(map("%s,%s,%.3f,%.3e,%.2f,%s\n".__mod__, rows))

    def _assemble(self, frames: Array, headers: list[Any], starts: list[int]) -> None:
        strays = []
        for assembly, own in zip(self._assemblies, zip(*headers, strict=True), strict=True):
            strays += assembly.add(own, frames[:, assembly.user].tobytes())
            assembly.write()
        if strays and self._other_start is None:
            self._other_start = starts[min(strays)]
        self._strays += len(strays)

    def flush(self) -> None:
        if self._other_start is not None:
            advice = (
                f"; `skip={int((self._other_start - 4) * self.sps)}` reads from there"
                if self.sps
                else ""
            )
            warn(
                f"{self._strays} frames from symbol {self._other_start:,} on belong to other "
                f"files, and were not written{advice}"
            )
        for assembly in self._assemblies:
            if self._is_silent(assembly):
                warn(f"user {assembly.user} was not heard, so its file is empty")

    def stop(self) -> None:
        for assembly in self._assemblies:
            assembly.close()
        if self._assemblies:
            self._report.close()

    def _is_silent(self, assembly: Assembly) -> bool:
        # Estimating a channel from noise alone gives about a quarter of this SINR.
        by_chance = 4 * math.sqrt(self.settings.antennas) / self.settings.layout.preamble
        others_heard = any(self._good)
        # A few frames pass for present by chance, so the mean is over all that were found.
        is_faint = self._sums[assembly.user, 2] <= by_chance * self._frames
        is_absent = self._frames > 0 and not self._present[assembly.user]
        return is_absent or (assembly.is_empty and others_heard and bool(is_faint))

    def status(self) -> dict[str, int]:
        return {
            "frames": self._frames,
            "crc_failures": sum(self._present) - sum(self._good),
        }

    def report(self) -> Reception:
        counts = np.array([count or math.nan for count in self._present])
        delays, offsets, sinrs, spreads, dopplers = (self._sums.T / counts).tolist()
        heard = [a for a in self._assemblies if self._frames and not self._is_silent(a)]
        users = [
            {
                "bytes": assembly.length,
                "good_frames": self._good[user],
                "delay": delays[user],
                "offset": offsets[user],
                "sinr_db": _decibels(sinrs[user]),
                "delay_spread": spreads[user],
                "doppler": dopplers[user],
                "failed_frames": (failed := self._present[user] - self._good[user]),
                "failed_sinr_db": _decibels(self._failed_sinrs[user] / failed) if failed else None,
                "silent": assembly not in heard,
            }
            for user, assembly in enumerate(self._assemblies)
        ]
        lost = [loss for assembly in heard for loss in assembly.losses()]
        profiles = [
            np.hstack([np.zeros((2, 0)), *(paths for paths in frames if paths is not None)])
            for frames in zip(*self._profiles, strict=True)
        ]
        symbols = np.concatenate(self._symbols)
        return Reception(self._frames, lost, users, symbols, profiles=profiles)


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, _LEAST_SINR))


@lru_cache(maxsize=8)
def _last_columns(spread: float, doppler: float) -> str:
    """They are mostly zero, and formatting floats is much of a sink's time."""
    return f"{spread:.3f},{doppler:.1e}"
