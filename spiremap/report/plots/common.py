"""What the figures share: the canvas, the well-covered area and the truth on the map's grid."""

import io
from typing import Any

import numpy as np
from astropy.wcs import WCS
from matplotlib.figure import Figure
from scipy import ndimage

from spiremap.core.errors import InputError
from spiremap.core.wcs import pixel_arcsec, pixel_positions, world_to_pixel
from spiremap.results.result import Result, per_mjy_sr

OURS, NAIVE, TRUTH = "#0b63b0", "#d9730d", "black"

# Sample counts in pixels finer than a beam are patchy, so they are judged on this scale.
_COVERAGE_SMOOTHING_ARCSEC = 15.0


class _NotebookFigure(Figure):
    """IPython displays a plain `Figure` only once pyplot has set up its inline backend."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width_inches: float, height_inches: float) -> Figure:
    return _NotebookFigure(figsize=(width_inches, height_inches), layout="constrained")


def literal(text: Any) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return str(text).replace("$", r"\$")


def well_covered(result: Result) -> np.ndarray:
    """Return the mask of the observed area without its thinly sampled rim."""
    observed = np.isfinite(result.image)
    if not observed.any():
        raise InputError("the map has no observed pixel to draw")
    sigma = _COVERAGE_SMOOTHING_ARCSEC / pixel_arcsec(result.wcs)
    smooth = ndimage.gaussian_filter(np.asarray(result.coverage, dtype=float), sigma)
    return observed & (smooth >= 0.4 * np.median(smooth[observed]))


def truth_on_grid(result: Result, truth: Any) -> np.ndarray:
    """Return the truth on the result's grid, in its unit and at its zero level."""
    pair = (truth.truth, truth.wcs) if hasattr(truth, "truth") else truth
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    if not (is_pair and np.ndim(pair[0]) == 2 and isinstance(pair[1], WCS)):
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
    if blank.any():  # one NaN would spread through the whole spline
        nearest = ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True)
        sky = sky[tuple(nearest)]
    values = ndimage.map_coordinates(sky, where_or_off, mode="nearest") * per_mjy_sr(result)
    return np.where(known, values + np.mean((result.image - values)[shared]), np.nan)
