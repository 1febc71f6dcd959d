import numpy as np
import pytest

from bitstation.detection.calibration import UserSymbols, calibrate, fit_gain_and_noise, pilot_rows
from bitstation.detection.carriers import find_carriers, turn_back
from bitstation.detection.llrs import codeword_llrs
from bitstation.detection.wander import follow_phase
from bitstation.waveform import FrameLayout
from reference import radio


def frame_and_outputs(layout, rng, variance):
    frame = layout.modulate(rng.integers(0, 2, (layout.users, layout.codewords, 512)))
    return frame, frame + np.sqrt(variance) * radio.gaussian(rng, frame.shape)


def cut(outputs, variance, layout):
    starts, variances = np.zeros(layout.users, np.int64), np.full(layout.users, variance)
    symbols = UserSymbols.blank(layout.users, layout.symbols, layout.data)
    symbols.fill(outputs.astype(np.complex64), variances, starts, layout.symbols)
    return symbols, pilot_rows(layout.known_symbols), layout.constellation


@pytest.mark.parametrize(
    ("modulation", "variance"), [("bpsk", 1.0), ("qpsk", 0.4), ("16qam", 0.05)]
)
def test_carriers_are_followed_from_a_rough_start(rng, modulation, variance):
    layout = FrameLayout(users=8, modulation=modulation)
    frame, outputs = frame_and_outputs(layout, rng, variance)
    left = rng.uniform(-4e-4, 4e-4, 8)
    # The pilots fix the phase at the middle of the preamble, whatever their frequency's error.
    time = np.arange(layout.symbols)[:, None] - (layout.preamble - 1) / 2
    symbols, *known = cut(outputs * np.exp(2j * np.pi * left * time), variance, layout)
    found = find_carriers(symbols, *known, layout.symbols)
    np.testing.assert_allclose(found.turn, left, atol=0.03 / layout.symbols)
    assert found.phase_chi2.max() < 50
    assert found.power_chi2.max() < 36
    turn_back(symbols, found.turn, np.zeros(8))
    calibrate(symbols, *known)
    error = symbols.estimates(slice(layout.symbols)) - frame
    assert np.mean(np.abs(error) ** 2) == pytest.approx(variance, rel=0.06)


def test_a_wandering_phase_is_noticed_and_followed(rng):
    layout = FrameLayout()
    _, outputs = frame_and_outputs(layout, rng, 0.15)
    walk = np.cumsum(rng.normal(0, np.sqrt(2 * np.pi * 4e-4), outputs.shape), axis=0)
    walk[:, 0] = 0
    symbols, *known = cut(outputs * np.exp(1j * walk), 0.15, layout)
    assert list(find_carriers(symbols, *known, layout.symbols).phase_chi2 > 50) == [0, 1, 1, 1]
    wander = follow_phase(symbols, *known, np.full(4, 0.15))
    assert list(wander.evidence > 8) == [0, 1, 1, 1]
    error = np.angle(np.exp(1j * (wander.phases.T - walk)))
    # A Wiener smoother leaves √(q·r)/2 = 0.007 rad², and holding for a block a little more.
    assert np.mean(error**2, axis=0).max() < 0.012


@pytest.mark.parametrize("claimed", [0.01, 0.2, 0.5])
def test_gain_and_noise_are_measured_not_believed(rng, claimed):
    layout = FrameLayout(users=8)
    frame, outputs = frame_and_outputs(layout, rng, 0.2)
    symbols, *known = cut(3 * outputs, claimed, layout)
    fit = calibrate(symbols, *known)
    gain = np.mean(symbols.estimates(slice(layout.symbols)) * frame.conj()).real
    assert gain == pytest.approx(1, abs=0.03)
    assert fit.variance.mean() == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize(("modulation", "variance"), [("bpsk", 0.5), ("16qam", 0.04)])
def test_the_fit_needs_no_pilots_and_no_guess(rng, modulation, variance):
    layout = FrameLayout(modulation=modulation, codewords=16)
    frame, outputs = (part[layout.data] for part in frame_and_outputs(layout, rng, variance))
    estimates, found = fit_gain_and_noise(7 * outputs, layout.constellation)
    assert np.mean(estimates * frame.conj()).real == pytest.approx(1, abs=0.03)
    assert found.mean() == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "16qam"])
def test_llrs_are_the_constellations_in_the_codewords_order(rng, modulation):
    layout = FrameLayout(modulation=modulation, pilots=45)
    _, outputs = frame_and_outputs(layout, rng, 0.3)
    expected = layout.deinterleave(layout.constellation.llrs(outputs[layout.data], 0.3))
    found = codeword_llrs(cut(outputs, 0.3, layout)[0], layout)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_a_user_with_no_signal_gets_no_confidence():
    layout = FrameLayout(users=1)
    symbols, *known = cut(np.zeros((layout.symbols, 1)), np.inf, layout)
    assert calibrate(symbols, *known).variance[0] > 1e3
    assert not codeword_llrs(symbols, layout).any()


@pytest.mark.parametrize("step", [(1, 1), (2, 1), (1, -1), (1, 2)])
@pytest.mark.parametrize("order", "CF")
def test_estimates_may_lie_in_memory_in_any_way(rng, step, order):
    whole = np.array(radio.gaussian(rng, (80, 6)), np.complex64, order=order)
    estimates = whole[:: step[0], :: step[1]][:40, :3]
    symbols = UserSymbols.blank(3, 40, slice(40))
    symbols.fill(estimates, np.ones(3), np.zeros(3, np.int64), 40)
    np.testing.assert_array_equal(symbols.estimates(slice(40)), estimates)
