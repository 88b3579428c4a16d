"""Bursts, jumps and wandering lines: data that the crossing scans do not confirm.

Lines are cut into stretches of half a beam. A source, however badly the model fits it, leaves its
residual in every leg that passes; interference leaves it in one.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial, special

from spiremap.observations.timelines.glitches import (
    MODEL_ERROR,
    OUTLIER_SIGMA,
    TAIL_SIGMA,
    detector_medians,
    in_blocks,
    medians,
)
from spiremap.observations.timelines.lines import Lines

_STRETCH_FWHM, _STRETCH_SAMPLES = 0.5, (3, 64)
_WITNESSES, _WITNESS_FWHM = 24, 0.6  # the nearest stretches, within this distance
# A residual is sky if, at this quantile, the other legs nearby show at least this share of it.
_CONFIRMED_SHARE, _CONFIRMING_QUANTILE = 0.2, 0.75
_NOISY = 3.0  # times the detector's usual scatter, over a few stretches
_WANDERING = 3.0  # times the array's usual misfit, over a whole line
_MOST_LOST = 0.5  # of a line; what is left of it then is not to be trusted either
_QUARTILE = special.ndtri(0.75)


class Stretches(NamedTuple):
    """Arrays are (lines, stretches)."""

    samples: int  # in each
    y_arcsec: np.ndarray
    x_arcsec: np.ndarray
    whole: np.ndarray  # most of its samples are good
    tree: spatial.KDTree  # of the whole ones
    radius_arcsec: float

    @classmethod
    def of(cls, lines: Lines, fwhm_arcsec: float) -> "Stretches":
        samples = int(np.clip(_STRETCH_FWHM * lines.samples_per(fwhm_arcsec), *_STRETCH_SAMPLES))
        y, x = (_means(path, lines.good, samples) for path in (lines.y_arcsec, lines.x_arcsec))
        whole = in_blocks(lines.good, samples).mean(axis=-1) > 0.5
        tree = spatial.KDTree(np.stack([y[whole], x[whole]], axis=1), balanced_tree=False)
        return cls(samples, y, x, whole, tree, _WITNESS_FWHM * fwhm_arcsec)


def find_outliers(
    lines: Lines, stretches: Stretches, residual: np.ndarray, model: np.ndarray, good: np.ndarray
) -> np.ndarray:
    """Mask, (lines, samples), of the good samples to leave out. Arrays are (lines, samples)."""
    count = stretches.samples
    used = stretches.whole & in_blocks(good, count).any(axis=-1)
    if not used.any():
        return np.zeros_like(good)
    mean = _means(residual, good, count)
    mean -= medians(mean, used)[:, None]
    level = _means(model, lines.good, count)
    level = np.where(used, level, medians(level, used)[:, None])
    span = ndimage.maximum_filter1d(level, 5) - ndimage.minimum_filter1d(level, 5)
    allowance = MODEL_ERROR * span

    steps = np.diff(residual, prepend=0) ** 2 / 2
    scatter = np.sqrt(_means(steps, good & np.pad(good[:, :-1], [(0, 0), (1, 0)]), count))
    noise = detector_medians(scatter, used, lines.detector)[:, None]
    noise[noise == 0] = 1.0
    noisy = ndimage.median_filter(scatter - allowance, (1, 5), mode="constant") > _NOISY * noise

    # The drift is not told apart here, so the usual misfit is measured and not derived.
    usual = noise * max(np.median(abs(mean / noise)[used]) / _QUARTILE, count**-0.5)
    excess = used * np.maximum(abs(mean) - allowance, 0) / usual
    suspect = excess > OUTLIER_SIGMA
    wandering = medians(excess, used) > _WANDERING * _QUARTILE
    asked = suspect | (wandering[:, None] & used)
    denied = np.zeros_like(asked)
    denied[asked] = _denied(lines, stretches, mean, asked)
    wandering &= medians(excess * denied, used) > TAIL_SIGMA * _QUARTILE

    along = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]], bool)
    bad = ndimage.binary_propagation(suspect & denied, along, excess > TAIL_SIGMA)
    bad = ndimage.binary_dilation(bad | (noisy & used), along)
    bad |= (wandering | ((bad & used).sum(axis=1) > _MOST_LOST * used.sum(axis=1)))[:, None]
    return np.repeat(bad, count, axis=1)[:, : good.shape[1]] & good


def _denied(lines: Lines, stretches: Stretches, mean: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """For each stretch `asked`, whether other legs pass close by without its residual."""
    where = np.stack([stretches.y_arcsec[asked], stretches.x_arcsec[asked]], axis=1)
    near = stretches.tree.query(where, _WITNESSES, distance_upper_bound=stretches.radius_arcsec)[1]
    leg = np.broadcast_to(lines.leg[:, None], mean.shape)
    # The tree gives one past the end for a neighbour that it does not find.
    legs, seen = (np.append(each[stretches.whole], -1)[near] for each in (leg, mean))
    witness = (legs >= 0) & (legs != leg[asked, None])
    share = medians(seen / np.where(mean, mean, 1)[asked, None], witness, _CONFIRMING_QUANTILE)
    return witness.any(axis=1) & (share < _CONFIRMED_SHARE)


def _means(values: np.ndarray, good: np.ndarray, samples: int) -> np.ndarray:
    total, count = (in_blocks(each, samples).sum(axis=-1) for each in (values * good, good))
    return total / np.maximum(count, 1)
