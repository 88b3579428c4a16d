"""How sharp a posterior is. Lengths are in pixels of the solver's grid."""

import numpy as np
from scipy import special

from spiremap.core.grid import hartley
from spiremap.core.precision import ApproximatePrecision

_HALF_POWER_CYCLES = 2 * np.log(2) / np.pi  # per FWHM, where a Gaussian's transfer is one half
_RING_WIDTH = 0.1  # of its frequency: narrow, yet with many modes
_BISECTIONS = 10  # to 1% in frequency
_PROFILE_RINGS, _PROFILE_RADII = 400, 2000  # per cycle per pixel; across half the grid


def data_fwhm(precision: ApproximatePrecision, mean: np.ndarray) -> float:
    """The resolution down to which the data, not the prior, decide the map; NaN if nowhere.

    It is the FWHM of the Gaussian that passes one half at the frequency where the sky's signal, on
    average over the field, falls to the noise. At a signal-to-noise power s the `mean` (modes),
    seen through the beam, has s^2 / (1 + s) of the noise's power: one half at s = 1.
    """
    seen, weight = precision.blur * mean, precision.smooth_weight * precision.covered
    longest = 1 / min(mean.shape)
    low, high = longest, 0.5
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        ring = abs(precision.frequency - middle) < max(_RING_WIDTH * middle, longest) / 2
        power = np.sum(weight * hartley(ring * seen) ** 2) / precision.covered.mean() / ring.sum()
        low, high = (middle, high) if power > 1 / 2 else (low, middle)
    return float(_HALF_POWER_CYCLES / low) if low > longest else np.nan


def faint_fwhm(precision: ApproximatePrecision, scale: float) -> float:
    """FWHM of the mean's response to a faint point, where the prior has this local `scale`.

    The response has the transfer function ``s / (1 + s)``, with s the signal-to-noise power.
    """
    snr = scale**2 * precision.signal_to_noise
    rings = np.rint(precision.frequency * _PROFILE_RINGS).astype(int).ravel()
    passed = np.bincount(rings, (snr / (1 + snr)).ravel())
    radius = np.linspace(0, min(snr.shape) / 2, _PROFILE_RADII)
    frequency = np.arange(len(passed)) / _PROFILE_RINGS
    profile = special.j0(2 * np.pi * np.outer(radius, frequency)) @ passed
    return float(2 * radius[np.argmax(np.append(profile[:-1] < profile[0] / 2, True))])
