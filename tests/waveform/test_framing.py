import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bitstation import InputError, Stream, check_block, record_block, run_block
from bitstation.waveform import Deframer, FrameLayout, FrameModulator, Framer, packets
from bitstation.waveform.packets import Packet, PacketCodec

LAYOUT = FrameLayout(users=2, pilots=32, codewords=1)
CODEC = PacketCodec(LAYOUT)


def payload(length):
    return np.random.default_rng(length).integers(0, 256, (length, 2), np.uint8)


@given(st.integers(0, 90), st.integers(0, 90))
def test_frames_carry_files_of_different_lengths(first, second):
    data = payload(max(first, second))
    stream = Stream("uint8", ("byte", "user"), (2,), attrs={"lengths": [first, second]})
    check_block(Framer(LAYOUT), data, stream=stream)
    (out,) = record_block(Deframer(LAYOUT), run_block(Framer(LAYOUT), data, stream=stream))
    for user, length in enumerate((first, second)):
        received = out.data[:, user].ravel()
        np.testing.assert_array_equal(received[:length], data[:length, user])
        assert not received[length:].any()
        headers = [tuple(tag.value[user]) for tag in out.tags_seen]
        assert headers == [(0, sequence, length, True) for sequence in range(len(out.data))]


def test_only_the_last_frame_of_an_open_stream_states_the_total():
    frames = run_block(Framer(LAYOUT), payload(2 * CODEC.capacity), chunk=5)
    headers = [CODEC.decode(frame)[0][0][1:] for frame in frames]
    assert headers == [(0, CODEC.capacity, False), (1, 2 * CODEC.capacity, True)]


@given(st.sets(st.integers(0, 255), min_size=1, max_size=12))
def test_damage_fails_the_crc_of_that_user_alone(places):
    bits = CODEC.encode([Packet(1, 2, 99, True, b"abc")] * 2)
    bits[0, 0, list(places)] ^= 1
    assert [packet is None for packet in CODEC.decode(bits)[0]] == [True, False]


def test_zeros_and_another_users_frame_never_pass():
    bits = CODEC.encode([Packet(0, 0, 0, True, b"")] * 2)
    assert 0.3 < bits.mean() < 0.7
    assert CODEC.decode(bits[::-1])[0] == CODEC.decode(np.zeros_like(bits))[0] == [None, None]


def test_a_newer_version_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(packets, "VERSION", 2)
        bits = CODEC.encode([Packet(0, 0, 0, True, b"")] * 2)
    with pytest.raises(InputError, match="version 2"):
        CODEC.decode(bits)


def test_a_frame_too_small_for_its_header_is_refused():
    with pytest.raises(InputError, match="`codewords`"):
        PacketCodec(FrameLayout(codewords=1, code_length=128, message_length=64))


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "16qam"])
def test_modulator_puts_pilots_round_interleaved_data(rng, modulation):
    layout = FrameLayout(users=3, pilots=20, codewords=3, code_length=7, modulation=modulation)
    coded = rng.integers(0, 2, (2, 3, 3, 7), np.uint8)
    check_block(FrameModulator(layout, idle=5), coded)
    slots = run_block(FrameModulator(layout, idle=5), coded).reshape(2, -1, 3)
    assert not slots[:, :5].any()
    frame = slots[1, 5:]
    assert np.abs(frame[:16].sum(axis=0)).max() < 1e-5
    np.testing.assert_array_equal(frame[-4:], layout.known_symbols[-4:])
    decided = layout.constellation.decide(frame[16:-4])
    np.testing.assert_array_equal(layout.deinterleave(decided), coded[1])
