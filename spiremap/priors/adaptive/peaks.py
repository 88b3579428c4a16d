"""Signs of a beam too wide: a peak in the data that is too sharp for it, and rings in the map."""

import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid, convolve, hartley, smoothed
from spiremap.core.images import fill_from_nearest
from spiremap.core.precision import ApproximatePrecision

_BOX_FWHM = 6  # the beam has fallen to a thousandth at its edge
_PEAK_FWHM = 4  # a peak is the highest point of this box, which its own sidelobes are not
_NOISE_ALLOWANCE = 5  # times the noise in a beam, added to a peak's height
_FAINT_PERCENTILE = 20  # of the sky above its floor: how uneven the floor itself is
_GRAIN_FWHM = 0.08  # smooths away what only single pixels hold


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


def ringing(modes: np.ndarray, precision: ApproximatePrecision) -> float:
    """The flux missing in troughs over the flux above the floor, where the data are good.

    The floor follows the darkest beam near by, as the data do not set a zero level.
    """
    covered, fwhm = precision.covered, precision.fwhm_pixels
    blurred, box = hartley(precision.blur * modes), int(_BOX_FWHM * fwhm) | 1
    floor = ndimage.minimum_filter(fill_from_nearest(blurred, ~covered), box, mode="nearest")
    floor = ndimage.uniform_filter(floor, box, mode="nearest")
    noise = precision.typical_weight**-0.5 / fwhm
    slack = (np.percentile((blurred - floor)[covered], _FAINT_PERCENTILE) + 3 * noise) / 2
    above = (smoothed(hartley(modes), _GRAIN_FWHM * fwhm) - floor)[covered]
    return float(np.maximum(-above - 3 * slack, 0).mean() / (abs(above.mean()) + noise))
