"""What the figures share: colours, scales, the well-covered area and the regridded truth."""

import io
import math
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from astropy.wcs import WCS
from matplotlib.figure import Figure
from scipy import ndimage

from spiremap.core.errors import InputError
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.core.wcs import pixel_arcsec, pixel_positions, world_to_pixel
from spiremap.files.cards import resolution_arcsec
from spiremap.results.record import diagnostic, per_mjy_sr
from spiremap.results.result import Result

OURS, NAIVE, TRUTH = "#0b63b0", "#d9730d", "black"

# Sample counts in pixels finer than a beam are patchy, so they are judged on this scale.
_COVERAGE_SMOOTHING_BEAMS = 0.6
_USUAL_PIXELS_PER_BEAM = 6.0  # for a result that records no beam
_RIM_COVERAGE = 0.4  # of the median: below the half that one of two crossed scans gives


class HasTruth(Protocol):
    """A simulation, or anything else with a true sky on a grid."""

    @property
    def truth(self) -> np.ndarray: ...

    @property
    def wcs(self) -> WCS: ...


Truth: TypeAlias = HasTruth | tuple[np.ndarray, WCS]


class _NotebookFigure(Figure):
    """IPython displays a plain `Figure` only once pyplot has set up its inline backend."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width_inches: float, height_inches: float) -> Figure:
    return _NotebookFigure(figsize=(width_inches, height_inches), layout="constrained")


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return str(text).replace("$", r"\$")


def beam_arcsec(result: Result) -> float:
    """Return the FWHM of the input's beam, which sets the figures' angular scales."""
    fwhm = diagnostic(result, "beam_fwhm_arcsec")
    return fwhm if 0 < fwhm < math.inf else _USUAL_PIXELS_PER_BEAM * pixel_arcsec(result.wcs)


def well_covered(result: Result) -> np.ndarray:
    """Return the mask of the observed area without its thinly sampled rim."""
    observed = np.isfinite(result.image)
    if not observed.any():
        raise InputError("the map has no observed pixel to draw")
    sigma = _COVERAGE_SMOOTHING_BEAMS * beam_arcsec(result) / pixel_arcsec(result.wcs)
    smooth = ndimage.gaussian_filter(np.asarray(result.coverage, dtype=float), sigma)
    return observed & (smooth >= _RIM_COVERAGE * np.median(smooth[observed]))


def truth_on_grid(result: Result, truth: Truth) -> np.ndarray:
    """Return the truth on the result's grid, in its unit, at its resolution and zero level."""
    pair: Sequence[Any] = getattr(truth, "truth", None), getattr(truth, "wcs", None)
    if isinstance(truth, tuple | list):
        pair = truth
    if not (len(pair) == 2 and np.ndim(pair[0]) == 2 and isinstance(pair[1], WCS)):
        raise InputError("truth must be (2-D array in MJy/sr, WCS) or have .truth and .wcs")
    sky = np.asarray(pair[0], dtype=float)
    where = world_to_pixel(pair[1].celestial, *pixel_positions(result.wcs, result.image.shape))
    where_or_off = np.nan_to_num(where, nan=-1.0)
    blank = ~np.isfinite(sky)
    known = ndimage.map_coordinates(~blank, where_or_off, order=0, mode="grid-constant")
    known &= np.isfinite(result.image)
    shared = known & well_covered(result)
    if not shared.any():
        raise InputError("the truth does not overlap the observed area")
    sky = fill_from_nearest(sky, blank)  # one NaN would spread through the whole spline
    if fwhm := resolution_arcsec(result.settings):
        sigma = fwhm / FWHM_PER_SIGMA / pixel_arcsec(pair[1].celestial)
        sky = ndimage.gaussian_filter(sky, sigma, mode="nearest")
    values = ndimage.map_coordinates(sky, where_or_off, mode="nearest") * per_mjy_sr(result)
    return np.where(known, values + np.mean((result.image - values)[shared]), np.nan)
