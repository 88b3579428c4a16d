"""Keeping the map of a positive sky above zero, which no Gaussian prior can promise."""

import dataclasses

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.wcs import pixel_arcsec
from spiremap.results.record import PLANCK_LEVEL, diagnostic, from_maps
from spiremap.results.result import Result

_FIRST_REACH = 0.5  # of the beam's sigma: the data hardly see flux that moves so little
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
    seen = np.isfinite(result.naive)
    if np.any(ndimage.gaussian_filter(np.where(seen, result.naive, 0), sigma)[seen] <= 0):
        return result
    old, new = np.nan_to_num(diffuse), filled(np.nan_to_num(diffuse), _FIRST_REACH * sigma)
    moved = {"image": result.image - old + new}
    if result.diffuse is not None:
        moved["diffuse"] = result.diffuse - old + new
    if result.draws is not None:
        moved["draws"] = result.draws + (new - old).astype(result.draws.dtype)
    return dataclasses.replace(result, **moved)  # type: ignore[arg-type]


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
