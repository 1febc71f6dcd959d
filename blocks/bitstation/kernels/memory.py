"""Arrays for kernels: aligned to cache lines, and scratch space that stays warm between calls."""

import ctypes
import math
import threading

import numpy as np

from bitstation.arrays import Array

CACHE_LINE = 64
# Larger scratch space is not kept, so that one huge job does not hold memory for good.
_KEPT_BYTES = 8 << 20


def aligned(*shape: int, dtype: type = np.float32) -> Array:
    """An uninitialised array in which no vector straddles two cache lines.

    The two cache lines past its end may be read.
    """
    memory = np.empty(np.dtype(dtype).itemsize * math.prod(shape) + 3 * CACHE_LINE, np.uint8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % CACHE_LINE
    return np.ndarray(shape, dtype, memory, skip)


class Scratch(threading.local):
    """One `aligned` array for each thread, whose contents last until it is asked for again."""

    def __init__(self, dtype: type = np.float32) -> None:
        self._items = self._array = aligned(0, dtype=dtype)

    def __call__(self, *shape: int) -> Array:
        array = self._array
        if array.shape != shape:
            size, items = math.prod(shape), self._items
            if size > len(items):
                items = aligned(size, dtype=items.dtype.type)
            array = items[:size].reshape(shape)
            if items.nbytes <= _KEPT_BYTES:
                self._items, self._array = items, array
        return array
