"""One map against the current sky: its variance, and what its calibration is fitted to."""

import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid, convolve, hartley
from spiremap.observations.ellipticity import Ellipticity
from spiremap.observations.maps.pixels import Pixels
from spiremap.observations.maps.variance import PixelVariance, fit_variance
from spiremap.observations.model_error import Relief


class Model:
    """A map's model and its derivatives at the good pixels, in the sampler's unit."""

    def __init__(
        self, pixels: Pixels, grid: Grid, blurred: np.ndarray, shift_arcsec: np.ndarray
    ) -> None:
        """`blurred` are the (ny, nx) modes of the sky through the map's beam."""
        (fy, fx), self.pixels = grid.frequencies, pixels
        self._modes = convolve(blurred, pixels.image.window(fy, fx))
        self._at = grid.to_pixels(*(pixels.positions_arcsec - shift_arcsec[:, None]))
        self._dy, self._dx = 2j * np.pi * fy[:, None], 2j * np.pi * fx
        self.slopes = self._through(self._dy, self._dx)

    def variance(self, residual: np.ndarray, unit: float, beam_error: float) -> PixelVariance:
        """In the map's own unit, of which the sampler's is `unit`."""
        pixels, dy, dx = self.pixels, self._dy, self._dx
        curvature = np.sum(self._through(dy**2, 2**0.5 * dy * dx, dx**2) ** 2, axis=0)
        # The gradient's mean square over a pixel does not vanish on a peak.
        slope = np.sum(self.slopes**2, axis=0) + curvature * pixels.image.pixel_arcsec**2 / 12
        fwhm_arcsec = pixels.image.fwhm_pixels * pixels.image.pixel_arcsec
        relief = Relief.of(
            pixels.on_grid(curvature * unit**2), pixels.on_grid(slope * unit**2), fwhm_arcsec
        )
        return fit_variance(
            pixels.image, pixels.spectrum, pixels.on_grid(residual * unit), relief, beam_error
        )

    def templates(self, falloff: np.ndarray) -> np.ndarray:
        """(5, n): by the parameters of `refit_calibration`, given the beam's L."""
        model, *ovals = self._through(np.ones(1), *Ellipticity.derivatives(falloff))
        return np.vstack([model, -self.slopes, *ovals])

    def _through(self, *transfers: np.ndarray) -> np.ndarray:
        images = (hartley(convolve(self._modes, each)) for each in transfers)
        return np.stack([ndimage.map_coordinates(a, self._at, mode="grid-wrap") for a in images])
