"""Checks of a map's fit that need no truth, on the whitened residuals of one posterior draw."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.observations.maps.pixels import Pixels

_LEAST_COVER = 0.1  # of a beam's pixels; a lone one on the rim is no place


class Checks(NamedTuple):
    residual: float  # rms, over that expected
    correlation: float  # of adjacent pixels, less that expected
    worst_misfit: float  # the largest mean over a beam, in its own errors
    worst_place_arcsec: tuple[float, float]  # (y, x)

    @classmethod
    def of(cls, pixels: Pixels, whitened: np.ndarray) -> "Checks":
        image, (variance, adjacent) = pixels.on_grid(whitened), pixels.whitening.expected
        squares = np.sum(image**2)
        pairs = np.sum(image[:, 1:] * image[:, :-1]) + np.sum(image[1:] * image[:-1])
        sigma = max(pixels.image.fwhm_pixels / FWHM_PER_SIGMA, 0.7)
        # A Gaussian's square is one of sigma / root 2, over 4 pi sigma^2.
        total, cover = (
            ndimage.gaussian_filter(a, s, mode="constant")
            for a, s in ((image, sigma), (1.0 * pixels.image.good, sigma / 2**0.5))
        )
        misfit = abs(total) * sigma * np.sqrt(4 * np.pi / np.maximum(cover, _LEAST_COVER))
        worst = np.argmax(pixels.flat(misfit))
        return cls(
            float(np.sqrt(squares / len(whitened) / variance)),
            float(pairs / squares / 2 - adjacent),
            float(pixels.flat(misfit)[worst]),
            tuple(pixels.positions_arcsec[:, worst]),
        )
