"""Choices that every observation through a beam makes alike: its grid, and a first `gamma_x`.

The beam passes nothing at high frequency, so the sky is solved on a grid much coarser than the
output. The brighter the field, the finer that grid must be.
"""

import numpy as np
from scipy import special

from spiremap.core.beams import Beam, fwhm_arcsec, host_transfer, line_amplitude
from spiremap.core.grid import Grid
from spiremap.core.parameters import Parameter
from spiremap.core.splines import spline_error
from spiremap.observations.base import Spectrum

READING_ERROR = 0.2  # allowed at the brightest peak, in units of one sample's noise
LEAST_SQUARE_STEP = 0.02  # over the noise's variance, for an empty sky
MEDIAN_SQUARE = special.ndtri(0.75) ** 2  # of a unit Gaussian
_MARGIN_FWHM = 3.5  # keeps the beam's core from wrapping round the periodic grid
_PIXELS_PER_FWHM = (4.0, 10.0)
_BEAM_ALLOWANCE = 0.85  # a grid serves a fitted beam this much narrower than its estimate
_CYCLES_PER_FWHM = (0.03, 2.0)  # where a step across one beam has its power
_WEIGHT_PIXELS_PER_FWHM = 16  # blurring a lone track more would claim the slope across it as seen
# Beyond these, rounding in float32 comes near the solver's tolerance.
_FLOAT32_CONTRAST, _FLOAT32_SUM_OF_SQUARES = 2000.0, 5e9


def beam_scales(beam_scale: Parameter | float, estimate: float | None) -> tuple[float, float]:
    """The beam's scale to begin with, and the smallest that the grid must serve."""
    if not isinstance(beam_scale, Parameter):
        return beam_scale, beam_scale
    return beam_scale.start, _BEAM_ALLOWANCE * (estimate or beam_scale.start)


def plan_grid(
    y_arcsec: np.ndarray,
    x_arcsec: np.ndarray,
    beam: Beam,
    narrowest: float,
    contrast: float,
    pixels_per_fwhm: float = 0.0,
) -> Grid:
    """The coarsest grid round these positions that reads a point source accurately.

    `narrowest` is the smallest scale of the beam, and `contrast` the source's peak over the noise.
    """
    fwhm = fwhm_arcsec(beam)
    f = np.linspace(0, 3 / (narrowest * fwhm), 300)
    power = line_amplitude(beam, f, narrowest) ** 2
    coarsest, finest = _PIXELS_PER_FWHM
    for density in np.geomspace(max(coarsest, pixels_per_fwhm), finest, 20):
        step = narrowest * fwhm / density
        missed = np.where(f * step < 0.5, 2 * spline_error(np.minimum(f * step, 0.5)) ** 2, 1)
        if contrast * np.sqrt(power @ missed / power.sum()) <= READING_ERROR:
            break
    return Grid.covering(y_arcsec, x_arcsec, float(step), _MARGIN_FWHM * fwhm)


def guess_gamma_x(
    spectrum: Spectrum, beam: Beam, scale: float, lag_arcsec: float, mean_square_step: float
) -> float:
    """The level at which the blurred prior has the data's mean square step across a lag.

        < (m(r + lag) - m(r))^2 > = integral of 2 (1 - J0(2 pi f lag)) B^2 P d^2f / gamma_x

    Offsets do not touch such steps.
    """
    f = np.geomspace(*_CYCLES_PER_FWHM, 200) / (scale * fwhm_arcsec(beam))
    power = abs(host_transfer(beam, f, np.zeros(1), scale)[:, 0]) ** 2 * spectrum(f)
    steps = 2 * (1 - special.j0(2 * np.pi * f * lag_arcsec))
    return float(np.trapezoid(2 * np.pi * f * power * steps, f) / mean_square_step)


def precision_for(contrast: float, sum_of_squares: float) -> str:
    """The working precision, from the data's peak and their squared norm in units of the noise."""
    bright = contrast > _FLOAT32_CONTRAST or sum_of_squares > _FLOAT32_SUM_OF_SQUARES
    return "float64" if bright else "float32"


def weight_cells(
    y_arcsec: np.ndarray, x_arcsec: np.ndarray, grid: Grid, beam: Beam
) -> tuple[np.ndarray, tuple[int, int]]:
    """Each position's flat index on the fine grid of a `Response`, and that grid's shape."""
    fine = int(np.ceil(_WEIGHT_PIXELS_PER_FWHM * grid.step_arcsec / fwhm_arcsec(beam)))
    shape = fine * grid.shape[0], fine * grid.shape[1]
    pixels = np.rint(fine * np.array(grid.to_pixels(y_arcsec, x_arcsec))).astype(int)
    return np.ravel_multi_index(tuple(pixels), shape, mode="wrap").ravel(), shape
