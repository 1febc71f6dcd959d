"""Chunks that cross between processes in shared memory, and the batches that replicas get."""

import os
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bitstation import Block, Flowgraph, Stream
from bitstation.basic import NullSink, VectorSink, VectorSource
from bitstation.runtime import arena, dealing, processes
from bitstation.runtime.arena import PAGE_BYTES, Arena, arena_bytes, open_arenas
from bitstation.runtime.cores import fork
from bitstation.runtime.ports import SMALL_CHUNK_BYTES, InputPort
from bitstation.runtime.stream import Chunk
from bitstation.runtime.whole_items import stacked
from runtime.sample_blocks import Gain, Hoard, Slow

pytestmark = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="needs Linux")


@pytest.fixture
def small_arenas(monkeypatch):
    monkeypatch.setattr(arena, "_LEAST_BYTES", 32 * PAGE_BYTES)
    monkeypatch.setattr(arena, "_QUEUES", 0)


def both_ends():
    descriptor = open_arenas(2, 0)
    ends = Arena(descriptor, 1, 0), Arena(descriptor, 1, 0)
    os.close(descriptor)
    return ends


@given(st.lists(st.tuples(st.integers(PAGE_BYTES, 12 * PAGE_BYTES), st.booleans()), max_size=40))
def test_bytes_stay_as_they_are_while_any_view_of_them_is_held(small_arenas, steps):
    (giver, taker), held = both_ends(), []
    for number, (size, drops_one) in enumerate(steps):
        if page := giver.find(size):
            giver.view(page, size)[:] = number
            giver.claim(page, size)
            held.append((number, np.frombuffer(taker.borrow(page, size), np.uint8)[1:][::7]))
        if drops_one and held:
            del held[number % len(held)]
    assert all((view == number).all() for number, view in held)
    held.clear()
    assert giver.find(arena_bytes(0) - PAGE_BYTES) == 1


def test_a_forked_copy_releases_nothing(small_arenas):
    giver, taker = both_ends()
    giver.claim(1, PAGE_BYTES)
    held = [taker.borrow(1, PAGE_BYTES)]
    if not (pid := fork()):
        held.clear()
        os._exit(0)
    os.waitpid(pid, 0)
    assert giver.find(PAGE_BYTES) == 2


class Pairs(Block):
    """Gives each two items as one, made where the next block will read them."""

    def configure(self, stream):
        return Stream(stream.dtype, ("time", "pair", "bin"), (2, *stream.shape))

    def work(self, x):
        return stacked(self, [x[at : at + 2] for at in range(0, len(x), 2)])


@pytest.mark.parametrize("memory", ["ample", "scarce", "none"])
@pytest.mark.parametrize("takers", [1, 2])
def test_blocks_may_keep_their_input_whatever_memory_there_is(request, monkeypatch, memory, takers):
    if memory == "scarce":
        request.getfixturevalue("small_arenas")
    if memory == "none":
        monkeypatch.setattr(processes, "open_arenas", lambda *_: None)
    data, pairs = np.arange(400_000.0).reshape(-1, 1000), Pairs()
    graph = Flowgraph().connect(VectorSource(data, chunk=10), pairs)
    sinks = [VectorSink() for _ in range(takers)]
    for sink in sinks:
        graph.connect(pairs, Hoard(), sink)
    graph.run()
    for sink in sinks:
        assert_array_equal(sink.data, data.reshape(-1, 2, 1000))


class KeptPairs(Pairs):
    """Reports all that it has given."""

    def start(self):
        self.result = []

    def work(self, x):
        self.result.append(super().work(x))
        return self.result[-1]


def test_a_block_may_keep_its_output():
    data, pairs = np.arange(400_000.0).reshape(-1, 1000), KeptPairs()
    Flowgraph(queue_bytes=1).connect(VectorSource(data, chunk=10), pairs, NullSink()).run()
    assert_array_equal(np.concatenate(pairs.result), data.reshape(-1, 2, 1000))


class Widen(Block):
    """Gives a hundred items for one, and reports its largest output."""

    def start(self):
        self.result = 0

    def work(self, x):
        self.result = max(self.result, 100 * x.nbytes)
        return x.repeat(100)

    def map_offset(self, offset):
        return 100 * offset


def test_a_block_that_widens_its_stream_does_not_merge_its_input_for_replicas():
    widen, gain, sink = Widen(), Gain(), VectorSink()
    source = VectorSource(np.arange(100_000.0), chunk=500)
    graph = Flowgraph().connect(source, widen, gain, Slow(first=0.2), sink)
    graph.replicate(gain, 2).run()
    assert len(sink.data) == 10_000_000
    assert widen.result <= 100 * (SMALL_CHUNK_BYTES + 4000)


def test_only_a_little_input_waits_and_only_for_busy_replicas(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: now)
    port, now = InputPort([], False, SMALL_CHUNK_BYTES), 1.0
    port.held.append(Chunk(0, np.zeros(10)))
    port.held_bytes, dealer = 80, dealing.Dealer([port], 1 << 20)
    assert [dealer.is_gathering(None) for _ in range(2)] == [False, False]
    dealer.note_blocked()
    assert [dealer.is_gathering(None) for _ in range(2)] == [True, True]
    assert [dealer.is_gathering(most) for most in (11, 10)] == [True, False]
    now += 0.01
    assert [dealer.is_gathering(None) for _ in range(2)] == [False, True]
    port.held_bytes = SMALL_CHUNK_BYTES
    assert not dealer.is_gathering(None)
    port.held_bytes, port.ended = 80, True
    assert not dealer.is_gathering(None)


@pytest.mark.parametrize(("delays", "gathers"), [(1, False), (5, True)])
def test_a_lone_delay_of_the_replicas_is_soon_forgotten(monkeypatch, delays, gathers):
    monkeypatch.setattr(time, "monotonic", lambda: now)
    now, dealer = 1.0, dealing.Dealer([InputPort([], False, SMALL_CHUNK_BYTES)], 1 << 20)
    for _ in range(delays):
        now += 0.01
        assert not dealer.is_gathering(None)
        for _ in range(10):
            dealer.note_blocked()
    now += 0.2
    assert [dealer.is_gathering(None) for _ in range(2)] == [False, gathers]
