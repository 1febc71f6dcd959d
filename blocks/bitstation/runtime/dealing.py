"""How much input a block takes at once, if what it gives is dealt to replicas.

Each chunk that it deals is one batch of theirs, and a batch has a cost whatever its size. So it
takes all that has been waiting, and when little has, it lets some more arrive first.
"""

import time

from bitstation.runtime.ports import SMALL_CHUNK_BYTES, InputPort

# Small batches are dealt at most this often.
_INTERVAL_SECONDS = 0.003
# A batch is small under this share of the largest.
_SMALL = 1 / 8


class Dealer:
    """Sets how far the input `port` merges chunks, so that neither side exceeds `queue_bytes`."""

    def __init__(self, port: InputPort, queue_bytes: int) -> None:
        self._port, self._queue_bytes = port, queue_bytes
        self._taken = self._given = 0
        self._next = 0.0

    def is_gathering(self, max_chunk: int | None) -> bool:
        """Whether to wait for more. If not, the next batch is taken to begin now."""
        now, port = time.monotonic(), self._port
        is_small = port.held_bytes < _SMALL * port.merge_below and not port.ended
        if now < self._next and is_small and not (max_chunk and port.available() >= max_chunk):
            return True
        self._next = now + _INTERVAL_SECONDS
        return False

    def count(self, taken: int, given: int) -> None:
        """Note the bytes that a call took and gave."""
        self._taken, self._given = self._taken + taken, self._given + given
        if self._given:
            limit = self._queue_bytes * self._taken // max(self._taken, self._given)
            self._port.merge_below = max(limit, SMALL_CHUNK_BYTES)
