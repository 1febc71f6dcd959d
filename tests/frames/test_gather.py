import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from bitstation.channel.planes import to_planes
from bitstation.channel.quantiser import Quantiser
from bitstation.channel.signs import pack_signs
from bitstation.errors import InputError
from bitstation.frames.gather import gather_samples, gather_windows, kept_levels, scatter_windows
from reference.detection import quantise, windows_of
from reference.radio import gaussian


@given(
    antennas=st.integers(1, 40),
    oversampling=st.integers(1, 7),
    length=st.integers(1, 5),
    count=st.integers(1, 200),
    density=st.sampled_from([0, 0.1, 0.5, 1]),
)
@example(antennas=64, oversampling=6, length=4, count=128, density=1)
@example(antennas=3, oversampling=2, length=32, count=65, density=0.5)
def test_windows_hold_the_marked_samples(rng, antennas, oversampling, length, count, density):
    samples = rng.standard_normal(((count + length - 1) * oversampling, antennas, 2)) @ [1, 1j]
    pattern = rng.random((antennas, length * oversampling)) < density
    expected = windows_of(samples, pattern, oversampling, count)

    windows = gather_windows(to_planes(pack_signs(samples), oversampling), pattern, count)
    np.testing.assert_array_equal(windows, pack_signs(expected))
    unquantised = gather_samples(samples, pattern, oversampling, count)
    np.testing.assert_array_equal(unquantised, expected.astype(np.complex64))

    held = np.zeros(samples.shape, bool)
    for window in range(count):
        held[window * oversampling :][: pattern.shape[1]] |= pattern.T
    scattered = scatter_windows(windows, pattern, oversampling)
    np.testing.assert_array_equal(scattered @ [1, 1j], quantise(samples) * held)


def test_periods_past_the_end_read_as_positive():
    planes = to_planes(pack_signs(np.full((64, 1), -1 - 1j)), 1)
    windows = gather_windows(planes, np.ones((1, 2), bool), 200)
    assert windows[:, 0].tolist() == [15] * 63 + [3] + [0] * 136


def test_no_windows():
    pattern = np.ones((2, 4), bool)
    windows = gather_windows(np.zeros((0, 2, 8), np.uint64), pattern, 0)
    assert windows.shape == (0, 2)
    assert not scatter_windows(windows, pattern, 2).any()


def test_a_pattern_of_other_data_is_refused():
    with pytest.raises(InputError, match="a row for each antenna"):
        gather_windows(np.zeros((1, 2, 8), np.uint64), np.ones((9, 4), bool), 1)
    with pytest.raises(InputError, match="same pattern"):
        scatter_windows(np.zeros((5, 1), np.uint8), np.ones((9, 4), bool), 2)


@given(
    st.integers(1, 37), st.integers(1, 4), st.integers(1, 4), st.integers(1, 9), st.integers(1, 4)
)
def test_kept_levels_are_those_that_the_windows_hold(rng, antennas, m, length, count, bits):
    quantiser, pattern = Quantiser(bits), rng.random((antennas, length * m)) < 0.4
    samples = quantiser.pack(gaussian(rng, ((count + length - 1) * m, antennas)))
    is_kept = np.zeros((len(samples), antennas), bool)
    for window in range(count):
        is_kept[window * m : (window + length) * m] |= pattern.T
    expected = quantiser.pairs(samples, antennas) * is_kept[..., None]
    np.testing.assert_array_equal(kept_levels(samples, quantiser, pattern, m, count), expected)
