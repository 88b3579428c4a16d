"""A sparse whitening filter for correlated pixels, which is right at edges and holes too.

Each pixel is predicted from those of its earlier neighbours that have data, and divided by the
error of that prediction:

    (K r)_i = (r_i - sum_j a_ij r_j) / s_i,   so that K^T K ~ C^-1
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from spiremap.observations.maps.correlation import Spectrum

_RADII = (1.5, 2.3, 3.2)  # pixels: 4, 10 and 18 neighbours
_GOOD_ENOUGH = 1.02  # a prediction's variance over that with the most neighbours


class Whitening(NamedTuple):
    """For pixels in the order of `np.nonzero`, and noise of unit variance."""

    neighbours: np.ndarray  # (n, m + 1): each pixel's own number, then its neighbours'
    coefficients: np.ndarray  # (n, m + 1)
    lags: np.ndarray  # (m + 1, 2): rows and columns
    interior: np.ndarray  # (m + 1,): the coefficients away from blanks
    expected: tuple[float, float]  # of whitened noise: its variance, and that of adjacent pixels

    @classmethod
    def of(cls, spectrum: Spectrum, good: np.ndarray) -> "Whitening":
        """For the pixels of an (ny, nx) mask."""
        own = np.arange(good.sum(), dtype=np.int32)
        if not spectrum.correlated:
            return cls(own[:, None], np.ones((len(own), 1)), np.zeros((1, 2)), np.ones(1), (1, 0))
        power = spectrum.power / spectrum.variance
        covariance = fft.ifft2(power + spectrum.floor).real
        stencils = [_earlier(radius) for radius in _RADII]
        precisions = [_innovation(covariance, lags)[0] ** 2 for lags in stencils]
        lags = stencils[np.argmax(_GOOD_ENOUGH * np.array(precisions) >= precisions[-1])]

        margin = int(_RADII[-1])
        number = np.full(good.shape, -1, np.int32)
        number[good] = own
        number, (row, column) = np.pad(number, margin, constant_values=-1), np.nonzero(good)
        neighbours = np.stack([number[row + margin + i, column + margin + j] for i, j in lags], 1)
        codes, which = np.unique((neighbours >= 0) @ 2 ** np.arange(len(lags)), return_inverse=True)
        table = np.zeros((len(codes), len(lags)))
        for coefficients, code in zip(table, codes, strict=True):
            present = code >> np.arange(len(lags)) & 1 > 0
            coefficients[present] = _innovation(covariance, lags[present])

        # So few neighbours miss a little of the long waves, and it is there that sources lie.
        interior, f = _innovation(covariance, lags), np.fft.fftfreq(len(power))
        whitened = power * _gain(interior, lags, np.stack(np.meshgrid(f, f, indexing="ij"))) ** 2
        excess = max(1.0, float(np.average(whitened, weights=power**4)))
        adjacent = fft.ifft2(whitened / excess).real
        expected = adjacent[0, 0], adjacent[0, 1] / adjacent[0, 0]
        scale = excess**-0.5
        return cls(
            np.maximum(neighbours, 0), scale * table[which], lags, scale * interior, expected
        )

    def gain(self, cycles_per_pixel: np.ndarray) -> np.ndarray:
        """The size of the filter's transfer function, at (2, ...) frequencies."""
        return _gain(self.interior, self.lags, cycles_per_pixel)


def _earlier(radius: float) -> np.ndarray:
    """Lags (m + 1, 2): none, then those within `radius` that come earlier in the image."""
    span = range(-int(radius), int(radius) + 1)
    near = [(i, j) for i in span for j in span if (i, j) < (0, 0) and np.hypot(i, j) <= radius]
    return np.array([(0, 0), *near])


def _innovation(covariance: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(1, -a) / s for the pixel at the first lag, given those at the others."""
    apart = lags[:, None] - lags
    row = np.linalg.solve(covariance[apart[..., 0], apart[..., 1]], np.eye(len(lags))[0])
    return row / np.sqrt(row[0])


def _gain(coefficients: np.ndarray, lags: np.ndarray, cycles_per_pixel: np.ndarray) -> np.ndarray:
    total = np.zeros(cycles_per_pixel.shape[1:], complex)
    for coefficient, lag in zip(coefficients, lags, strict=True):
        total += coefficient * np.exp(2j * np.pi * np.tensordot(lag, cycles_per_pixel, 1))
    return abs(total)
