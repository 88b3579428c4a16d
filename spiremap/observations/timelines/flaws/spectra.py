"""Two departures from a line's own white noise and drift, both taken out of the data."""

import numpy as np
from scipy import fft

from spiremap.observations.timelines.lines import Lines, levelled

_FEWEST_DETECTORS = 6  # fewer may all see one piece of sky, and their own drifts do as well
_COMMON_CYCLES_PER_FWHM = 0.25  # a faster signal in all detectors at once is as good as white
_SIGNIFICANT_SIGMA = 4.0
_SKY_CYCLES_PER_FWHM = 1.3  # a Gaussian beam passes 0.2% there
_HIGHEST_SKY_SHARE = 0.6  # of the frequencies; above it too few are left to show a colour
_BANDS = 8
_LEAST_COLOUR = 0.03  # in the logarithm of the power; less changes the errors by under 2%


def common_drift(
    lines: Lines, residual: np.ndarray, weight: np.ndarray, fwhm_arcsec: float
) -> np.ndarray:
    """The Wiener estimate of the drift that a leg's detectors share: (lines, samples).

    In each octave its power is the cross-power of the means of two halves of the array, to which
    the detectors' own noise adds nothing. `weight` is each sample's inverse variance.
    """
    if len(lines.names) < _FEWEST_DETECTORS:
        return np.zeros_like(residual)
    length = int(lines.first_sample.max()) + residual.shape[1]
    tick = (lines.leg * length + lines.first_sample)[:, None] + np.arange(residual.shape[1])
    slot = (2 * tick + lines.detector[:, None] % 2).ravel()
    total, weights = (
        np.bincount(slot, each.ravel(), 2 * length * len(lines.legs)).reshape(-1, length, 2)
        for each in (weight * levelled(residual, weight), weight)
    )
    both = (weights > 0).all(axis=-1, keepdims=True)
    halves = fft.dct(both * total / np.where(both, weights, 1), axis=1, norm="ortho")
    order = np.arange(length)
    slow = order <= 2 * length * _COMMON_CYCLES_PER_FWHM / lines.samples_per(fwhm_arcsec)
    octave = np.log2(np.maximum(order, 2)).astype(int)[slow] - 1
    cross, power = (
        np.bincount(octave, each.sum(axis=0)[slow])
        for each in (halves.prod(axis=-1), halves.mean(axis=-1) ** 2)
    )
    share = cross / np.maximum(power, 1e-300)
    modes = np.bincount(octave) * both.sum() / length
    # Without a common drift the share scatters by 2 / sqrt(modes) about 0.
    if np.sum(share * np.sqrt(modes) / 2) / np.sqrt(len(modes)) < _SIGNIFICANT_SIGMA / 2:
        return np.zeros_like(residual)
    gain = np.zeros(length)
    gain[slow] = np.clip(share, 0, 1)[octave]
    drift = fft.idct(gain * halves.mean(axis=-1), axis=1, norm="ortho")
    return drift.ravel()[tick].astype(residual.dtype)


def colour(lines: Lines, whitened: np.ndarray, fwhm_arcsec: float) -> tuple[np.ndarray, np.ndarray]:
    """What to take from residuals of about unit variance, to make them white beyond the beam.

    Those frequencies hold no sky, but would set the level of the noise. They are given the power
    found just beyond the beam's reach. Also returned: their power over that, in equal bands.
    """
    samples = fft.next_fast_len(whitened.shape[1], True)
    sky_share = 2 * _SKY_CYCLES_PER_FWHM / lines.samples_per(fwhm_arcsec)
    first, white = int(sky_share * samples), (np.zeros_like(whitened), np.ones(_BANDS))
    if sky_share > _HIGHEST_SKY_SHARE or samples - first < _BANDS:
        return white
    modes = fft.dct(whitened, n=samples, norm="ortho")
    band = np.arange(samples - first) * _BANDS // (samples - first)
    power = np.bincount(band, np.sum(modes[:, first:] ** 2, axis=0)) / np.bincount(band)
    error = np.sqrt(4 * _BANDS / max((1 - sky_share) * np.count_nonzero(whitened), 1))
    if not power.min() > 0:
        return white
    if abs(np.log(power.mean() / power[0])) < max(_SIGNIFICANT_SIGMA * error, _LEAST_COLOUR):
        return white
    centres = first + (np.arange(_BANDS) + 0.5) * (samples - first) / _BANDS
    gain = np.interp(np.arange(samples), centres, np.sqrt(power[0] / power))
    removed = fft.idct((1 - gain).astype(modes.dtype) * modes, norm="ortho")
    return removed[:, : whitened.shape[1]], power / power[0]
