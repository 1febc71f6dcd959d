import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bitstation import Flowgraph, InputError, Stream, Tag, check_block, record_block
from bitstation.acquisition import Acquisition, FrameSearch, Segmenter
from bitstation.acquisition.finder import FrameFinder
from bitstation.basic import VectorSink, VectorSource
from bitstation.channel import ChannelState, pack_signs, propagate, rayleigh_channel
from bitstation.detection import Window
from bitstation.frames.burst import Burst
from bitstation.waveform import FrameLayout, filter_pulses
from reference import radio

LAYOUT = FrameLayout(users=3, codewords=1)
MARGIN = Burst(LAYOUT.symbols, Window()).margin


def signs_of(starts, length, channel, rng, oversampling=4, layout=LAYOUT):
    symbols = np.zeros((length + layout.symbols, layout.users), np.complex64)
    for start in starts:
        coded = rng.integers(0, 2, (layout.users, layout.codewords, layout.code_length))
        symbols[start : start + layout.symbols] = layout.modulate(coded)
    received = propagate(filter_pulses(symbols[:length], 1, 2, 0.8), channel, 2, rng)
    return pack_signs(filter_pulses(received, 2, oversampling, 0.8))


def packed(antennas, oversampling=4):
    attrs = {"antennas": antennas, "oversampling": oversampling}
    return Stream("uint8", ("time", "packed"), (-(-antennas // 4),), attrs=attrs)


def acquire(signs, stream, tags=(), layout=LAYOUT):
    (out,) = record_block(Acquisition(layout), signs, stream=stream, tags=tags)
    starts = [tag.value["start"] for tag in out.tags_seen if tag.key == "burst"]
    return starts, [ChannelState.from_tag(t.value) for t in out.tags_seen if t.key == "channel"]


@given(
    st.lists(st.sampled_from([0, 0, 1, 7, 150, 377, 900]), min_size=1, max_size=4),
    st.integers(0, 40),
)
def test_frames_are_found_wherever_they_are(idle, snr):
    rng = np.random.default_rng(snr)
    starts = np.cumsum(idle) + LAYOUT.symbols * np.arange(len(idle))
    signs = signs_of(
        starts, starts[-1] + LAYOUT.symbols + snr**2, rayleigh_channel(rng, 16, 3, snr), rng
    )
    np.testing.assert_allclose(acquire(signs, packed(16))[0], starts, atol=1)


@pytest.mark.parametrize(("oversampling", "pilots"), [(1, 128), (3, 50), (6, 128), (2, 600)])
def test_estimates_match_the_truth(rng, oversampling, pilots):
    layout = FrameLayout(users=3, codewords=1, pilots=pilots)
    truth = ChannelState(
        radio.gaussian(rng, (64, 3)), [0.83, -0.95, 0.2], 3.0, [0.002, -0.002, 0.0005]
    )
    signs = signs_of([40], layout.symbols + 60, truth, rng, oversampling, layout)
    [start], [found] = acquire(signs, packed(64, oversampling), layout=layout)
    np.testing.assert_allclose(found.delays + start - 40, truth.delays, atol=0.06)
    np.testing.assert_allclose(found.frequencies, truth.frequencies, atol=0.7 / pilots**1.5)
    middle = pilots / 2
    level = np.sqrt(0.8 * np.sum(np.abs(truth.gains) ** 2, axis=1) + truth.noise_variance)
    expected = truth.advanced(40 + middle).gains / level[:, None]
    error = found.advanced(MARGIN + middle).gains - expected
    assert np.sum(np.abs(error) ** 2) < 12 / pilots * np.sum(np.abs(expected) ** 2)
    assert found.noise_variance.mean() == pytest.approx(np.mean(3 / level**2), abs=0.06)


@settings(max_examples=4)
@given(st.integers(0, 1500))
def test_chunks_change_nothing(gap):
    rng = np.random.default_rng(gap)
    signs = signs_of([3, 387], 800, rayleigh_channel(rng, 4, 3, 10), rng, 2)
    check_block(Acquisition(LAYOUT), signs, stream=packed(4, 2), tags=[Tag(gap, "gap", 5)])


@settings(max_examples=6)
@given(st.sampled_from([0, 0, 90]), st.sampled_from([-8, -3, 10]), st.integers(0, 99))
def test_following_a_run_of_frames_finds_what_single_steps_do(monkeypatch, pause, snr, seed):
    rng, period = np.random.default_rng(seed), LAYOUT.symbols + pause
    # The users' clock slips by two symbols, and one frame is missing.
    starts = [5 + period * n + 2 * (n > 6) for n in range(14) if n != 10]
    signs = signs_of(starts, starts[-1] + period, rayleigh_channel(rng, 24, 3, snr), rng, 2)

    def found(chunk):
        (out,) = record_block(FrameSearch(LAYOUT), signs, stream=packed(24, 2), chunk=chunk)
        return out.data.tobytes(), out.tags_seen

    followed, follow = [], FrameFinder.follow
    with monkeypatch.context() as patch:
        patch.setattr(
            FrameFinder, "follow", lambda *call: followed.append(follow(*call)) or followed[-1]
        )
        whole, pieces = found(None), found(1000)
        patch.setattr(FrameFinder, "locked", lambda _: None)
        assert whole == pieces == found(None)
    assert snr < 0 or sum(map(len, followed)) >= 12


def test_a_batch_is_limited_in_frames(rng):
    signs = signs_of(range(0, 3840, 384), 3900, rayleigh_channel(rng, 4, 3, 10), rng, 2)
    search, sink = FrameSearch(LAYOUT), VectorSink()
    search.most_frames = 2
    source = VectorSource(signs, packed(4, 2), chunk=len(signs))
    graph = Flowgraph().connect(source, search, sink).run("inline")
    assert len(sink.data) == 10
    assert graph.stats()[1].calls > 5


@pytest.mark.parametrize("tagged", [True, False])
def test_the_frame_after_lost_samples_is_found(rng, tagged):
    signs = signs_of(range(0, 1536, 384), 1540, rayleigh_channel(rng, 16, 3, 10), rng)
    signs = np.delete(signs, np.s_[2400:2801], axis=0)
    starts, _ = acquire(signs, packed(16), [Tag(2400, "gap", 401)] if tagged else [])
    np.testing.assert_allclose(starts, [0, 384, 668, 1052], atol=1)


def test_the_emulators_truth_neither_passes_nor_matters(rng):
    signs = signs_of([5], 400, rayleigh_channel(rng, 8, 3, 10), rng)
    lie = Tag(0, "channel", rayleigh_channel(rng, 8, 3, 0).to_tag())
    [plain], [told] = (acquire(signs, packed(8), tags)[1] for tags in ([], [lie]))
    assert plain.same_as(told)


@pytest.mark.parametrize("antennas", [1, 16])
def test_noise_stuck_bits_and_a_tone_give_no_frame(rng, antennas):
    tone = np.exp(0.3j * np.arange(20_000))[:, None] * radio.gaussian(rng, antennas)
    signs = pack_signs(np.concatenate([radio.gaussian(rng, (100_000, antennas)), 0 * tone, tone]))
    assert acquire(signs, packed(antennas, 2))[0] == []


def test_segmenter_starts_a_burst_at_each_new_channel(rng):
    signs = rng.integers(0, 256, (500, 1), np.uint8)
    first, second = (rayleigh_channel(rng, 4, 2, 0) for _ in range(2))
    tags = [Tag(0, "channel", first.to_tag()), Tag(300, "channel", second.to_tag())]
    (out,) = record_block(Segmenter(64), signs, stream=packed(4, 2), tags=tags)
    bursts = [(t.value["start"], t.value["symbols"]) for t in out.tags_seen if t.key == "burst"]
    assert bursts == [(0, 64), (64, 64), (128, 22), (150, 64), (214, 36)]
    channels = [ChannelState.from_tag(t.value) for t in out.tags_seen if t.key == "channel"]
    assert [channel.same_as(second) for channel in channels] == [False] * 3 + [True] * 2
    check_block(Segmenter(64), signs, stream=packed(4, 2), tags=tags)
    with pytest.raises(InputError, match="no channel is known"):
        record_block(Segmenter(64), signs, stream=packed(4, 2))
