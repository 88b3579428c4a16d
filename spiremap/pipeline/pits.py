"""Filling the pits beside sources, which no Gaussian prior on a grid can avoid.

Each is filled from its own rim, so the flux stays. The draws move as the map does.
"""

import dataclasses

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.core.wcs import pixel_arcsec
from spiremap.results.record import PLANCK_LEVEL, diagnostic, diffuse_sky, from_maps, prior_held
from spiremap.results.result import Result

_FIRST_REACH = 0.5  # of the beam's sigma: the data hardly see flux that moves so little
_DIP_SIGMAS = 5  # a dip is the lowest point of a box two beams wide
_WIDENING, _ROUNDS, _RIPPLE_ROUNDS = 1.3, 12, 4
# In steps of the solver's grid: sigmas that take away its finest detail and a ripple's whole wave,
# and the side of a box that holds a point and its first lobes.
_FINEST_STEPS, _RIPPLE_STEPS, _LOBES_STEPS = 0.7, 1.2, 5
_DEEPEST_LOBE = 0.3  # of a point's finest detail, about as for a sinc


def without_ripples(result: Result) -> Result:
    """Without the dark lobes that the solver's grid gives to a peak too sharp for it.

    A pixel is lifted to the darkest level round about, but by no more than the lobe of the nearest
    peak. So real voids and negative sources stay. A stated resolution has no such detail.
    """
    if not prior_held(result) or result.settings.get("resolution"):
        return result
    step = diagnostic(result, "grid_step_arcsec") / pixel_arcsec(result.wcs)
    old = diffuse_sky(result)
    old, box = fill_from_nearest(old, np.isnan(old)), int(_LOBES_STEPS * step) | 1
    darkest = ndimage.minimum_filter(ndimage.gaussian_filter(old, _RIPPLE_STEPS * step), box)
    peak = ndimage.maximum_filter(old - ndimage.gaussian_filter(old, _FINEST_STEPS * step), box)
    height = old - np.minimum(darkest, old + _DEEPEST_LOBE * np.maximum(peak, 0))
    return _moved(result, height, _filled(height, _FINEST_STEPS * step, _RIPPLE_ROUNDS))


def without_pits(result: Result) -> Result:
    """Nowhere below zero, if the sky is positive wherever the beam saw it.

    Timelines have no zero of their own, so they need Planck's.
    """
    old = np.nan_to_num(diffuse_sky(result))
    has_zero = from_maps(result) or result.settings.get("zero_level") == PLANCK_LEVEL
    if not (has_zero and result.settings["prior"] == "adaptive" and np.any(old < 0)):
        return result
    sigma = diagnostic(result, "beam_fwhm_arcsec") / FWHM_PER_SIGMA / pixel_arcsec(result.wcs)
    if not _positive(result, old, sigma):
        return result
    return _moved(result, old, np.maximum(_filled(old, _FIRST_REACH * sigma, _ROUNDS), 0))


def _positive(result: Result, image: np.ndarray, sigma_pixels: float) -> bool:
    """Whether the data are, and no dip in them is a source that is surely below zero."""
    seen = np.isfinite(result.naive)
    blurred = ndimage.gaussian_filter(fill_from_nearest(result.naive, ~seen), sigma_pixels)
    box = int(_DIP_SIGMAS * sigma_pixels) | 1
    dips = (blurred == ndimage.minimum_filter(blurred, box)) & ndimage.minimum_filter(seen, box)
    sharper = ndimage.gaussian_filter(image, _FIRST_REACH * sigma_pixels)
    # On a source itself the error is the doubt about its width, which says nothing of its sign.
    error = ndimage.minimum_filter(np.nan_to_num(result.error, nan=np.inf), box)
    return bool(np.all(blurred[seen] > 0) and np.all((sharper + error)[dips] >= 0))


def _filled(image: np.ndarray, sigma_pixels: float, rounds: int) -> np.ndarray:
    """Of the same sum. Ever farther pixels pay for a negative one, as they can afford."""
    for sigma in sigma_pixels * _WIDENING ** np.arange(rounds):
        held, debt = np.maximum(image, 0), np.maximum(-image, 0)
        if not debt.any():
            break
        near = ndimage.gaussian_filter(held, sigma)
        paid = np.minimum(debt, near)
        image = held * (1 - ndimage.gaussian_filter(paid / (near + 1e-300), sigma)) - debt + paid
    return image


def _moved(result: Result, old: np.ndarray, new: np.ndarray) -> Result:
    """The old is taken off first, so that a zero stays exact."""
    return dataclasses.replace(
        result,
        image=result.image - old + new,
        diffuse=None if result.diffuse is None else result.diffuse - old + new,
        draws=None if result.draws is None else result.draws + np.float32(new - old),
    )
