"""Short cuts for our own blocks, whose items are whole frames and come many to a chunk."""

from collections.abc import Iterable, Sequence
from itertools import count, repeat
from typing import Any

import numpy as np

from bitstation.arrays import Array
from bitstation.runtime.block import Block
from bitstation.runtime.stream import Tag


def tag_each(block: Block, offset: int, key: str, values: Iterable[Any]) -> None:
    """Tag one output item with each value, from `offset` on.

    Unlike `add_tag` it copies nothing, so the values must be plain and must never change.
    """
    fields = zip(count(offset), repeat(key), values, strict=False)
    block._runtime_position.added[0] += map(tuple.__new__, repeat(Tag), fields)


def stacked(block: Block, items: Sequence[Array]) -> Array | None:
    """The items as the block's next output. They are copied once, even to another process."""
    if not items:
        return None
    output = block._runtime_position.allocators[0](len(items))
    np.concatenate(items, out=output.reshape(-1, *output.shape[2:]))
    output.setflags(write=False)
    return output
