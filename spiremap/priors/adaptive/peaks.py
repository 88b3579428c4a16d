"""Signs of a beam too wide: a peak in the data that is too sharp for it, and rings in the map."""

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA, Grid, convolve, hartley, smoothed
from spiremap.core.images import fill_from_nearest
from spiremap.core.precision import ApproximatePrecision

_BOX_FWHM = 6  # the beam has fallen to a thousandth at its edge
_PEAK_FWHM = 4  # a peak is the highest point of this box, which its own sidelobes are not
_NOISE_ALLOWANCE = 5  # times the noise in a beam, added to a peak's height
_FAINT_PERCENTILE = 20  # of the sky above its floor: how uneven the floor itself is
_FLOOR_PERCENTILE, _TROUGH_SIGMA = 1, 30.0  # in the noise of a beam, which sharpening raises
_PIT_FWHM = 0.23  # fills the pit that a point between the grid's nodes has beside it
_THIN_RING_FWHM = 0.3  # fills the prior's own ring round a point of 10,000 sigma
_DIP_SHARE = 0.25  # of the data's range near by: a ring leaves them no such dip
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
    blurred = hartley(precision.blur * modes)
    floor = _darkest(blurred, precision)
    floor = ndimage.uniform_filter(floor, int(_BOX_FWHM * fwhm) | 1, mode="nearest")
    noise = precision.beam_noise
    slack = (np.percentile((blurred - floor)[covered], _FAINT_PERCENTILE) + 3 * noise) / 2
    above = (smoothed(hartley(modes), _GRAIN_FWHM * fwhm) - floor)[covered]
    return float(np.maximum(-above - 3 * slack, 0).mean() / (abs(above.mean()) + noise))


def trough_beams(modes: np.ndarray, precision: ApproximatePrecision) -> float:
    """The largest area round one place, in beams, that is far darker than the whole field's data.

    However shallow such a trough is beside its peak, it shows on a logarithmic scale. A sky that is
    only sharper than the data falls by less than they rise from their floor to their median.
    """
    covered, fwhm = precision.covered, precision.fwhm_pixels
    blurred = hartley(precision.blur * modes) / precision.blur.max()
    low, middle = np.percentile(blurred[covered], (_FLOOR_PERCENTILE, 50))
    noise = precision.beam_noise
    floor = np.minimum(low, _darkest(blurred, precision)) - (middle - low) - _TROUGH_SIGMA * noise
    dark = covered & (smoothed(hartley(modes), _THIN_RING_FWHM * fwhm) < floor)
    box = int(2 * _BOX_FWHM * fwhm) | 1
    return float(ndimage.uniform_filter(1.0 * dark, box, mode="constant").max() * (box / fwhm) ** 2)


def deepest_ring(
    modes: np.ndarray, view: np.ndarray, precision: ApproximatePrecision
) -> tuple[float, tuple[int, int]]:
    """The worst trough of the sky seen through the transfer function `view`, and its pixel.

    That is its depth below the darkest beam near by, over the height of the brightest. A dip that
    the data show is rightly deeper once it is sharpened, so it does not count.
    """
    fwhm = precision.fwhm_pixels
    blurred = smoothed(hartley(modes), fwhm / FWHM_PER_SIGMA)  # wings would lift the floor
    floor, top = _darkest(blurred, precision), -_darkest(-blurred, precision)
    noise = np.maximum(precision.smooth_weight, 1e-30) ** -0.5
    depth = floor - smoothed(hartley(view * modes), _PIT_FWHM * fwhm)
    depth *= ndimage.minimum_filter(precision.covered, int(fwhm) | 1)
    depth *= _usual(blurred, precision) - blurred < _DIP_SHARE * (top - floor)
    depth /= top - floor + _NOISE_ALLOWANCE * noise
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    return max(float(depth.max()), 0.0), (int(row), int(column))


def _usual(blurred: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    """The median near by."""
    step, (ny, nx) = max(round(precision.fwhm_pixels), 1), blurred.shape
    cells = fill_from_nearest(blurred, ~precision.covered)[::step, ::step]
    cells = ndimage.median_filter(cells, _BOX_FWHM + 1, mode="nearest")
    return cells[np.arange(ny)[:, None] // step, np.arange(nx) // step]


def _darkest(blurred: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    box = int(_BOX_FWHM * precision.fwhm_pixels) | 1
    return ndimage.minimum_filter(
        fill_from_nearest(blurred, ~precision.covered), box, mode="nearest"
    )
