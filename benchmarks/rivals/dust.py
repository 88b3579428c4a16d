"""The usual ways to a map of column density: smooth and fit each pixel, then add finer scales.

The second is that of Palmeirim et al. (2013), carried on to the shortest band as in hires
(Men'shchikov 2021). Beams are taken as Gaussians, and gains as nominal.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from astropy.wcs import WCS
from scipy import ndimage

from spiremap.core.greybody import BETA, COLUMN_UNIT_CM2, OPACITY_CM2_G
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.core.wcs import pixel_arcsec, pixel_positions, world_to_pixel
from spiremap.dust.bands import Input
from spiremap.dust.calibration import greybodies

FWHM_ARCSEC = {"160um": 13.5, "PSW": 18.2, "PMW": 24.9, "PLW": 36.3}  # as customary
_ERROR = 0.01  # of each band's brightness; only its being a share matters
_LEAST_SHARE = 0.01  # of a band's median, to which darker pixels are raised

Dust = tuple[np.ndarray, np.ndarray]  # H2 per cm2, and K


class Usual:
    """Bands in order of their beams, regridded. Each is `told` its zero level and (y, x) shift."""

    def __init__(
        self, inputs: Sequence[Input], wcs: WCS, shape: tuple[int, int], told: Mapping[str, tuple]
    ) -> None:
        self.inputs, self.pixel, self.images = inputs, pixel_arcsec(wcs), []
        self.widths = [FWHM_ARCSEC[each.name] for each in inputs]
        plane = inputs[0].dataset.footprint.plane
        y, x = plane.project(*pixel_positions(wcs, shape))
        for each in inputs:
            own, (level, dy, dx) = each.data.maps[0], told[each.name]
            image = each.dataset.factors[0] * fill_from_nearest(own.image, np.isnan(own.image))
            at = world_to_pixel(own.wcs, *plane.deproject(y + dy, x + dx))
            self.images.append(ndimage.map_coordinates(image, at, mode="nearest") - level)

    def smoothed(self) -> Dust:
        """At the widest beam."""
        return self._fitted(range(len(self.inputs)), self.widths[-1])

    def sharpened(self) -> Dust:
        """With each narrower band's own detail, at the temperature of the bands as sharp as it."""
        column, temperature = self.smoothed()
        for i in reversed(range(len(self.inputs) - 1)):
            own, wider = self.widths[i : i + 2]
            if i:
                temperature = self._fitted(range(i + 1), own)[1]
            finer = self.images[i] / self._emission(i, temperature)
            column = column + finer - self._widened(finer, own, wider)
        return column, temperature

    def _fitted(self, bands: Sequence[int], fwhm: float) -> Dust:
        skies = np.array([self._band(i, fwhm) for i in bands])
        skies = np.maximum(skies, _LEAST_SHARE * abs(np.median(skies, (1, 2), keepdims=True)))
        curves = [self.inputs[i].passband for i in bands]
        column, temperature = np.exp(
            greybodies(curves, skies, _ERROR * skies, BETA, OPACITY_CM2_G)[0]
        )
        return COLUMN_UNIT_CM2 * column, temperature

    def _emission(self, band: int, temperature: np.ndarray) -> np.ndarray:
        return self.inputs[band].passband.emission(np.log(temperature))[0] / COLUMN_UNIT_CM2

    def _band(self, band: int, fwhm: float) -> np.ndarray:
        return self._widened(self.images[band], self.widths[band], fwhm)

    def _widened(self, image: np.ndarray, fwhm: float, wider: float) -> np.ndarray:
        return ndimage.gaussian_filter(
            image, (wider**2 - fwhm**2) ** 0.5 / FWHM_PER_SIGMA / self.pixel
        )
