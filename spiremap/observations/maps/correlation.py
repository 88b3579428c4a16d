"""Whether a map's noise is correlated between pixels, as regridding and smoothing make it.

The power spectrum of its quieter areas is fitted, in rings, by sky plus noise:

    P(f) = A f^slope B(f)^2 + N (1 + (f / f_c)^p / nu)^-nu

Beyond the beam's reach there is only noise, and that part fixes the noise's shape at all
frequencies. White noise, f_c = infinity, is kept unless the data refuse it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, optimize

from spiremap.core.beams import line_amplitude
from spiremap.core.grid import FWHM_PER_SIGMA, Grid
from spiremap.observations.maps.image import Image

_TILE_FWHM, _TILE_PIXELS = 8, (24, 16, 12)  # the first that gives enough whole tiles
_TILES = (3, 2000)  # fewest and most
_QUIET_POWER = 3.0  # times the lower quartile's; a tile with more holds a source
_KAISER_BETA, _LEAKAGE = 8.0, 1e-6  # the window, and the power below which it hides a spectrum
_FIRST_RING = 2  # lower ones hold the tile's mean
_RING_SCATTER = 0.1  # in the logarithm: no real spectrum follows so simple a law more closely
_SLOPE_PRIOR = (-2.5, 1.0)  # where white sky and smooth noise fit alike, this chooses noise
# Gain in chi-square that refuses white noise: if a white plateau shows, and if none does.
_REFUSED_WITH_PLATEAU, _REFUSED_WITHOUT = 16.0, 2.0
_SHAPE_GRID = 64  # pixels: far longer than any correlation


class Spectrum(NamedTuple):
    """Correlated noise, per unit of the relative variance that it was fitted with."""

    power: np.ndarray  # on the modes of a small periodic grid; its mean is the variance

    @property
    def variance(self) -> float:
        return float(self.power.mean())

    @property
    def corner_share(self) -> float:
        """Power at the highest frequencies over that at the lowest."""
        return float(self.power.min() / self.power.max())

    @property
    def over_corner(self) -> float:
        """The variance over the power at the highest frequencies."""
        return self.variance / float(self.power.min())

    @property
    def neighbours(self) -> float:
        """Correlation of adjacent pixels."""
        return float(fft.ifft2(self.power).real[0, 1] / self.variance)


def fit_spectrum(image: Image, variance: np.ndarray) -> Spectrum | None:
    """The noise's spectrum, given each pixel's relative variance; None if it is white."""
    if (tiles := _whole_tiles(image, variance)) is None:
        return None
    side = tiles.shape[-1]
    window = np.outer(*[np.kaiser(side + 2, _KAISER_BETA)[1:-1]] * 2)
    window /= np.linalg.norm(window)
    tiles = tiles - np.sum(tiles * window, axis=(1, 2), keepdims=True) / window.sum()
    powers = abs(fft.fft2(tiles * window)) ** 2
    total = powers.sum(axis=(1, 2))
    powers = powers[total <= _QUIET_POWER * np.quantile(total, 0.25)]
    in_rings, modes = _ring_averages(side)
    found = in_rings(powers.mean(axis=0))
    if not found.min() > 0:
        return None
    # The window ties about this many modes together, and a mode's mirror image is the same.
    tied = 2 * side**2 * np.sum(window**4)
    scatter = np.sqrt(tied / (modes * len(powers)) + _RING_SCATTER**2)
    unit, floor = found.max(), _LEAKAGE * found.max()

    # What the window makes of a spectrum: its covariance times the window's autocorrelation.
    frequency = Grid((2 * side, 2 * side), 1.0).radial_frequency
    taper = fft.ifft2(abs(fft.fft2(window, frequency.shape)) ** 2).real
    radii = np.linspace(0, 1, 200)
    passed = line_amplitude(image.beam, radii / image.pixel_arcsec) * np.sinc(radii)
    beam = np.interp(frequency, radii, passed**2)
    ratio = np.maximum(frequency * side / _FIRST_RING, 1 / _FIRST_RING)

    def misfit(p: np.ndarray) -> np.ndarray:
        noise = np.exp(p[2]) * (_shape(2 * side, *p[3:]) if len(p) > 3 else 1)
        power = unit * (np.exp(p[0]) * ratio ** p[1] * beam + noise)
        model = in_rings(fft.fft2(fft.ifft2(power) * taper).real[::2, ::2])
        miss = np.log((abs(model) + floor) / (found + floor)) / scatter
        return np.append(miss, (p[1] - _SLOPE_PRIOR[0]) / _SLOPE_PRIOR[1])

    def best(start: list[float], low: list[float], high: list[float]) -> optimize.OptimizeResult:
        return optimize.least_squares(misfit, np.clip(start, low, high), bounds=(low, high))

    low, high = [-20.0, -6.0, np.log(_LEAKAGE) - 5], [10.0, 0.5, 2.0]
    white = best([0.0, _SLOPE_PRIOR[0], np.log(found[-1] / unit)], low, high)
    # Noise cannot be smoother than the beam, which holds any smoothing that the map has had.
    lowest = np.log(FWHM_PER_SIGMA / (2 * np.pi * np.hypot(image.fwhm_pixels, 1)))
    low, high = low + [lowest, 2.0, 0.0], high + [max(lowest, 0) + 1, 4.0, 7.0]
    starts = ([-1.0, _SLOPE_PRIOR[0], -1.0, lowest + wider, 2.2, 3.0] for wider in (0.1, 0.7, 1.4))
    smooth = min((best(start, low, high) for start in starts), key=lambda each: each.cost)
    plateau = np.exp(white.x[2]) > _LEAKAGE
    if 2 * (white.cost - smooth.cost) < (_REFUSED_WITH_PLATEAU if plateau else _REFUSED_WITHOUT):
        return None
    return Spectrum(unit * np.exp(smooth.x[2]) * _shape(_SHAPE_GRID, *smooth.x[3:]))


def _shape(side: int, log_cut: float, power: float, log_nu: float) -> np.ndarray:
    """The noise's law on (side, side) modes, with its nearest aliases, and 1 at zero frequency."""
    f = np.fft.fftfreq(side) + np.arange(-1, 2)[:, None]
    ratio = np.hypot(f[:, None, :, None], f[:, None, :]) / np.exp(log_cut)
    shape = np.sum((1 + ratio**power / np.exp(log_nu)) ** -np.exp(log_nu), axis=(0, 1))
    return shape / shape[0, 0]


def _whole_tiles(image: Image, variance: np.ndarray) -> np.ndarray | None:
    """Squares without a blank, half overlapping, each over its own rms noise: (n, side, side)."""
    for side in (max(round(_TILE_FWHM * image.fwhm_pixels), _TILE_PIXELS[0]), *_TILE_PIXELS[1:]):
        if side > min(image.values.shape):
            continue
        values, variances = (
            sliding_window_view(each, (side, side))[:: side // 2, :: side // 2]
            for each in (image.values, variance)
        )
        whole = np.argwhere(np.isfinite(values).all(axis=(2, 3)))
        if len(whole) >= _TILES[0]:
            chosen = tuple(whole[:: 1 + len(whole) // _TILES[1]].T)
            return values[chosen] / np.sqrt(variances[chosen].mean(axis=(1, 2), keepdims=True))
    return None


def _ring_averages(side: int) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """A function from a tile's modes to their means in rings, and the modes in each ring."""
    rings = np.rint(side * Grid((side, side), 1.0).radial_frequency).astype(int).ravel()
    modes = np.bincount(rings)[_FIRST_RING:]
    return lambda power: np.bincount(rings, power.ravel())[_FIRST_RING:] / modes, modes
