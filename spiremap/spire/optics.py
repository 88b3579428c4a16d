"""A beam from the diffraction of Herschel's mirror, whose errors of shape give it three lobes.

Frequencies and places in the pupil are complex numbers, in the telescope's frame: the real axis
points to the position angle on the sky, and the imaginary axis 90 degrees west of that.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from spiremap.core.beams import LobedBeam
from spiremap.core.greybody import Passband
from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.spire.bands import APERTURE_M

_OBSCURED = 0.17  # of the radius, by the secondary mirror
_CELLS = 40  # across the pupil; its image then reaches 20 beams either way
_MEASURED_ARCSEC = 40.0  # no star shows the beam farther out, so there the wings take over
_NODES, _HARMONICS = 2048, 16  # of the table; the other harmonics move under 0.5% of the flux


class Optics(NamedTuple):
    """The coefficients of a beam at rest.

    Attributes
    ----------
    wavefront_um : {(n, m): c}
        The error is the sum of ``Re(c exp(i m theta)) R_nm(rho)``, with Zernike's R.
    struts : (width, offset, slope)
        The shadows of the secondary mirror's three pairs of legs, in radii of the pupil. Those of
        the first lie at ``|across| = offset + slope * along``.
    detector_arcsec
        The side of a square detector.
    blur_arcsec2 : (along, across, cross term)
        The covariance of a Gaussian for all else, such as the camera's own mirrors. It is negative
        where a detector acts as if smaller.
    wings : ((share of the area, sigma_arcsec), ...)
        Wide Gaussians, the widest last.
    drop
        The share of a detector's side over which the map-maker spread each sample (PIXFRAC).
    """

    wavefront_um: dict[tuple[int, int], complex]
    struts: tuple[float, ...]
    detector_arcsec: float
    blur_arcsec2: tuple[float, ...]
    wings: tuple[tuple[float, ...], ...]
    drop: float = 0.0

    def transfer(self, f_per_arcsec: np.ndarray, passband: Passband, index: float) -> np.ndarray:
        """The transfer function at these complex frequencies, for a spectrum of nu^index."""
        along, across = f_per_arcsec.real, f_per_arcsec.imag
        wavelengths_um, weights = passband
        weights = weights / wavelengths_um**index
        pupil, error_um = self._pupil()
        radius = np.hypot(*np.meshgrid(*map(fft.fftfreq, pupil.shape)))
        core = np.zeros(f_per_arcsec.shape, complex)
        for wavelength_um, weight in zip(wavelengths_um, weights / weights.sum(), strict=True):
            image = abs(fft.fft2(pupil * np.exp(2j * np.pi * error_um / wavelength_um))) ** 2
            cells = _CELLS * 1e-6 * wavelength_um * ARCSEC_PER_RADIAN / APERTURE_M  # per 1/arcsec
            image *= np.exp(-((cells * radius / _MEASURED_ARCSEC) ** 4))
            overlap = fft.fftshift(fft.ifft2(image / image.mean()))
            at = cells * np.array([along, across]) + len(pupil) // 2
            core += weight * ndimage.map_coordinates(overlap, at)
        blur = np.tensordot(self.blur_arcsec2, [along**2, across**2, 2 * along * across], 1)
        core *= np.exp(-2 * np.pi**2 * blur)
        for side_arcsec in (self.detector_arcsec, self.drop * self.detector_arcsec):
            core *= np.sinc(side_arcsec * along) * np.sinc(side_arcsec * across)
        return core + sum(
            share * (np.exp(-2 * (np.pi * sigma_arcsec * abs(f_per_arcsec)) ** 2) - core)
            for share, sigma_arcsec in self.wings
        )

    def beam(self, passband: Passband, index: float, cutoff_per_arcsec: float) -> LobedBeam:
        """At a position angle of zero, tabulated to the highest frequency that passes."""
        f, step = np.linspace(0, cutoff_per_arcsec, _NODES, retstep=True)
        directions = np.exp(2j * np.pi * np.arange(3 * _HARMONICS) / (3 * _HARMONICS))
        on_circles = self.transfer(directions[:, None] * f, passband, index)
        harmonics = fft.fft(on_circles, axis=0, norm="forward")[:_HARMONICS]
        harmonics[:, -1] = 0
        return LobedBeam(harmonics, np.asarray(step), np.zeros((1, 2)))

    def _pupil(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each cell that is open, and its error in um, with as much room again."""
        cell = 2 / _CELLS
        side = cell * np.arange(-_CELLS - 4, _CELLS + 4)
        place = side[:, None] + 1j * side
        rho = abs(place)
        open_share = np.clip(np.minimum(1 - rho, rho - _OBSCURED) / cell + 0.5, 0, 1)
        width, offset, slope = self.struts
        for turned in np.exp(2j * np.pi * np.arange(3) / 3)[:, None, None] * place:
            from_strut = abs(abs(turned.imag) - offset - slope * turned.real)
            open_share *= 1 - width / cell * np.maximum(1 - from_strut / cell, 0) * (
                turned.real > 0
            )
        error_um = sum(
            (c * place**m).real * special.eval_jacobi((n - m) // 2, 0, m, 2 * rho**2 - 1)
            for (n, m), c in self.wavefront_um.items()
        )
        return open_share, np.asarray(error_um)
