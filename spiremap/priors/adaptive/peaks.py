"""Whether the data hold a peak too sharp for the beam."""

import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid, convolve, hartley
from spiremap.core.images import fill_from_nearest
from spiremap.core.precision import ApproximatePrecision

_BOX_FWHM = 6  # the beam has fallen to a thousandth at its edge
_PEAK_FWHM = 4  # a peak is the highest point of this box, which its own sidelobes are not
_NOISE_ALLOWANCE = 5  # times the noise in a beam, added to a peak's height


def narrowest_peak(modes: np.ndarray, precision: ApproximatePrecision) -> float:
    """The width of the sharpest peak in the data over the beam's; infinite if there is none.

    However sharp a positive sky is, the logarithm of its blurred image m bends no faster at a peak
    than the beam's own, so a value below 1 shows a beam too wide. `modes` is the sky's mean under
    a stationary prior, which lets m follow bright data.
    """
    fy, fx = Grid((modes.shape[0], modes.shape[1]), 1.0).frequencies
    dy, dx = 2j * np.pi * fy[:, None], 2j * np.pi * fx

    def bend(seen: np.ndarray, height: np.ndarray, at: np.ndarray) -> np.ndarray:
        """The mean eigenvalue of the Hessian of -log m."""
        y, x, laplacian = (
            hartley(convolve(seen, each))[at] / height[at] for each in (dy, dx, dy**2 + dx**2)
        )
        return np.asarray(y**2 + x**2 - laplacian) / 2

    seen, fwhm, covered = precision.blur * modes, precision.fwhm_pixels, precision.covered
    m, beam = fill_from_nearest(hartley(seen), ~covered), hartley(precision.blur)
    floor = ndimage.minimum_filter(m, int(_BOX_FWHM * fwhm) | 1)
    noise = np.maximum(precision.smooth_weight, 1e-30) ** -0.5 / fwhm
    peaks = m == ndimage.maximum_filter(m, int(_PEAK_FWHM * fwhm) | 1)
    peaks &= ndimage.minimum_filter(covered, int(fwhm) | 1)
    sharpest = bend(seen, m - floor + _NOISE_ALLOWANCE * noise, peaks).max(initial=0)
    allowed = bend(precision.blur, beam, beam == beam.max()).max()
    return float(np.sqrt(allowed / sharpest)) if sharpest > 0 else np.inf
