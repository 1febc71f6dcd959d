"""The blocks that find frames in packed samples."""

from typing import Any

import numpy as np

from bitstation.acquisition.cutting import BurstCutter, frame_burst
from bitstation.acquisition.finder import FrameFinder
from bitstation.acquisition.grouping import Cut, Grouper, Run, cut_group
from bitstation.acquisition.locator import warn_of_mirror
from bitstation.arrays import Array
from bitstation.channel.planes import to_planes
from bitstation.errors import warn
from bitstation.estimation.base import Estimator
from bitstation.estimation.step import Estimation
from bitstation.frames.burst import Burst
from bitstation.frames.record import Frames
from bitstation.frames.record_tag import aligned_tags, found_tag
from bitstation.frames.streams import FrameReader, found_frame, sample_stream
from bitstation.runtime.block import param
from bitstation.runtime.compiling import look_ahead
from bitstation.runtime.stream import Stream
from bitstation.runtime.whole_items import stacked, tag_each
from bitstation.waveform.layout import FrameLayout

_FEWEST_SURE_PILOTS = 24


class FrameSearch(BurstCutter):
    """Finds each user's frames in packed samples, wherever they start and on whatever carrier.

    Each output item is the packed samples round at most one frame of each user. Its tag `burst`
    has the symbol period at which the earliest `start`s. After a tag `gap` the search starts
    afresh, and `lost` sums the gaps so far. This is the receiver's only block with state.

    in: uint8 (time, packed), an ADC's output
    out: uint8 (burst, time, packed), with the tags `burst` and `record`

    >>> link = LinkSettings(antennas=8, users=2)
    >>> air = RandomPayload(link.layout, 2), Transmitter(link), Emulator(link, snr=10)
    >>> bursts = VectorSink()
    >>> graph = Flowgraph().connect(*air, FrameSearch(link.layout), bursts).run("inline")
    >>> len(bursts.data)
    2
    """

    layout: FrameLayout = param(doc="The frame's layout")

    def configure(self, stream: Stream) -> Stream:
        self._burst = burst = frame_burst(self.layout.symbols, self._geometry(stream))
        self._limit_batches(burst)
        if self.layout.pilots < _FEWEST_SURE_PILOTS:
            warn(
                f"with under {_FEWEST_SURE_PILOTS} pilots, frames are often missed; raise `pilots`"
            )
        self._oversampling = burst.window.oversampling
        self._origin = int(stream.attrs.get("origin", 0))
        self._try_mirror = stream.attrs.get("mirrored") == "auto"
        described = sample_stream(burst, self._antennas, self._quantiser, self.layout)
        self._reader = FrameReader(described)
        # Loading the kernels here shares them with every process that is forked later.
        with look_ahead():
            self._new_finder().warm_up(np.asarray(self._reader.example().samples))
        return described

    def _new_finder(self) -> FrameFinder:
        geometry = self.layout, self._antennas, self._oversampling, self._quantiser
        return FrameFinder(*geometry, try_mirror=self._try_mirror)

    def start(self) -> None:
        self._finder, self._lost = self._new_finder(), 0
        self._restart(self._origin)

    def _restart(self, sample: int) -> None:
        self._finder.restart(sample)
        self._grouper = Grouper(self._finder, self._burst.margin)

    def work(self, samples: Array) -> Array | None:
        items: list[Array] = []
        done = 0
        for gap in self.tags("gap"):
            self._finder.samples.append(samples[done : gap.offset - self.offset])
            self._collect(items, ended=True)
            self._lost += gap.value if isinstance(gap.value, int) else 0
            self._restart(self._origin + gap.offset)
            done = gap.offset - self.offset
        self._finder.samples.append(samples[done:])
        self._collect(items, ended=False)
        return stacked(self, items)

    def flush(self) -> Array | None:
        items: list[Array] = []
        self._collect(items, ended=True)
        if self._finder.locator.mirrored:
            warn_of_mirror()
        return stacked(self, items)

    def status(self) -> dict[str, Any]:
        return {"mirrored": True} if self._finder.locator.mirrored else {}

    def _collect(self, items: list[Array], *, ended: bool) -> None:
        finder, lost, symbols = self._finder, self._lost, self.layout.symbols
        for group in self._grouper.groups(ended=ended):
            offset = self.produced + len(items)
            if isinstance(group, Run):
                starts = group.starts
                firsts = [start - self._burst.margin for start in starts]
                items += finder.locator.read_each(finder.samples, firsts, self._burst.periods)
                tag_each(self, offset, "record", aligned_tags(self._burst, group.offsets))
            else:
                starts = [group.body.start]
                items.append(self._item(offset, cut_group(finder, group, self._burst.margin)))
            bursts = [{"lost": lost, "start": start, "symbols": symbols} for start in starts]
            tag_each(self, offset, "burst", bursts)

    def _item(self, offset: int, cut: Cut) -> Array:
        item = cut.samples[slice(*self._burst.samples(cut.body.start * self._oversampling))]
        longer = cut.samples if len(cut.samples) > len(item) else None
        tag_each(self, offset, "record", [found_tag(cut.arrivals, cut.body, cut.heard, longer)])
        return item


class Acquisition(FrameSearch):
    """A `FrameSearch` and a `ChannelEstimator` in one, for users whose frames start together.

    Each output item is a frame's bit planes. It has the tags `channel` and `burst`, whose `start`
    is the symbol period of the first pilot. The later blocks then see only windows, so they cannot
    track a fading channel or learn it from decoded data.

    in: uint8 (time, packed), an ADC's output
    out: uint64 (burst, word, phase, row), the bit planes

    >>> link = LinkSettings(antennas=8, users=2)
    >>> air = RandomPayload(link.layout, 2), Transmitter(link), Emulator(link, snr=10)
    >>> bursts = VectorSink()
    >>> graph = Flowgraph().connect(*air, Acquisition(link.layout), bursts).run("inline")
    >>> [tag.value["gains"].shape for tag in bursts.tags_seen if tag.key == "channel"]
    [(8, 2), (8, 2)]
    """

    estimator: str | Estimator = param("pilots", doc="The estimator", kw_only=True)

    def configure(self, stream: Stream) -> Stream:
        super().configure(stream)
        window = self._burst.window
        self._estimation = Estimation(Estimator.of(self.estimator), window, fit_window=False)
        with look_ahead():
            self._estimation.estimate(Frames([self._reader.example()]))
        self._narrow = Burst(self.layout.symbols, window)
        described = self._plane_stream(self._narrow, self.layout.users)
        return described.replace(attrs={**described.attrs, "estimated": True})

    def _restart(self, sample: int) -> None:
        self._finder.restart(sample)
        self._grouper = Grouper(self._finder, self._burst.margin, alone=True)

    def _item(self, offset: int, cut: Cut) -> Array:
        found = found_frame(self._reader.blank, self.layout, *cut)
        (frame,), m = self._estimation.estimate(Frames([found])), self._oversampling
        channel = frame.channel.advanced(cut.body.start - self._narrow.margin)
        self.add_tag(offset, "channel", channel.to_tag())
        return to_planes(cut.samples[slice(*self._narrow.samples(cut.body.start * m))], m)
