"""Each pixel's noise, found before there is any model of the sky.

A pixel is the mean of n samples that fell anywhere in it, so with m the blurred sky

    variance = (sigma^2 + delta^2 |grad m|^2) / n

Nothing here depends on the sky's prior, so the second term cannot swallow a source: delta comes
from the pixel's geometry, and the rest from frequencies that the beam does not pass.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.observations.maps.correlation import Spectrum, fit_spectrum
from spiremap.observations.maps.image import Image
from spiremap.observations.planning import MEDIAN_SQUARE

# delta in pixels, for samples spread evenly. The tracks of a scan add to it, but mostly at
# frequencies beyond the beam, where it does no harm.
CENTROID_SCATTER = 12**-0.5
_HIGH_PASS = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)  # along each axis; white noise keeps its rms
_FEWEST_PIXELS = 30  # for a median good to a third
_LEAST_CORNER_SHARE = 0.005  # noise smoother than this leaves the high-pass nothing to measure
_NARROW_PIXELS, _BROAD_PIXELS = 2.5, 10.0  # windows in which a variance is good to 25% and 6%
_NARROW_EXCESS = 1.3  # by which the narrow estimate must exceed the broad to count
_NARROW_CLIP, _BROAD_CLIP = 25.0, 9.0  # of a square over the variance, so that a spike stays one
_SHARES_TRIED = np.append(0, np.geomspace(1e-3, 1, 10))  # of the largest centroid term, at n = 1
_SIGNIFICANT = 12.0  # gain in twice the log-likelihood that a centroid term must bring
_SLOPE_SIGMA = 2.5  # a slope counts from this many times that of the noise
_FLAT_QUANTILE, _TYPICAL_QUANTILES = 0.2, (0.4, 0.8)  # of the slopes
_SPIKE_SIGMA = 6.0
_SPIKE_MARGIN = 0.5  # on the share of a peak that its neighbour must have


class PixelVariance(NamedTuple):
    """Arrays are (ny, nx)."""

    white: np.ndarray  # sigma^2 / n, in the map's unit squared
    centroid: np.ndarray  # delta^2 / n, in arcsec^2
    spectrum: Spectrum | None  # if the noise is correlated
    source: str  # what gave n: "coverage", "error" or "image"

    def total(self, square_slope: np.ndarray) -> np.ndarray:
        return self.white + self.centroid * square_slope


def estimate_variance(image: Image, independent: bool = False) -> PixelVariance:
    """If `independent`, no correlation between pixels is looked for."""
    source, stated = _stated(image)
    spectrum = None if independent else fit_spectrum(image, stated)
    if spectrum is not None and spectrum.corner_share < _LEAST_CORNER_SHARE:
        return PixelVariance(spectrum.variance * stated, 0 * stated, spectrum, source)

    squares, sharp = _high_pass_squares(image)
    skyless = sharp | _outweighs_the_sky(squares, image)
    # Noise makes slopes too, and would pass for its own cause.
    noise = _local_mean(squares, skyless) * (1 if spectrum is None else spectrum.over_corner)
    slope = np.maximum(image.square_slope - noise * (_SLOPE_SIGMA / image.pixel_arcsec) ** 2, 0)
    delta, scaled, seen = (
        CENTROID_SCATTER * image.pixel_arcsec,
        squares / _filtered(stated),
        _filtered(slope),
    )
    if source == "coverage" and image.counts_samples:
        # The level is first measured where the centroid term is least.
        white = stated * _level(scaled, sharp & (seen <= np.median(seen[sharp])))
        centroid = stated * delta**2
    else:
        largest = delta**2 / (_level(scaled, sharp) * np.median(stated[image.good]))
        ratio = _centroid_ratio(scaled, seen, sharp, largest)
        relative = (
            _local_mean(squares / (1 + ratio * seen), skyless) if source == "image" else stated
        )
        white = relative * _level(squares / _filtered(relative) / (1 + ratio * seen), sharp)
        centroid = ratio * white

    if spectrum is None or _follows_the_sky(scaled, seen, sharp):
        return PixelVariance(white, centroid, None, source)
    spectrum = fit_spectrum(image, white)
    return PixelVariance(white * (spectrum.variance if spectrum else 1), centroid, spectrum, source)


def find_spikes(image: Image, variance: np.ndarray) -> np.ndarray:
    """Mask of the pixels that stand out from their neighbours more than the beam allows."""
    share = _SPIKE_MARGIN * np.exp(-0.5 * (FWHM_PER_SIGMA / image.fwhm_pixels) ** 2)
    ring = np.pad([[False]], 1, constant_values=True)
    values, good = fill_from_nearest(image.values, ~image.good), image.good
    background = ndimage.median_filter(values, 5)
    spikes = np.zeros_like(good)
    for sign in (1, -1):
        height = np.where(good, sign * (values - background), 0)
        beside = np.where(good, sign * values, -np.inf)
        beside = ndimage.maximum_filter(beside, footprint=ring, mode="constant", cval=-np.inf)
        allowed = np.maximum(beside - sign * background, 0) / share
        spikes |= height - allowed > _SPIKE_SIGMA * np.sqrt(variance)
    # Where pixels are as wide as the beam, a source is a spike too.
    return spikes & (image.fwhm_pixels > 2) & (_sum_of_neighbours(1.0 * good) > 4)


def _stated(image: Image) -> tuple[str, np.ndarray]:
    """What the map says of its relative variance.

    Counts come first, as an error made from a pixel's few samples is itself noisy, or zero.
    """
    if image.coverage is not None and (image.error is None or image.counts_samples):
        source, relative = "coverage", 1 / np.where(image.coverage > 0, image.coverage, np.nan)
    elif image.error is not None:
        source, relative = "error", image.error**2
    else:
        return "image", np.ones(image.values.shape)
    known = image.good & (relative > 0) & np.isfinite(relative)
    if not known.any():
        return "image", np.ones(image.values.shape)
    relative = fill_from_nearest(relative, ~known)
    if source == "error":
        relative = np.maximum(relative, ndimage.median_filter(relative, 3))
    return source, relative


def _high_pass_squares(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """Squares whose mean is the white variance, and a mask of those that the sky hardly enters.

    Next to a blank the filter does not fit, and a pixel is compared with its neighbours instead.
    """
    good, values = image.good, np.where(image.good, image.values, 0)
    sharp = ndimage.minimum_filter(good, len(_HIGH_PASS), mode="constant")
    count = np.maximum(_sum_of_neighbours(1.0 * good), 1)
    beside = (values - _sum_of_neighbours(values) / count) ** 2 / (1 + 1 / count)
    squares = good * np.where(sharp, _separable(values, _HIGH_PASS) ** 2, beside)
    return squares, sharp if sharp.sum() >= _FEWEST_PIXELS else good


def _outweighs_the_sky(squares: np.ndarray, image: Image) -> np.ndarray:
    """Mask of the good pixels round which the squares exceed those of the map's smoother part.

    Beside a blank they hold some of the sky, and a source on the edge would pass for noise.
    """
    good, values = image.good, np.where(image.good, image.values, 0)
    smoother = _mean(values, good, 1.0) - _mean(values, good, _NARROW_PIXELS)
    return good & (_mean(squares - smoother**2, good, _NARROW_PIXELS) > 0)


def _level(squares: np.ndarray, chosen: np.ndarray) -> float:
    """The variance that these squares have, robustly."""
    level = np.median(squares[chosen]) / MEDIAN_SQUARE
    return float(level or squares[chosen].mean() or squares.max() or 1.0)


def _follows_the_sky(squares: np.ndarray, slope: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether the centroid term outweighs the rest in a typical pixel.

    The noise's spectrum is then that of the scan's tracks, and tells of no smoothing.
    """
    flat, low, high = np.quantile(slope[chosen], [_FLAT_QUANTILE, *_TYPICAL_QUANTILES])
    typical = chosen & (low <= slope) & (slope <= high)
    return _level(squares, typical) > 2 * _level(squares, chosen & (slope <= flat))


