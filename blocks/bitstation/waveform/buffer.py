"""The recent past of a stream, addressed by absolute index."""

from collections.abc import Sequence

import numpy as np

from bitstation.arrays import Array


class SampleBuffer:
    """Holds items `first`..`end` − 1 of a stream. Everything outside them reads as zero."""

    def __init__(self, first: int = 0) -> None:
        self.first = first
        self.end = first
        self._pieces: list[Array] = []

    def append(self, items: Array) -> None:
        """Add items at the end. They are not copied, so they must not change afterwards."""
        self._pieces.append(items)
        self.end += len(items)

    def read(self, start: int, stop: int) -> Array:
        """Items start..stop − 1, as a view where they lie in one piece."""
        parts: list[Array] = []
        end = self.end
        # The latest pieces are the ones that are read most.
        for piece in reversed(self._pieces):
            at = end - len(piece)
            if at <= start and stop <= end:
                return piece[start - at : stop - at]
            parts.insert(0, piece[max(start - at, 0) : max(stop - at, 0)])
            if at <= start:
                break
            end = at
        before = min(max(self.first - start, 0), stop - start)
        after = min(max(stop - self.end, 0), stop - start - before)
        shape, dtype = parts[0].shape[1:], parts[0].dtype
        return np.concatenate(
            [np.zeros((before, *shape), dtype), *parts, np.zeros((after, *shape), dtype)]
        )

    def read_each(self, starts: Sequence[int], count: int) -> list[Array]:
        """So many items from each of some `starts`. It is quickest for those of the last piece."""
        last = self._pieces[-1]
        first, latest = self.end - len(last), self.end - count
        return [
            last[start - first : start - first + count]
            if first <= start <= latest
            else self.read(start, start + count)
            for start in starts
        ]

    def forget_before(self, index: int) -> None:
        """Release what will not be read again."""
        while len(self._pieces) > 1 and self.first + len(self._pieces[0]) <= index:
            self.first += len(self._pieces.pop(0))

    def take_blocks(self, start: int, size: int) -> list[Array]:
        """Every whole block of `size` items from `start` on. They are then released."""
        blocks = [self.read(at, at + size) for at in range(start, self.end - size + 1, size)]
        self.forget_before(start + size * len(blocks))
        return blocks
