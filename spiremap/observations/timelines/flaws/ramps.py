"""Ramps that successive legs share, as when a ground-based telescope scans through the airmass.

An instrument's own drift runs with time, so it changes sign on the sky from a leg to the return
leg. The air's does not, and changes only slowly. Its mean cannot be told from a tilt of the sky:
where the data show such ramps, the sky's tilt is free, like its zero level, and is set to none.
"""

import numpy as np
from scipy import ndimage

from spiremap.observations.timelines.lines import Lines, levelled

_SIGNIFICANT_SIGMA = 3.0  # chance passes it once in 700 fields
_LEGS = 15  # in the running median: many against a passing cloud, few against a map


def shared_ramps(
    lines: Lines, residual: np.ndarray, model: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ramps in the residual, and the tilt that the model still holds; or zeros.

    Every array is (lines, samples).
    """
    heading, second = lines.headings, lines.crossing
    axis = np.where(second, *(np.sqrt(np.sum(heading[own] ** 2)) for own in (second, ~second)))
    axis /= np.maximum(abs(axis), 1e-300)
    along = lines.y_arcsec * axis.real[:, None] + lines.x_arcsec * axis.imag[:, None]
    centred = levelled(along, weight)
    by_leg = lines.sum_by_leg
    lever = by_leg(np.sum(weight * centred**2, axis=1))
    slope, tilt = (
        by_leg(np.sum(weight * centred * each, axis=1)) / np.maximum(lever, 1e-300)
        for each in (residual, model)
    )
    sense, direction = by_leg(np.real(heading / np.where(axis, axis, 1))) > 0, by_leg(second) > 0
    found, products = np.zeros((2, len(lever))), []
    for own in (np.flatnonzero((direction == side) & (lever > 0)) for side in (False, True)):
        if len(own) > 1:
            # Ranks, so that a few wild legs have little say; short legs have less.
            ranks = np.linspace(-1, 1, len(own))[np.argsort(np.argsort(slope[own]))]
            ranks *= lever[own] / np.median(lever[own])
            for lag in range(1, _LEGS // 2 + 1):
                opposed = sense[own][lag:] != sense[own][:-lag]
                products += list((ranks[lag:] * ranks[:-lag])[opposed])
            found[0, own] = ndimage.median_filter(slope[own], min(_LEGS, len(own)), mode="mirror")
            found[1, own] = np.median(tilt[own])
    if np.sum(products) <= _SIGNIFICANT_SIGMA * np.linalg.norm(products):
        found[:] = 0
    in_samples = found[:, lines.leg, None] * levelled(along, 1.0 * lines.good)
    return in_samples[0].astype(model.dtype), in_samples[1].astype(model.dtype)
