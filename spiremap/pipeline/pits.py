"""Keeping the map of a positive sky above zero, which no Gaussian prior can promise."""

import dataclasses

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.core.wcs import pixel_arcsec
from spiremap.results.record import PLANCK_LEVEL, diagnostic, from_maps
from spiremap.results.result import Result

_FIRST_REACH = 0.5  # of the beam's sigma: the data hardly see flux that moves so little
_DIP_SIGMAS = 5  # a dip is the lowest point of a box two beams wide
_WIDENING, _ROUNDS = 1.3, 12


def without_pits(result: Result) -> Result:
    """With each pit filled from its own rim, if the sky is positive wherever the beam saw it.

    The draws move as the map does. Timelines have no zero of their own, so they need Planck's.
    """
    diffuse = result.image if result.diffuse is None else result.diffuse
    has_zero = from_maps(result) or result.settings.get("zero_level") == PLANCK_LEVEL
    if not (has_zero and result.settings["prior"] == "adaptive" and np.any(diffuse < 0)):
        return result
    sigma = diagnostic(result, "beam_fwhm_arcsec") / FWHM_PER_SIGMA / pixel_arcsec(result.wcs)
    old = np.nan_to_num(diffuse)
    if not _positive(result.naive, old, sigma):
        return result
    new = filled(old, _FIRST_REACH * sigma)
    moved = {"image": result.image - old + new}
    if result.diffuse is not None:
        moved["diffuse"] = result.diffuse - old + new
    if result.draws is not None:
        moved["draws"] = result.draws + (new - old).astype(result.draws.dtype)
    return dataclasses.replace(result, **moved)  # type: ignore[arg-type]


def _positive(naive: np.ndarray, image: np.ndarray, sigma_pixels: float) -> bool:
    """Whether the data are, and no dip in them is a source that lies below zero once sharpened."""
    seen = np.isfinite(naive)
    blurred = ndimage.gaussian_filter(fill_from_nearest(naive, ~seen), sigma_pixels)
    box = int(_DIP_SIGMAS * sigma_pixels) | 1
    dips = (blurred == ndimage.minimum_filter(blurred, box)) & ndimage.minimum_filter(seen, box)
    sharper = ndimage.gaussian_filter(image, _FIRST_REACH * sigma_pixels)
    return bool(np.all(blurred[seen] > 0) and np.all(sharper[dips] >= 0))


def filled(image: np.ndarray, sigma_pixels: float) -> np.ndarray:
    """Of the same sum, and nowhere negative.

    Each pixel's debt is shared by those near it, in proportion to what they hold.
    """
    for sigma in sigma_pixels * _WIDENING ** np.arange(_ROUNDS):
        held, debt = np.maximum(image, 0), np.maximum(-image, 0)
        if not debt.any():
            break
        near = ndimage.gaussian_filter(held, sigma)
        paid = np.minimum(debt, near)
        image = held * (1 - ndimage.gaussian_filter(paid / (near + 1e-300), sigma)) - debt + paid
    return np.maximum(image, 0)
