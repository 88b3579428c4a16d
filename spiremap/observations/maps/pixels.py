"""A map ready for the sampler: its good pixels, with all that is known of their noise."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from spiremap.core.compilation import padded_length
from spiremap.observations.ellipticity import Ellipticity
from spiremap.observations.maps.beam import fit_ellipticity, fit_scanning
from spiremap.observations.maps.correlation import WHITE, Spectrum, fit_spectrum
from spiremap.observations.maps.defects import find_spikes
from spiremap.observations.maps.image import Image
from spiremap.observations.maps.variance import PixelVariance, first_variance
from spiremap.observations.maps.whitening import Whitening

_COARSE_PER_FWHM = 1.3


@dataclasses.dataclass(frozen=True, eq=False)
class Pixels:
    image: Image
    spectrum: Spectrum
    variance: PixelVariance  # before any sky is fitted
    whitening: Whitening
    spikes: int  # pixels left out
    smear_arcsec: float  # by the scans; it is in the image's beam
    position_angle_deg: float  # by which that beam is turned; NaN if it has no one angle
    ellipticity: Ellipticity  # which is not in that beam

    @classmethod
    def of(cls, image: Image, independent: bool, calibrate: bool = True) -> "Pixels":
        """If `independent`, no correlation is looked for; unless `calibrate`, no ellipticity."""
        image, smear_arcsec, angle_deg = image.binned(), 0.0, np.nan
        variance = first_variance(image, WHITE)
        if image.scanning:
            beam, smear_arcsec, angle_deg = fit_scanning(image, image.scanning, variance.white)
            # The lobes were measured in slow scans. Fast ones also leave dips beside a peak.
            placed = np.isfinite(angle_deg) and smear_arcsec < image.scanning.fwhm_arcsec
            lobes = 0.0 if placed else image.scanning.lobes
            image = dataclasses.replace(image, beam=beam, scanning=None, lobes=lobes)
        spectrum = WHITE if independent else fit_spectrum(image, variance.shown)
        if spectrum.correlated or smear_arcsec:
            variance = first_variance(image, spectrum)
        spikes = find_spikes(image, variance.white)
        if spikes.any():
            image = image.without(spikes)
            variance = first_variance(image, spectrum)
        ellipticity = fit_ellipticity(image, variance.white) if calibrate else Ellipticity()
        whitening = Whitening.of(spectrum, image.good)
        found = int(spikes.sum()), smear_arcsec, angle_deg, ellipticity
        return cls(image, spectrum, variance, whitening, *found)

    @property
    def oversampled(self) -> bool:
        """Whether any of the noise lies beyond the beam; if not, a sky could take up all of it."""
        return self.image.fwhm_pixels > _COARSE_PER_FWHM

    @property
    def count(self) -> int:
        """n, of the good pixels."""
        return len(self.whitening.neighbours)

    @property
    def length(self) -> int:
        """Of this map's part of the data, padding included."""
        return padded_length(self.count)

    def padded(
        self, values: np.ndarray, mode: Literal["constant", "edge"] = "constant"
    ) -> np.ndarray:
        """(length, ...) from (n, ...)."""
        return np.pad(values, [(0, self.length - self.count)] + [(0, 0)] * (values.ndim - 1), mode)

    @property
    def padded_whitening(self) -> Whitening:
        neighbours, coefficients = map(self.padded, self.whitening[:2])
        return self.whitening._replace(neighbours=neighbours, coefficients=coefficients)

    def flat(self, array: np.ndarray) -> np.ndarray:
        """(n,): an (ny, nx) array at the good pixels."""
        return array[self.image.good]

    def on_grid(self, values: np.ndarray, blank: float = 0.0) -> np.ndarray:
        """(ny, nx) from (n,)."""
        array = np.full(self.image.good.shape, blank)
        array[self.image.good] = values
        return array

    @property
    def positions_arcsec(self) -> np.ndarray:
        """(2, n): y and x."""
        return np.stack([self.flat(self.image.y_arcsec), self.flat(self.image.x_arcsec)])

    @property
    def typical_variance(self) -> float:
        return float(np.median(self.flat(self.variance.white)))

    @property
    def baseline(self) -> float:
        """The map's mean, taken out before any rounding."""
        return float(self.flat(self.image.values).mean())

    def steps(self) -> "Steps":
        """The sky's signal across about one beam, along rows and columns."""
        image, lag = self.image, max(1, round(self.image.fwhm_pixels))
        squares = np.concatenate(
            [(each[lag:] - each[:-lag]).ravel() ** 2 for each in (image.values, image.values.T)]
        )
        squares = squares[np.isfinite(squares)] if np.isfinite(squares).any() else np.zeros(1)
        return Steps(lag * image.pixel_arcsec, float(squares.mean()), float(np.median(squares)))


class Steps(NamedTuple):
    """Squared differences of pixels, noise included."""

    lag_arcsec: float
    mean: float
    median: float
