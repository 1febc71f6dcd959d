import multiprocessing
import os
import resource
import sys
import warnings
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bitstation import Flowgraph, Stream, Tag
from bitstation.channel.signs import pack_signs, unpack_signs
from bitstation.cli.main import run
from bitstation.errors import InputError, InputWarning
from bitstation.io import (
    BytesSink,
    BytesSource,
    CaptureOptions,
    CaptureSource,
    NpySink,
    SigMFSink,
    open_capture,
)
from bitstation.runtime.testing import run_block
from runtime.sample_blocks import until

DATATYPES = ["cf32_le", "ci16_le", "ci8", "packed"]
GAPS = [Tag(10, "gap", 5), Tag(40, "gap", None), Tag(41, "other", 1), Tag(70, "gap", 1000)]


@pytest.mark.parametrize("datatype", DATATYPES)
def test_sigmf_validates_and_keeps_everything(tmp_path, samples, datatype):
    path, samples = tmp_path / "new" / "a.sigmf-meta", np.round(samples * 127) / 128
    facts = {"link": {"users": 2}, "stage": "filtered", "symbol_rate": 1e6, "frequency": 2.4e9}
    sink = SigMFSink(path, datatype=datatype, **facts)
    stream = Stream.of(samples).replace(rate=6e6)
    assert run_block(sink, samples, stream=stream, tags=GAPS, chunk=7) == 100

    with warnings.catch_warnings(action="error"):
        theirs = sigmf.fromfile(path)
        theirs.validate()
    assert (theirs.sample_count, theirs.sample_rate) == (100, 6e6)
    capture = open_capture(path, CaptureOptions(check_hash=True))
    assert {name: getattr(capture, name) for name in facts} == facts
    assert capture.gaps == {10: 5, 40: None, 70: 1000}
    assert_array_equal(capture.read(packed=True), pack_signs(samples))
    if datatype != "packed":
        assert_array_equal(capture.read(), samples)
        assert_array_equal(theirs.read_samples(), samples)
    assert len(list(path.parent.iterdir())) == 2


@given(st.integers(1, 9), st.sampled_from(DATATYPES), st.integers(1, 30))
def test_packed_streams_come_back_exactly(tmp_path, rng, antennas, datatype, chunk):
    signs = pack_signs(rng.standard_normal((25, 2 * antennas)).view(complex))
    stream = Stream("uint8", ("time", "packed"), signs.shape[1:], attrs={"antennas": antennas})
    sink = SigMFSink(tmp_path / "a", datatype=datatype, overwrite=True)
    run_block(sink, signs, stream=stream, chunk=chunk)
    assert_array_equal(run_block(CaptureSource(tmp_path / "a.sigmf-meta", packed=True)), signs)
    if datatype == "ci8":
        stored = np.fromfile(tmp_path / "a.sigmf-data", np.int8)
        assert_array_equal(stored, unpack_signs(signs, antennas).view(np.float32).ravel())


@pytest.mark.parametrize(("gain", "message"), [(2, "clipped"), (0.001, "too weak")])
def test_a_signal_that_does_not_suit_an_integer_type_warns(tmp_path, samples, gain, message):
    with pytest.warns(InputWarning, match=message):
        run_block(SigMFSink(tmp_path / "a", datatype="ci8"), gain * samples)
    assert abs(open_capture(tmp_path / "a").read()[0, 0] - (-1 + 1j) * min(gain, 1)) < 0.01


def test_a_radios_tags_retune_a_recording_only_where_they_change(tmp_path, samples):
    tags = [Tag(0, "rx_freq", 1e9), Tag(20, "rx_freq", 1e9), Tag(50, "rx_freq", 2e9)]
    run_block(SigMFSink(tmp_path / "a", frequency=1.1e9), samples, tags=tags, chunk=7)
    with pytest.warns(InputWarning, match="retuned"):
        capture = open_capture(tmp_path / "a")
    assert (capture.frequency, capture.retunes) == (1.1e9, {50: 2e9})


def test_sigmf_refuses_a_stream_that_is_not_samples(tmp_path):
    with pytest.raises(InputError, match="packed signs"):
        run_block(SigMFSink(tmp_path / "a"), np.ones((4, 2), np.uint8))


@given(
    st.sampled_from(["uint8", "bool", "float32", "complex128"]),
    st.lists(st.integers(1, 3), max_size=2),
    st.integers(0, 12),
)
def test_npy_takes_any_stream(tmp_path, rng, dtype, shape, count):
    items = rng.integers(0, 99, (count, *shape)).astype(dtype)
    run_block(NpySink(tmp_path / "a.npy", overwrite=True), items, chunk=5)
    assert_array_equal(np.load(tmp_path / "a.npy"), items, strict=True)


