"""Arrays in memory as the ends of a graph."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bitstation.arrays import Array
from bitstation.errors import InputError
from bitstation.runtime.block import Sink, Source, param
from bitstation.runtime.stream import Stream, Tag, can_become, plain_value

CHUNK_BYTES = 512 << 10


def items_per_chunk(stream: Stream) -> int:
    """How many items make a chunk that is large enough to travel cheaply."""
    return max(CHUNK_BYTES // max(stream.item_bytes, 1), 1)


class VectorSource(Source):
    """Streams an array along its first axis, once or for ever.

    out: the array's type and shape, or `stream`

    >>> ring, sink = VectorSource(np.arange(2), repeat=True), VectorSink()
    >>> graph = Flowgraph().connect(ring, Head(5), sink).run("inline")
    >>> sink.data.tolist()
    [0, 1, 0, 1, 0]
    """

    data: Any = param(doc="The array")
    stream: Stream | None = param(None, doc="Its description; by default, taken from the array")
    tags: Sequence[Tag] = param((), doc="Tags, at offsets into the array", kw_only=True)  # type: ignore[assignment]
    chunk: int | None = param(None, doc="Items in a chunk", minimum=1, kw_only=True)
    repeat: bool = param(False, doc="Start again at the end, tags included", kw_only=True)

    def configure(self) -> Stream:
        data = np.asarray(self.data)
        if data.ndim == 0:
            raise InputError(f"{self.name} was given a single value; give it an array")
        stream = self.stream or Stream.of(data)
        if data.shape[1:] != stream.shape or not can_become(data.dtype, stream.dtype):
            raise InputError(
                f"{self.name} holds {data.dtype} of shape {data.shape}, not {stream}; "
                "correct the array or its stream"
            )
        self._items = data.view()
        self._items.flags.writeable = False
        self._chunk = self.chunk or items_per_chunk(stream)
        self.endless = self.repeat
        return stream

    def generate(self) -> Iterator[Array]:
        items, tags = self._items, [Tag(*tag) for tag in self.tags]
        while len(items):
            for tag in tags:
                if 0 <= tag.offset < len(items):
                    self.add_tag(self.produced + tag.offset, tag.key, tag.value)
            for first in range(0, len(items), self._chunk):
                yield items[first : first + self._chunk]
            if not self.repeat:
                return


class VectorSink(Sink):
    """Keeps a whole stream: after the run, see `data`, `tags_seen` and `stream`.

    in: any type and shape

    >>> sink = VectorSink()
    >>> graph = Flowgraph().connect(VectorSource(np.arange(3)), sink).run("inline")
    >>> sink.data.tolist()
    [0, 1, 2]
    """

    def configure(self, stream: Stream) -> None:
        self.stream = stream

    def start(self) -> None:
        self._chunks = [np.empty((0, *self.stream.shape), self.stream.dtype)]
        self._tags: list[Tag] = []

    def work(self, x: Array) -> None:
        self._chunks.append(x)
        self._tags += [Tag(at, key, plain_value(value)) for at, key, value in self.tags()]

    def report(self) -> tuple[Array, list[Tag]]:
        chunks, self._chunks = self._chunks, []
        return np.concatenate(chunks, dtype=self.stream.dtype), self._tags

    @property
    def data(self) -> Array:
        """Every item that came."""
        return self._kept()[0]

    @property
    def tags_seen(self) -> list[Tag]:
        """Every tag that came, in order."""
        return self._kept()[1]

    def _kept(self) -> tuple[Array, list[Tag]]:
        if self.result is None:
            raise InputError(f"{self.name} holds nothing yet; run its graph to the end first")
        return self.result[0], self.result[1]
