import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bitstation.link.assembly import Assembly, Loss
from bitstation.waveform.packets import Packet

FILE = bytes(range(1, 96))


def assemble(path, packets):
    assembly = Assembly(0, path, 10)
    payloads = b"".join(packet.payload.ljust(10, b"\0") for packet in packets)
    assembly.strays = assembly.add([None, *(p[:-1] for p in packets)], bytes(10) + payloads)
    assembly.close()
    return assembly


@given(st.lists(st.integers(0, 12), min_size=1))
def test_every_byte_is_right_or_else_zero_and_listed(tmp_path, sequences):
    packets = [Packet(7, n, len(FILE), True, FILE[10 * n : 10 * n + 10]) for n in sequences]
    losses = assemble(tmp_path / "file", packets).losses()
    expected = np.frombuffer(FILE, np.uint8).copy()
    for loss in losses:
        expected[loss.offset : loss.offset + loss.bytes] = 0
    assert (tmp_path / "file").read_bytes() == expected.tobytes()
    listed = [n for loss in losses for n in range(loss.sequence, loss.sequence + loss.frames)]
    assert listed == sorted(set(range(10)) - set(sequences))


def test_a_file_whose_end_never_came_is_not_passed_off_as_whole(tmp_path):
    assembly = assemble(tmp_path / "file", [Packet(0, 0, 10, False, FILE[:10])])
    assert assembly.losses() == [Loss(0, 1, None, 10, None)]


def test_another_files_frames_do_not_fill_a_hole(tmp_path):
    assembly = assemble(
        tmp_path / "file", [Packet(1, 0, 20, True, FILE[:10]), Packet(2, 1, 20, True, FILE[:10])]
    )
    assert (assembly.strays, assembly.losses()) == ([2], [Loss(0, 1, 1, 10, 10)])
