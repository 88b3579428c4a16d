"""The level that the sky stays above, and the sky's height over it.

The evidence alone would raise the floor until it touched the darkest pixel, as for any lognormal
with a free threshold. So it is set by the darkest place that the data call for. Dark lanes and
negative sources take it down with them; a thin pit beside a bright peak does not.
"""

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA, smoothed
from spiremap.core.images import fill_from_nearest
from spiremap.core.precision import ApproximatePrecision

_DARKEST_FWHM = 0.3  # a Gaussian this wide fills a peak's pit, and keeps much of a true dip
# The floor lies below the darkest place by this share of its depth under the median, and so many
# times the noise in a beam. A closer floor flattens a true dip's bottom, and gives it rings.
_MARGIN_SHARE, _MARGIN_SIGMAS = 0.3, 3.0
_LEAST_HEIGHT = 0.2  # of that margin; a deeper hole in the logarithm would stall the solver
_LINEAR_FALL = 0.5  # a step may take this share of a height; beyond it the fall is slowed
_DARK_SKEWNESS = -0.7  # a Gaussian sky of 200 beams scatters by 0.15


def polarity(sky: np.ndarray, precision: ApproximatePrecision) -> int:
    """-1 if the sky is plainly dark on bright. It is then turned over, and has a ceiling."""
    blurred = smoothed(sky, precision.fwhm_pixels / FWHM_PER_SIGMA)
    detail = (blurred - smoothed(blurred, precision.fwhm_pixels))[precision.covered]
    detail = (detail - detail.mean()) / (detail.std() or 1)
    return -1 if np.mean(detail**3) < _DARK_SKEWNESS else 1


def first_height(sky: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    """From the (ny, nx) mean under a stationary prior, blurred so that it has no rings."""
    covered, fwhm = precision.covered, precision.fwhm_pixels
    blurred = smoothed(sky, fwhm / FWHM_PER_SIGMA)
    logs = np.log(fill_from_nearest(blurred - _floor(blurred, precision)[0], ~covered))
    inside = np.exp(-((ndimage.distance_transform_edt(~covered) / fwhm) ** 2))
    return np.exp(inside * smoothed(logs, 1.0) + (1 - inside) * smoothed(logs, fwhm))


def next_height(
    sky: np.ndarray, before: np.ndarray, precision: ApproximatePrecision
) -> tuple[np.ndarray, np.ndarray]:
    """The heights after and `before` a Gauss-Newton step to this `sky`, over a new floor.

    The step is taken in brightness, in which the data are linear, so that even the brightest stay
    fitted. Only where it would come near the floor is it cut short.
    """
    sigma = _DARKEST_FWHM * precision.fwhm_pixels / FWHM_PER_SIGMA
    floor, margin = _floor(smoothed(sky, sigma), precision)
    before = np.maximum(before - floor, _LEAST_HEIGHT * margin)
    ratio = kept_positive((sky - floor) / before, _LINEAR_FALL)
    return np.maximum(before * ratio, _LEAST_HEIGHT * margin), before


def kept_positive(ratio: np.ndarray, linear_fall: float) -> np.ndarray:
    """A ratio as it is, down to ``1 - linear_fall``; from there a hyperbola takes it towards 0."""
    bend = 1 - linear_fall
    return np.where(ratio > bend, ratio, bend**2 / (2 * bend - np.minimum(ratio, bend)))


def _floor(sky: np.ndarray, precision: ApproximatePrecision) -> tuple[float, float]:
    """Its level, and how far that is below this sky's darkest place."""
    darkest, median = np.percentile(sky[precision.covered], (0, 50))
    margin = _MARGIN_SHARE * (median - darkest) + _MARGIN_SIGMAS * precision.beam_noise
    return darkest - margin, margin
