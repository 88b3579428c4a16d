"""Each pixel's variance: white noise, and what the model misses on bright structure.

A pixel is the mean of n samples that fell anywhere in it, through detectors whose beams differ.
So with the terms of `observations.model_error`,

    variance = u (sigma^2 + epsilon^2 |s^2 grad grad m|^2 + delta^2 |grad m|^2) / n + halo

n is what the map states, and the smooth factor u is all that it does not. They are fitted to each
residual less what its neighbours predict for it, which no sky could make.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from spiremap.core.images import fill_from_nearest
from spiremap.observations.maps.correlation import Spectrum
from spiremap.observations.maps.image import Image
from spiremap.observations.model_error import CLIP, ModelError, Relief, likeliest_squares
from spiremap.observations.planning import MEDIAN_SQUARE

# Errors within the beam's band pass for sky, so no residual shows them. These three were chosen on
# real fields at 500 um, by how well the result predicts the map at 250 um.
_LEAST_DELTA_FWHM = 0.015  # as from 60 samples in a pixel, for a map that does not count them
_IN_BAND_SHARE = 0.35  # of the excess as measured: a scan's tracks put most of it beyond
_HALO, _HALO_FWHM = 0.01, 3.0  # an epsilon for the sidelobes, and the sigma that it spreads over
_LOBES_FWHM = 0.7  # the sigma that puts an error on the first ring of sidelobes

_USUAL_DELTA_FWHM, _USUAL_EPSILON = 0.05, 0.05  # priors, so that noise alone gives neither
_SLOPE_SIGMA = 2.5  # a slope counts from this many times that of the noise
_LEAST_WHITE = 0.01  # of the median square: a map that is steep all over hardly shows its own
_BLIND_RADIUS_FWHM = 0.7  # of the filter that hides the sky
_BLIND_CONTRAST = 1e4  # the sky's power over the noise's, for which it is made
# On pixels finer than this it also smooths, to measure the noise as near to the band as ever.
_COARSE_PER_FWHM, _BLIND_SMOOTHING = 3.0, 0.17
_LEAK_MARGIN = 3.0  # on what a point source puts through that filter
_LEAK_BESIDE_BLANKS = 0.3  # there the filter is cut, and passes this much of anything
_REWEIGHTINGS, _ROUNDS = 6, 2
_NARROW_PIXELS, _BROAD_PIXELS = 2.0, 10.0  # windows in which a variance is good to 40% and 8%
# A window's factor shrinks to 1 within this many errors; about so many squares vary as one.
_SIGNIFICANT_SIGMA, _TIED_PIXELS = 2.5, 4.0
_SMOOTH_MARGIN = 1.15  # on a spectrum's level: what it misses of smooth noise would pass for sky


class PixelVariance(NamedTuple):
    """The arrays are (ny, nx), in the map's unit squared."""

    white: np.ndarray
    excess: np.ndarray  # the part that follows the sky
    shown: np.ndarray  # what the residuals show of the two together
    delta_arcsec: float  # of a typical pixel
    epsilon: float

    @property
    def total(self) -> np.ndarray:
        return self.white + self.excess

    @property
    def telling(self) -> np.ndarray:
        """1, or less where `excess` is a precaution that the residuals do not show."""
        return np.minimum(self.shown / self.total, 1)


def fit_variance(
    image: Image, spectrum: Spectrum, residual: np.ndarray, relief: Relief, beam_error: float = 0.0
) -> PixelVariance:
    """From the (ny, nx) pixels less a model of them, however rough; see `SkyFit.beam_error`."""
    good, fwhm = image.good, image.fwhm_pixels * image.pixel_arcsec
    squares, leak, kernel = _blind_squares(image, spectrum, np.where(good, residual, 0))
    terms = np.stack([1.0 * good, *relief]) * good
    usual = ModelError(_USUAL_EPSILON, _USUAL_DELTA_FWHM * fwhm)
    fineness = max(image.fwhm_pixels / _COARSE_PER_FWHM, 1)

    factor = image.relative_variance
    for _ in range(_ROUNDS):
        design = np.stack([_filtered(factor * term, kernel**2) for term in terms])
        own, seen, leaked = design[:, good], squares[good], leak[good]
        level = np.median(seen / own[0]) / MEDIAN_SQUARE or seen.mean() or 1.0
        first_mean = np.maximum(level * own[0], seen) + leaked
        found = likeliest_squares(
            seen, own, first_mean, _REWEIGHTINGS, _LEAST_WHITE * level, leaked, usual
        )
        expected = np.tensordot(found, design, 1)
        unstated = _local_factor(squares, leak, expected, good, fineness * _BROAD_PIXELS)
        factor = factor * unstated
    white, shown = factor * found[0], factor * np.tensordot(found[1:], terms[1:], 1)
    least = np.full(good.shape, (_LEAST_DELTA_FWHM * fwhm) ** 2)
    if image.coverage is not None and image.counts_samples:
        counts = np.median(image.coverage[good]) / image.relative_variance
        least = image.pixel_arcsec**2 / 12 / counts
    # A fitted spectrum tells what lies in the band, unless it is only that of counted tracks.
    in_band = 1.0 if spectrum.correlated and not image.counts_samples else _IN_BAND_SHARE
    excess = np.maximum(in_band * shown, least * terms[2]) + beam_error**2 * terms[1]
    excess += _HALO**2 * ndimage.gaussian_filter(terms[1], _HALO_FWHM * image.fwhm_pixels)
    excess += image.lobes**2 * ndimage.gaussian_filter(terms[1], _LOBES_FWHM * image.fwhm_pixels)

    # What is refused in small areas is noise where that is most of the variance, and else misfit.
    refused = _local_factor(squares, leak, unstated * expected, good, fineness * _NARROW_PIXELS)
    refused, share = np.maximum(refused, 1), white / (white + excess)
    total, shown = refused * (white + excess), refused * (white + shown)
    white = white * refused**share
    epsilon, delta = map(float, np.sqrt(np.median(factor[good]) * found[1:]))
    return PixelVariance(white, np.maximum(total - white, 0), shown, delta, epsilon)


