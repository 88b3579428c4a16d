"""Ramps that successive legs share, as when a ground-based telescope scans through the airmass.

An instrument's own drift runs with time, so it changes sign on the sky from a leg to the return
leg. The air's does not, and changes only slowly. Its mean cannot be told from a tilt of the sky:
where the data show such ramps, the sky's tilt is free, like its zero level, and is set to none.
"""

import numpy as np
from scipy import ndimage

from spiremap.observations.timelines.lines import Lines

_SIGNIFICANT_SIGMA = 4.0
_LEGS = 15  # in the running median: many against a passing cloud, few against a map


def shared_ramps(
    lines: Lines, residual: np.ndarray, model: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """(lines, samples), as are the arguments; zeros unless the data show such ramps."""
    heading, second = lines.headings, lines.crossing
    axis = np.where(second, *(np.sqrt(np.sum(heading[own] ** 2)) for own in (second, ~second)))
    axis /= np.maximum(abs(axis), 1e-300)
    along = lines.y_arcsec * axis.real[:, None] + lines.x_arcsec * axis.imag[:, None]
    along -= (np.sum(weight * along, axis=1) / np.maximum(weight.sum(axis=1), 1e-300))[:, None]

    def by_leg(by_line: np.ndarray) -> np.ndarray:
        return np.bincount(lines.leg, by_line, len(lines.legs))

    lever = by_leg(np.sum(weight * along**2, axis=1))
    slope, tilt = (
        by_leg(np.sum(weight * along * each, axis=1)) / np.maximum(lever, 1e-300)
        for each in (residual, model)
    )
    sense, direction = by_leg(np.real(heading / np.where(axis, axis, 1))) > 0, by_leg(second) > 0
    ramp, products = np.zeros(len(lever)), []
    for own in (np.flatnonzero((direction == side) & (lever > 0)) for side in (False, True)):
        if len(own) > 1:
            ranks = np.sqrt(3) * np.linspace(-1, 1, len(own))[np.argsort(np.argsort(slope[own]))]
            products += list((ranks[1:] * ranks[:-1])[np.diff(sense[own])])
            ramp[own] = ndimage.median_filter(slope[own], min(_LEGS, len(own) | 1), mode="mirror")
            ramp[own] += np.median(tilt[own])
    if np.sum(products) <= _SIGNIFICANT_SIGMA * np.sqrt(len(products)):
        return np.zeros_like(residual)
    return (ramp[lines.leg, None] * along).astype(residual.dtype)
