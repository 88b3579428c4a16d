"""The SPIRE photometer: its three bands and their detector arrays."""

import math
from dataclasses import dataclass

import numpy as np

from spiremap.core.plane import ARCSEC_PER_RADIAN

NOMINAL_ETA = 2.96e4
"""Width of the Gaussian beam per unit wavelength, arcsec per metre (Orieux et al. 2013)."""

BEAMS_PER_S = 1.25
"""The nominal scan, 30 arcsec per second, in FWHMs of the middle band."""

PIVOT_PER_ARCSEC = 0.01
"""A frequency that all three bands measure well, about a quarter of a cycle per FWHM."""

FLUX_CALIBRATION = 0.044
"""Relative error: 4% from Neptune's model, 1.5% instrumental (Bendo et al. 2013), 1% of area."""

APERTURE_M = 3.285
_ROW_LETTERS = "ABCDEFGHJ"


@dataclass(frozen=True)
class Band:
    """One photometer band and the array that observes it."""

    name: str
    wavelength_um: float
    edges_um: tuple[float, float]
    fwhm_arcsec: float
    beam_area_arcsec2: float
    archive_pixel_arcsec: float
    basis_step_arcsec: float
    white_noise_jy: float
    pitch_arcsec: float
    row_lengths: tuple[int, ...]

    @property
    def mjy_sr_per_jy_beam(self) -> float:
        """Surface brightness of 1 Jy/beam, through the pipeline's beam area."""
        return 1e-6 * ARCSEC_PER_RADIAN**2 / self.beam_area_arcsec2

    @property
    def cutoff_per_arcsec(self) -> float:
        """Highest spatial frequency that the telescope passes, at the band's short edge."""
        return APERTURE_M / (1e-6 * self.edges_um[0]) / ARCSEC_PER_RADIAN

    @property
    def detector_names(self) -> tuple[str, ...]:
        """Names of the sky detectors, row by row: PMWA1, PMWA2, ..."""
        return tuple(
            f"{self.name}{letter}{number + 1}"
            for letter, length in zip(_ROW_LETTERS, self.row_lengths, strict=False)
            for number in range(length)
        )

    @property
    def detector_offsets_arcsec(self) -> np.ndarray:
        """Ideal hexagonal layout, shape (detectors, 2): along the short axis, then the long."""
        middle = (len(self.row_lengths) - 1) / 2
        pitches = [
            ((row - middle) * math.sqrt(3) / 2, number - (length - 1) / 2)
            for row, length in enumerate(self.row_lengths)
            for number in range(length)
        ]
        return self.pitch_arcsec * np.array(pitches)


BANDS: dict[str, Band] = {
    "PSW": Band(
        name="PSW",
        wavelength_um=250.0,
        edges_um=(213.0, 290.0),
        fwhm_arcsec=17.6,
        beam_area_arcsec2=469.35,
        archive_pixel_arcsec=6.0,
        basis_step_arcsec=1.5,
        white_noise_jy=0.0384,
        pitch_arcsec=31.6,
        row_lengths=(15, 16, 15, 16, 15, 16, 15, 16, 15),
    ),
    "PMW": Band(
        name="PMW",
        wavelength_um=350.0,
        edges_um=(301.0, 405.0),
        fwhm_arcsec=23.9,
        beam_area_arcsec2=831.27,
        archive_pixel_arcsec=10.0,
        basis_step_arcsec=2.0,
        white_noise_jy=0.0417,
        pitch_arcsec=44.3,
        row_lengths=(13, 12, 13, 12, 13, 12, 13),
    ),
    "PLW": Band(
        name="PLW",
        wavelength_um=500.0,
        edges_um=(410.0, 611.0),
        fwhm_arcsec=35.2,
        beam_area_arcsec2=1804.31,
        archive_pixel_arcsec=14.0,
        basis_step_arcsec=3.0,
        white_noise_jy=0.0491,
        pitch_arcsec=64.1,
        row_lengths=(9, 8, 9, 8, 9),
    ),
}