@pytest.mark.parametrize(("size", "mode"), [(0, "inline"), (2_500_001, "processes")])
def test_bytes_are_copied(tmp_path, rng, size, mode):
    (tmp_path / "a").write_bytes(data := rng.bytes(size))
    Flowgraph().connect(BytesSource(tmp_path / "a"), BytesSink(tmp_path / "b")).run(mode=mode)
    assert (tmp_path / "b").read_bytes() == data
    with pytest.raises(InputError, match="cannot read"):
        run_block(BytesSource(tmp_path / "absent"))


@pytest.mark.parametrize("sink", [BytesSink, NpySink, SigMFSink])
def test_nothing_is_overwritten_unasked_nor_an_input_ever(tmp_path, samples, sink):
    samples.tofile(source := tmp_path / "in.cf32")
    (path := tmp_path / "a.sigmf-data").hardlink_to(source)
    with pytest.raises(InputError, match="already exists"):
        run_block(sink(path), samples)
    with pytest.raises(InputError, match="also an input"):
        Flowgraph().connect(CaptureSource(source), sink(path, overwrite=True)).run()
    assert source.read_bytes() == samples.tobytes()
    assert len(list(tmp_path.iterdir())) == 2
    with pytest.raises(InputError, match="not a folder"):
        run_block(sink(source / "a"), samples)


@contextmanager
def recorder(path, size_limit=None):
    """`convert` in a process of its own. Yields that, its input and its error output."""
    (stdin, feed), (errors, stderr) = os.pipe(), os.pipe()

    def convert():
        os.close(feed)
        os.dup2(stdin, 0)
        sys.stdout = sys.stderr = os.fdopen(stderr, "w")
        sys.dont_write_bytecode = True
        if size_limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit, size_limit))
        sys.exit(run(["convert", "-", "--format", "cf32", "--antennas", "4", "-o", str(path)]))

    process = multiprocessing.get_context("fork").Process(target=convert)
    process.start()
    os.close(stdin)
    os.close(stderr)
    with os.fdopen(feed, "wb", buffering=0) as feed, os.fdopen(errors, "rb") as errors:
        yield process, feed, errors
    process.join()


def recorded(path):
    with warnings.catch_warnings(action="ignore"):
        return np.load(path) if path.suffix == ".npy" else open_capture(path).read()


@pytest.mark.parametrize("output", ["a.npy", "a.sigmf-meta"])
def test_a_killed_recording_stays_readable(tmp_path, samples, output):
    def has_all():
        try:
            return len(recorded(tmp_path / output)) == len(samples)
        except (OSError, EOFError, InputError):
            return False

    with recorder(tmp_path / output) as (process, feed, _):
        feed.write(samples.tobytes())
        until(has_all)
        process.kill()
        process.join()
    assert_array_equal(recorded(tmp_path / output), samples)
    if output != "a.npy":
        with pytest.warns(InputWarning, match="cut off"):
            open_capture(tmp_path / output)
        sigmf.fromfile(tmp_path / output).validate()


@pytest.mark.parametrize("output", ["a.npy", "a.sigmf-meta"])
def test_a_full_disk_leaves_a_readable_recording(tmp_path, samples, output):
    # A limit on file size fails a write part-way, as a full disk does.
    sent = np.tile(samples, (50, 1))
    with recorder(tmp_path / output, size_limit=100_001) as (process, feed, errors):
        with feed, suppress(BrokenPipeError):
            feed.write(sent.tobytes())
        said = errors.read()
    assert (process.exitcode, said.count(b"\n")) == (1, 1)
    assert b"File too large" in said
    found = recorded(tmp_path / output)
    assert len(found) > 3100
    assert_array_equal(found, sent[: len(found)])
    if output != "a.npy":
        assert sigmf.fromfile(tmp_path / output).sample_count == len(found)


def test_a_packed_capture_opens_and_closes_with_small_chunks(tmp_path, rng, monkeypatch):
    monkeypatch.setattr("bitstation.io.capture.CHUNK_BYTES", 64)
    monkeypatch.setattr("bitstation.io.capture.PACKED_CHUNK_BYTES", 512)
    np.save(tmp_path / "x.npy", samples := rng.standard_normal((9001, 8)).view(complex))
    chunks = [chunk.samples for chunk in open_capture(tmp_path / "x.npy").chunks(7, packed=True)]
    np.testing.assert_array_equal(np.concatenate(chunks), pack_signs(samples[7:]))
    sizes = list(map(len, chunks))
    assert (sizes[0], max(sizes), sizes[-2]) == (64, 512, 64)