def _centroid_ratio(
    squares: np.ndarray, slope: np.ndarray, chosen: np.ndarray, largest: float
) -> float:
    """The likeliest k, up to the `largest`, for squares of mean ``v (1 + k slope)``."""

    def deviance(ratio: float) -> float:
        mean = 1 + ratio * slope[chosen]
        mean *= _level(squares / (1 + ratio * slope), chosen)
        # Student's t of five degrees of freedom, so that a spike or a noisy rim has little say.
        return float(np.sum(np.log(mean) + 6 * np.log1p(squares[chosen] / mean / 5)))

    found = np.array([deviance(share * largest) for share in _SHARES_TRIED])
    tied = np.sum(np.convolve(_HIGH_PASS, _HIGH_PASS) ** 2) ** 2  # pixels that vary as one
    significant = (found[0] - found.min()) / tied > _SIGNIFICANT
    return float(significant * largest * _SHARES_TRIED[found.argmin()])


def _local_mean(squares: np.ndarray, good: np.ndarray) -> np.ndarray:
    """A smooth mean of the squares, which follows them closely only where they are high."""
    broad = np.full(squares.shape, _level(squares, good))
    least = broad / _NARROW_CLIP
    for _ in range(3):
        clipped = np.minimum(squares, _BROAD_CLIP * broad)
        broad = np.maximum(_mean(clipped, good, _BROAD_PIXELS), least)
    narrow = _mean(np.minimum(squares, _NARROW_CLIP * broad), good, _NARROW_PIXELS)
    return fill_from_nearest(np.maximum(broad, narrow / _NARROW_EXCESS), ~good)


def _mean(values: np.ndarray, good: np.ndarray, sigma_pixels: float) -> np.ndarray:
    """Over the good pixels in a Gaussian window."""
    total, weight = (ndimage.gaussian_filter(a, sigma_pixels) for a in (good * values, 1.0 * good))
    return total / np.maximum(weight, 1e-30)


def _filtered(variance: np.ndarray) -> np.ndarray:
    """The variance of the high-pass, given that of independent pixels."""
    return _separable(variance, _HIGH_PASS**2)


def _separable(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return ndimage.correlate1d(ndimage.correlate1d(image, kernel, 0), kernel, 1)


def _sum_of_neighbours(image: np.ndarray) -> np.ndarray:
    return ndimage.correlate(image, np.pad([[0.0]], 1, constant_values=1), mode="constant")
