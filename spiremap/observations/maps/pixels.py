"""A map ready for the sampler: its good pixels, with all that is known of their noise."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from spiremap.core.compilation import padded_length
from spiremap.observations.maps.image import Image
from spiremap.observations.maps.variance import PixelVariance, estimate_variance, find_spikes
from spiremap.observations.maps.whitening import Whitening


@dataclasses.dataclass(frozen=True, eq=False)
class Pixels:
    image: Image
    variance: PixelVariance
    whitening: Whitening
    spikes: int  # pixels left out

    @classmethod
    def of(cls, image: Image, independent: bool) -> "Pixels":
        """If `independent`, no correlation between pixels is looked for."""
        image = image.binned()
        variance = estimate_variance(image, independent)
        spikes = find_spikes(image, variance.white)
        if spikes.any():
            image = image.without(spikes)
        return cls(image, variance, Whitening.of(variance.spectrum, image.good), int(spikes.sum()))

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