def first_variance(image: Image, spectrum: Spectrum) -> PixelVariance:
    """Before any sky is fitted: with the pixels' local mean for a model, and their differences."""
    good, step = image.good, image.pixel_arcsec
    detail = np.where(
        good, image.values - _mean(np.nan_to_num(image.values), good, image.fwhm_pixels), 0
    )

    def gradient(values: np.ndarray) -> list[np.ndarray]:
        return [ndimage.correlate1d(values, [-0.5 / step, 0, 0.5 / step], axis) for axis in (0, 1)]

    slopes = gradient(fill_from_nearest(image.values, ~good))
    bends = [each for slope in slopes for each in gradient(slope)]
    slope, curvature = (np.sum(np.square(each), axis=0) for each in (slopes, bends))
    # Noise makes slopes too, and would pass for its own cause.
    noise = _mean(_blind_squares(image, spectrum, detail)[0], good, _NARROW_PIXELS)
    noise *= (_SLOPE_SIGMA / step) ** 2
    curvature, slope = np.maximum([curvature - noise / step**2, slope - noise], 0)
    relief = Relief.of(curvature, slope, image.fwhm_pixels * step)
    return fit_variance(image, spectrum, detail, relief)


def _blind_squares(
    image: Image, spectrum: Spectrum, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Squares whose mean is the variance, the most that a sky adds to them, and their filter.

    The filter takes from each pixel what its neighbours predict for it, under a bright sky.
    """
    sky = image.sky_power(len(spectrum.power))
    side = 2 * int(np.clip(round(_BLIND_RADIUS_FWHM * image.fwhm_pixels), 2, 5)) + 1
    lags = np.indices((side, side)).reshape(2, -1)
    apart = tuple(lags[:, :, None] - lags[:, None])
    point, noise = (fft.ifft2(each / each.mean()).real[apart] for each in (sky, spectrum.power))
    matrix = _BLIND_CONTRAST * point + np.eye(side**2)
    blur = _BLIND_SMOOTHING**2 * max(image.fwhm_pixels**2 - _COARSE_PER_FWHM**2, 1e-3)
    taps = np.linalg.solve(matrix, np.exp(-np.sum((lags - side // 2) ** 2, axis=0) / 2 / blur))
    taps /= np.linalg.norm(taps)
    kernel = taps.reshape(side, side)
    squares = _filtered(residual, kernel) ** 2

    whole = ndimage.minimum_filter(image.good, side, mode="constant")
    passed = np.maximum(_LEAK_MARGIN * taps @ point @ taps, _LEAK_BESIDE_BLANKS * ~whole)
    energy = ndimage.uniform_filter(residual**2, side, mode="constant")
    leak = passed * np.maximum(energy - 2 * np.median(squares[image.good]) / MEDIAN_SQUARE, 0)

    # Smooth noise hardly passes either, and its spectrum's level then stands in for the squares.
    share, floor = taps @ noise @ taps, spectrum.floor
    squares += floor * _SMOOTH_MARGIN * spectrum.variance * image.relative_variance
    return squares / (share + floor), leak / (share + floor), kernel


def _local_factor(
    squares: np.ndarray, leak: np.ndarray, expected: np.ndarray, good: np.ndarray, sigma: float
) -> np.ndarray:
    """By how much the squares exceed those expected, in a Gaussian window of `sigma` pixels."""
    factor, expected = np.ones(good.shape), np.where(good, expected, 1)
    for _ in range(3):
        own = factor * expected
        ratio = (np.minimum(squares, CLIP * (own + leak)) - leak) / expected
        weight = good * (own / (own + leak)) ** 2
        # A window that the sky fills says nothing, and falls back on 1.
        factor = 1 + _mean(ratio - 1, weight, sigma, 1 / (2 * np.pi * sigma**2))
        factor = np.maximum(factor, 1 / CLIP)
    count = 4 * np.pi * sigma**2 * ndimage.gaussian_filter(1.0 * good, sigma, mode="constant")
    doubt = _SIGNIFICANT_SIGMA**2 * 2 * _TIED_PIXELS / np.maximum(count, 1)
    return 1 + (factor - 1) * (1 - (doubt / np.maximum((factor - 1) ** 2, doubt)) ** 2)


def _filtered(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return ndimage.correlate(image, kernel, mode="constant")


def _mean(values: np.ndarray, weight: np.ndarray, sigma: float, doubt: float = 1e-30) -> np.ndarray:
    """In a Gaussian window of `sigma` pixels; `doubt` is the weight of a value of zero."""
    total, weights = (ndimage.gaussian_filter(a, sigma) for a in (weight * values, 1.0 * weight))
    return total / (weights + doubt)
