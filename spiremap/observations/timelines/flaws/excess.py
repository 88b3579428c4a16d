"""The model's error in timelines, from pairs of samples of different legs that fell in one place.

Any misfit of the sky is common to a pair, and cancels. See `observations.model_error`.
"""

import numpy as np
from scipy import ndimage

from spiremap.observations.model_error import CLIP, ModelError, Relief, likeliest_squares
from spiremap.observations.timelines.lines import Lines

# No beam is known better than this, which caps a peak's signal-to-noise ratio at its inverse.
LEAST_EPSILON = 1e-3
_FIRST_EPSILON = 0.01  # about what an uncalibrated array misses
_CELL_FWHM = 1 / 6  # across it a residual as smooth as the beam hardly changes
_PAIRS = (100, 200_000)  # fewest, for a level good to 15%; most
_DRIFT_FWHM = 6  # a running mean this long leaves the misfit of a compact source whole
_REWEIGHTINGS = 8
_LEAST_WHITE = 1e-3  # of that which was assumed
_SIGNIFICANT_SIGMA = 3.0


def first_weight(lines: Lines, gamma: np.ndarray, fwhm_arcsec: float) -> np.ndarray:
    """The white noise's share of each sample's variance, from the data alone: (lines, samples).

    `gamma` is each detector's precision. The signal's range over a beam stands in for m.
    """
    size = max(3, round(lines.samples_per(fwhm_arcsec)))
    high, low = (
        ndimage.maximum_filter1d(np.where(lines.good, sign * lines.signal, -np.inf), size)
        for sign in (1, -1)
    )
    span = np.where(lines.good, high + low, 0)
    return lines.good / (1 + gamma[lines.detector, None] * (_FIRST_EPSILON * span) ** 2)


def crossing_pairs(lines: Lines, fwhm_arcsec: float) -> np.ndarray:
    """(2, pairs): flat indices of good samples of different legs that share a small cell."""
    index = np.flatnonzero(lines.good)
    row, column = (np.floor(a / (_CELL_FWHM * fwhm_arcsec)) for a in lines.positions_arcsec)
    cell = row * (np.ptp(column) + 1) + column
    order = np.argsort(cell, kind="stable")
    cell, index = cell[order], index[order]
    leg = lines.leg[index // lines.good.shape[1]]
    first = np.flatnonzero((cell[1:] == cell[:-1]) & (leg[1:] != leg[:-1]))
    first = first[:: 1 + len(first) // _PAIRS[1]]
    return np.stack([index[first], index[first + 1]])


def without_drift(residual: np.ndarray, weight: np.ndarray, beam_samples: float) -> np.ndarray:
    """Less its running mean, which spares more misfit than the fitted drift; NaN at weight 0."""
    total, weights = (
        ndimage.uniform_filter1d(each, round(_DRIFT_FWHM * beam_samples) | 1, mode="constant")
        for each in (weight * residual, weight)
    )
    return residual - total / np.where(weight > 0, weights, np.nan)


def fit_excess(
    pairs: np.ndarray, residual: np.ndarray, white: np.ndarray, relief: Relief
) -> ModelError:
    """The likeliest coefficients for the pairs' differences, each shrunk by its own error.

    `residual` is (lines, samples), without offsets and drifts, and NaN where flagged. `white` is
    each line's variance.
    """
    pairs = pairs[:, np.isfinite(residual.ravel()[pairs]).all(axis=0)]
    if pairs.shape[1] < _PAIRS[0]:
        return ModelError(LEAST_EPSILON)
    squares = np.subtract(*residual.ravel()[pairs]).astype(float) ** 2
    terms = [white[pairs // residual.shape[1]], *(each.ravel()[pairs] for each in relief)]
    design = np.sum(terms, axis=1, dtype=float)
    first_mean = design[0] + np.where(squares > CLIP * design[0], squares, 0)
    found = likeliest_squares(squares, design, first_mean, _REWEIGHTINGS, _LEAST_WHITE)
    variance = found @ design
    # The two terms are judged together, by a likelihood ratio, as each can stand in for the other.
    squares = np.minimum(squares, CLIP * variance)
    plain = design[0] * np.mean(squares / design[0])
    chi_square = np.sum(np.log(plain / variance) + squares / plain - squares / variance)
    kept = 1 - _SIGNIFICANT_SIGMA**2 / max(chi_square, _SIGNIFICANT_SIGMA**2)
    epsilon, delta_arcsec = np.sqrt(kept * found[1:])
    return ModelError(max(epsilon, LEAST_EPSILON), delta_arcsec)
