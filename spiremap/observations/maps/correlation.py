"""The spectrum of a map's noise, which regridding and smoothing make far from white.

The power spectrum of its tiles, the quieter counting more, is fitted in rings by sky plus noise:

    P(f) = A f^slope B(w f)^2 + N (1 + (f / f_c)^p / nu)^-nu

Beyond the beam's reach there is only noise, and that part fixes the noise's shape at all
frequencies. White noise, f_c = infinity, is kept unless the data refuse it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, optimize

from spiremap.core.beams import line_amplitude
from spiremap.core.grid import FWHM_PER_SIGMA, Grid
from spiremap.observations.maps.image import Image

_TILE_FWHM, _TILE_PIXELS = 8, (24, 16, 12)  # the first that gives enough whole tiles
_TILES = (25, 2000)  # fewest and most
_QUIET_POWER = 2.0  # times the lower quartile's; a tile with more holds a source, and counts less
_KAISER_BETA = 8.0
_LEAKAGE = 1e-6  # of the largest power in a tile: that window hides a spectrum below it
_FIRST_RING = 2  # lower ones hold the tile's mean
_RING_SCATTER = 0.1  # in the logarithm: no real spectrum follows so simple a law more closely
_SLOPE_PRIOR = (-2.5, 1.0)
_FAINT = 4.0  # e-folds under the largest power; each one of sky above that costs a chi-square of 1
_WIDTH_PRIOR = 0.1  # of log w: no beam is known exactly where it passes so little
# Gain in chi-square that refuses white noise. A map that counts its samples is seldom a regridded
# one, and its counts already tell of the noise that scan tracks make.
_REFUSED, _REFUSED_WITH_COUNTS = 2.5, 16.0
_LEAST_CORRELATION = 0.1  # of adjacent pixels; less changes no weight enough to pay for whitening
_COST_TOLERANCE = 1e-3  # relative; far finer than that needs
_SHAPE_GRID = 64  # pixels: far longer than any correlation
# White noise of this share of the peak's power is added to a correlated model. It keeps the fit
# from trusting frequencies at which a smoothed map holds only rounding and the model's own errors.
_FLOOR = 0.01


class Spectrum(NamedTuple):
    """Of the noise of a map's median pixel."""

    power: np.ndarray  # on the modes of a small periodic grid; its mean is the variance

    @property
    def correlated(self) -> bool:
        return bool(np.ptp(self.power) > 0)

    @property
    def variance(self) -> float:
        return float(self.power.mean())

    @property
    def floor(self) -> float:
        """The white noise that is added to it, over its variance."""
        return _FLOOR * float(np.ptp(self.power)) / self.variance

    @property
    def neighbours(self) -> float:
        """Correlation of adjacent pixels."""
        return float(fft.ifft2(self.power).real[0, 1] / self.variance)


WHITE = Spectrum(np.ones((_SHAPE_GRID, _SHAPE_GRID)))


