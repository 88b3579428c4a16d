"""Fine structure that the data cannot rule out, though the adaptive prior leaves it out.

That prior takes a quiet area to be smooth at every scale, so its errors need an allowance.
"""

from collections.abc import Callable

import numpy as np

from spiremap.core.precision import Landscape
from spiremap.priors.base import Spectrum
from spiremap.sample.posterior import resolution
from spiremap.sample.workspace import Adapted

_FLATTEST_SLOPES = (-2.5, -2.3)


def unseen_power(
    landscape: Landscape, adapted: Adapted, spectrum: Spectrum, step_arcsec: float
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A spectral density against (fy, fx) per arcsec, at the frequencies that the beam removes."""
    fwhm_arcsec = landscape.fwhm_pixels * step_arcsec
    # Faint sources whose power, where the beam passes half, equals the noise's.
    white = 4 * step_arcsec**2 / landscape.typical_weight
    # A slope at its bound means a sky flatter than the prior can follow.
    size = np.median(adapted.roughness.size[landscape.covered()])
    limit = max(resolution(landscape, size)[1] / step_arcsec, 0.1 / fwhm_arcsec)
    at_limit = size**2 / (adapted.gamma_x * spectrum.precision(adapted._asdict(), limit))
    at_limit *= np.interp(adapted.slope, _FLATTEST_SLOPES, [0, 1])

    def power(fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
        f = np.hypot(fy, fx)
        return (f * fwhm_arcsec > 1) * np.maximum(white, at_limit * limit / np.maximum(f, limit))

    return power
