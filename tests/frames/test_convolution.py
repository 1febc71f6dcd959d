import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from bitstation.frames.streaming import as_rows, filter_beams
from reference import radio


def filtered(beams, instants, weights, windows, peak):
    """`beams` is (period, phase, beam). The result is (window, output)."""
    rows = as_rows(beams.swapaxes(0, 1))
    (found,) = filter_beams([rows], [peak], instants[None], [weights], [range(windows)])
    parts = found[: 2 * weights.shape[2], :windows]
    return (parts[::2] + 1j * parts[1::2]).T


@given(
    st.integers(1, 6), st.integers(1, 4), st.integers(1, 9), st.integers(1, 70), st.integers(-9, 9)
)
@example(6, 13, 64, 40, 0)
def test_windows_of_the_beams_times_the_weights(rng, phases, length, users, windows, decades):
    beams = radio.gaussian(rng, (windows + length - 1, phases, users)) * 10.0**decades
    instants = rng.random(length * phases) < 0.8
    instants[0] = True
    weights = radio.gaussian(rng, (instants.sum(), users, users)).astype(np.complex64)
    by_time = beams.reshape(-1, users)
    kept = by_time[phases * np.arange(windows)[:, None] + np.flatnonzero(instants)]
    expected = np.einsum("wtb,tbo->wo", kept, weights)
    found = filtered(beams, instants, weights, windows, 7 * 10.0**decades)
    # The noise is 50 dB down for beams whose RMS is a tenth of their bound, or more.
    assert np.mean(np.abs(found - expected) ** 2) < 1e-5 * weights[..., 0].size * 100.0**decades


def test_beams_at_their_bound_do_not_overflow():
    weights = np.full((24, 8, 1), 1 - 1j, np.complex64)
    found = filtered(np.full((20, 6, 8), 3 + 3j), np.ones(24, bool), weights, 17, 3.0)
    np.testing.assert_allclose(found, 6 * 24 * 8, rtol=3e-3)