def fit_spectrum(image: Image, variance: np.ndarray) -> Spectrum:
    """`WHITE`, of unit variance, unless the data refuse that.

    `variance` is each pixel's, up to a factor.
    """
    if (tiles := _whole_tiles(image, variance)) is None:
        return WHITE
    side = tiles.shape[-1]
    window = _window(side)
    powers = abs(fft.fft2(tiles * window)) ** 2
    total = powers.sum(axis=(1, 2))
    weights = np.minimum(_QUIET_POWER * np.quantile(total, 0.25) / np.maximum(total, 1e-300), 1)
    in_rings, modes = _ring_averages(side)
    found = in_rings(np.tensordot(weights, powers, 1)) / max(weights.sum(), 1e-300)
    if not found.min() > 0:
        return WHITE
    # The window ties about this many modes together, and a mode's mirror image is the same.
    tied = 2 * side**2 * np.sum(window**4)
    scatter = np.sqrt(tied / (modes * weights.sum() / 2) + _RING_SCATTER**2)
    unit, floor = found.max(), _LEAKAGE * found.max()

    # What the window makes of a spectrum: its covariance times the window's autocorrelation.
    frequency = Grid((2 * side, 2 * side), 1.0).radial_frequency
    taper = fft.ifft2(abs(fft.fft2(window, frequency.shape)) ** 2).real
    axis = 4 * np.sin(np.pi * fft.fftfreq(2 * side)) ** 2
    laplacian, radii = (axis[:, None] + axis) ** 2, np.linspace(0, 1, 200)
    passed = line_amplitude(image.beam, radii / image.pixel_arcsec) * np.sinc(radii)
    ratio = np.maximum(frequency * side / _FIRST_RING, 1 / _FIRST_RING)

    def misfit(p: np.ndarray) -> np.ndarray:
        sky = np.exp(p[0]) * ratio ** p[1] * np.interp(np.exp(p[2]) * frequency, radii, passed) ** 2
        noise = np.exp(p[3]) * (_shape(2 * side, *p[4:]) if len(p) > 4 else 1)
        power = unit * laplacian * (sky + noise)
        model = in_rings(fft.fft2(fft.ifft2(power) * taper).real[::2, ::2])
        miss = np.log((abs(model) + floor) / (found + floor)) / scatter
        # Where a faint sky and smooth noise fit alike, the last two choose noise.
        slope, level = (
            (p[1] - _SLOPE_PRIOR[0]) / _SLOPE_PRIOR[1],
            np.sqrt(np.logaddexp(0, p[0] + _FAINT)),
        )
        return np.append(miss, [p[2] / _WIDTH_PRIOR, slope, level])

    def best(start: list[float], low: list[float], high: list[float]) -> optimize.OptimizeResult:
        first = np.clip(start, low, high)
        return optimize.least_squares(misfit, first, bounds=(low, high), ftol=_COST_TOLERANCE)

    # White noise must show: a map with no plateau at all has been smoothed.
    low, high = [-20.0, -6.0, -0.5, np.log(_LEAKAGE)], [15.0, 0.5, 0.5, 10.0]
    plateau = np.log(found[-1] / unit / laplacian.max())
    white = best([2.0, _SLOPE_PRIOR[0], 0.0, plateau], low, high)
    needed = _REFUSED_WITH_COUNTS if image.counts_samples else _REFUSED
    if np.sum(white.fun[:-2] ** 2) < needed:  # nothing can do that much better
        return WHITE
    # Noise cannot be smoother than the beam, which holds any smoothing that the map has had.
    lowest = np.log(FWHM_PER_SIGMA / (2 * np.pi * np.hypot(image.fwhm_pixels, 1)))
    low, high = low + [lowest, 2.0, 0.0], high + [max(lowest, 0) + 1, 4.0, 7.0]
    starts = ([*white.x[:3], -1.0, lowest + wider, 2.2, 3.0] for wider in (0.1, 0.7, 1.4))
    smooth = min((best(start, low, high) for start in starts), key=lambda each: each.cost)
    spectrum = Spectrum(unit * np.exp(smooth.x[3]) * _shape(_SHAPE_GRID, *smooth.x[4:]))
    # Those priors have no say in this, or crowded points would pass for smooth noise.
    refused = np.sum(white.fun[:-2] ** 2 - smooth.fun[:-2] ** 2) > needed
    return spectrum if refused and spectrum.neighbours > _LEAST_CORRELATION else WHITE


def _shape(side: int, log_cut: float, power: float, log_nu: float) -> np.ndarray:
    """The noise's law on (side, side) modes, with its nearest aliases, and 1 at zero frequency."""
    radii, which = _aliased_radii(side)
    law = (1 + (radii / np.exp(log_cut)) ** power / np.exp(log_nu)) ** -np.exp(log_nu)
    shape = law[which].sum(axis=(0, 1))
    return shape / shape[0, 0]


@functools.cache
def _aliased_radii(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct frequencies, and which of them each of (3, 3, side, side) is."""
    f = np.fft.fftfreq(side) + np.arange(-1, 2)[:, None]
    radii = np.hypot(f[:, None, :, None], f[:, None, :]).round(12)
    distinct, which = np.unique(radii, return_inverse=True)
    return distinct, which.reshape(radii.shape)


def _window(side: int) -> np.ndarray:
    window = np.outer(*[np.kaiser(side + 2, _KAISER_BETA)[1:-1]] * 2)
    return window / np.linalg.norm(window)


def _whole_tiles(image: Image, variance: np.ndarray) -> np.ndarray | None:
    """Squares without a blank, overlapping, each over its relative noise: (n, side, side).

    They are of the map's Laplacian, or a bright sky's long waves would leak over all the rest.
    """
    bend = ndimage.laplace(image.values, mode="constant", cval=np.nan)[1:-1, 1:-1]
    for side in (max(round(_TILE_FWHM * image.fwhm_pixels), _TILE_PIXELS[0]), *_TILE_PIXELS[1:]):
        if side > min(bend.shape):
            continue
        values, variances = (
            sliding_window_view(each, (side, side))[:: side // 3, :: side // 3]
            for each in (bend, variance[1:-1, 1:-1] / np.median(variance[image.good]))
        )
        whole = np.argwhere(np.isfinite(values).all(axis=(2, 3)))
        if len(whole) >= (_TILES[0] if side > _TILE_PIXELS[-1] else 3):
            chosen = tuple(whole[:: 1 + len(whole) // _TILES[1]].T)
            noise = np.sum(variances[chosen] * _window(side) ** 2, axis=(1, 2), keepdims=True)
            return values[chosen] / np.sqrt(noise)
    return None


def _ring_averages(side: int) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """A function from a tile's modes to their means in rings, and the modes in each ring."""
    rings = np.rint(side * Grid((side, side), 1.0).radial_frequency).astype(int).ravel()
    modes = np.bincount(rings)[_FIRST_RING:]
    return lambda power: np.bincount(rings, power.ravel())[_FIRST_RING:] / modes, modes
