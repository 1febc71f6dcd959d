"""What a first look at a frame says is wrong with it, if anything."""

import math

import numpy as np

from bitstation.arrays import Array
from bitstation.detection.carriers import SEGMENTS, Carriers
from bitstation.detection.looks import UNHEARD, Looks
from bitstation.kernels.jit import kernel
from bitstation.waveform.constellation import Constellation

# Variance, relative to the squared distance from a point to a boundary, at which errors begin.
_POOR = 0.8
# Changes over the frame count from these χ² (chance: 10⁻⁵) and these relative sizes.
_PHASE_CHI2, PHASE_CHANGE = 50.0, 0.3
_POWER_CHI2, _POWER_CHANGE = 36.0, 0.08


def poor_variance(constellation: Constellation) -> float:
    """The variance from which decoding begins to fail."""
    return float(_POOR * constellation.levels[0] ** 2)


def symptoms(looks: Looks, carriers: Carriers) -> Array:
    """Bool (frame, 3): whether some user's phase wanders, its channel fades, or it is poor."""
    found = np.zeros((len(looks.frames), 3), bool)
    has_stretches = np.array([bool(frame.stretches) for frame in looks.frames])
    poor = poor_variance(looks.frames[0].constellation)
    _diagnose(looks.figures, *carriers[1:5], has_stretches, poor, found)
    return found


@kernel
def _diagnose(
    figures: Array,
    phase_chi2: Array,
    phase_change: Array,
    power_chi2: Array,
    power_change: Array,
    has_stretches: Array,
    poor: float,
    found: Array,
) -> None:
    for frame in range(len(found)):
        wanders = fades = is_poor = False
        # Neighbouring frames that come and go change the power too, and a clear look can ignore it.
        is_clear = has_stretches[frame]
        changes = freedom = 0.0
        for user in range(figures.shape[2]):
            at = frame, user
            variance, predicted = figures[0, frame, user], figures[1, frame, user]
            is_clear &= (variance < 0.75 * poor) & (power_change[at] < 2.5 * _POWER_CHANGE)
            if predicted < UNHEARD:
                is_changing = power_change[at] > _POWER_CHANGE
                wanders |= (phase_chi2[at] > _PHASE_CHI2) & (phase_change[at] > PHASE_CHANGE)
                fades |= (power_chi2[at] > _POWER_CHI2) & is_changing
                # Fading that is over within the preamble leaves the data steady, but faint.
                fades |= figures[2, frame, user] ** 2 * (1 + variance) < 0.7 * (1 + predicted)
                is_poor |= variance > poor
                changes, freedom = changes + power_chi2[at] * is_changing, freedom + SEGMENTS - 1
        fades |= changes > freedom + 4 * math.sqrt(2 * freedom) + 8
        if not is_clear:
            found[frame, 0], found[frame, 1], found[frame, 2] = wanders, fades, is_poor
