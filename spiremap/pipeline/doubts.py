"""Errors of whole sources, for `error` and the draws. A Gaussian prior on pixels has none such."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA, Grid, hartley, smoothed
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array
from spiremap.observations.maps.defects import Core
from spiremap.priors.adaptive.stage import without_flux

_COHERENT_FWHM = 1.5  # the sigma over which widths err alike: a source, and its aperture's edge
# The share of a core's flux that is in doubt, where the nearest data are `_DEPTH_FWHM` from its
# middle, and its growth with that depth. Simulated cores then lie within about two errors.
_DOUBT, _DEPTH_FWHM, _GROWTH_PER_FWHM, _MOST_DOUBT = 0.16, 0.8, 4.5, 3.0


class Doubt(NamedTuple):
    """How the sky may differ, on the solver's (ny, nx) grid. Each source errs as a whole."""

    sigma: np.ndarray
    draw: Callable[[np.random.Generator], Array]


def of_widths(shrinkage: np.ndarray, precision: ApproximatePrecision) -> Doubt:
    """Whether each peak is a point or a blob, from the prior's `shrinkage`."""
    beam = precision.fwhm_pixels / FWHM_PER_SIGMA
    coherent, point = _COHERENT_FWHM * precision.fwhm_pixels, np.zeros(shrinkage.shape)
    point[0, 0] = 1
    gain = np.linalg.norm(smoothed(point, coherent))
    weight = np.maximum(precision.smooth_weight * precision.blur.max() ** 2, 1e-30)

    def times(factor: np.ndarray | float) -> Array:
        return without_flux(factor * shrinkage, abs(shrinkage), weight, smoothed, beam)

    def draw(random: np.random.Generator) -> Array:
        return times(smoothed(random.standard_normal(point.shape), coherent) / gain)

    return Doubt(np.asarray(times(1.0)), draw)


def in_cores(cores: Sequence[Core], modes: np.ndarray, grid: Grid, fwhm_pixels: float) -> Doubt:
    """What saturated cores may hide, from the sky's mean.

    The prior takes a hole for a chance gap, and fills it smoothly. But saturation blanks the
    brightest pixels, and the farther a source lies from the rim, the less of it shows there.
    """
    number = np.full(grid.shape, -1)
    for i, core in enumerate(cores):
        number[tuple(np.rint(grid.to_pixels(*core.positions_arcsec)).astype(int))] = i
    apart, nearest = ndimage.distance_transform_edt(number < 0, return_indices=True)
    number, sky = number[tuple(nearest)], hartley(modes)
    depth = np.array([core.depth_arcsec for core in cores]) / (fwhm_pixels * grid.step_arcsec)
    share = np.minimum(_DOUBT * np.exp(_GROWTH_PER_FWHM * (depth - _DEPTH_FWHM)), _MOST_DOUBT)
    height = np.maximum(smoothed(sky, fwhm_pixels / 4) - smoothed(sky, 3 * fwhm_pixels), 0)
    sigma = share[number] * height * np.exp(-((2 * apart / fwhm_pixels) ** 2))
    return Doubt(sigma, lambda random: sigma * random.standard_normal(len(cores))[number])
