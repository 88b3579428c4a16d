"""How sharp a posterior is. Lengths are in pixels of the solver's grid."""

import numpy as np
from scipy import special

from spiremap.core.grid import hartley, smoothed
from spiremap.core.precision import ApproximatePrecision
from spiremap.sample.posterior import Posterior

_HALF_POWER_CYCLES = 2 * np.log(2) / np.pi  # per FWHM, where a Gaussian's transfer is one half
_RING_WIDTH = 0.04  # cycles per FWHM of the beam: narrow, yet with many modes in each
_PROFILE_RINGS, _PROFILE_RADII = 400, 2000  # per cycle per pixel; across half the grid


def data_fwhm(posterior: Posterior) -> float:
    """The resolution down to which the data, not the prior, decide the map; NaN if nowhere.

    It is the FWHM of the Gaussian that passes one half at the frequency where, over the covered
    area, the mean's power falls to that of a draw's departure from it.
    """
    precision, mean = posterior.precision, np.asarray(posterior.mean.modes)
    window = smoothed(1.0 * precision.covered, precision.fwhm_pixels / 2) ** 2
    width = max(_RING_WIDTH / precision.fwhm_pixels, 1 / min(mean.shape))
    rings = np.rint(precision.frequency / width).astype(int).ravel()

    def power(modes: np.ndarray) -> np.ndarray:
        # Flattened first, or the window would leak the long waves' power into the short.
        return np.bincount(
            rings, hartley(window * hartley(precision.frequency * modes)).ravel() ** 2
        )

    errors = np.mean([power(draw - mean) for draw in posterior.chains.state.sky.modes], axis=0)
    limit = np.sqrt(np.mean((power(mean) > errors)[rings]) / np.pi)
    return float(_HALF_POWER_CYCLES / limit) if limit else np.nan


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
