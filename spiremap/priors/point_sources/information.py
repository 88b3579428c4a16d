"""How well the data fix a point source, with the diffuse sky unknown."""

from typing import NamedTuple

import numpy as np

from spiremap.core.grid import Grid
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array

_STRENGTHS = 4  # with one for all, each source would cost the solver steps of its own
_LEVELS, _LEAST_LEVEL = 16, 1e-8  # of the table of information against weight over its largest


def information(precision: ApproximatePrecision, at: np.ndarray | None = None) -> np.ndarray:
    """Inverse variance of a source's amplitudes, with the diffuse sky unknown.

        I = mean over modes of  w B^2 R^2 / (w B^2 + R^2),  times (2 pi f)^2 for a shift

    Shape (n, 3) for sources `at` (n, 2) pixels; without them, of the flux alone, (ny, nx).
    """
    scale = precision.scale
    weight = precision.smooth_weight * scale**2
    levels = weight.max() * np.geomspace(_LEAST_LEVEL, 1, _LEVELS)
    fy, fx = Grid((weight.shape[0], weight.shape[1]), 1.0).frequencies
    table = np.empty((3, _LEVELS))
    for i, level in enumerate(levels):
        data, prior = level * precision.blur**2, precision.root**2
        by_mode = data * prior / (data + prior)
        table[:, i] = [
            np.mean(by_mode * factor)
            for factor in (1, (2 * np.pi * fy[:, None]) ** 2, (2 * np.pi * fx) ** 2)
        ]
    if at is not None:
        index = tuple((np.rint(at).astype(int) % weight.shape).T)
        weight, scale = weight[index], scale[index]
    log_weight = np.log(np.maximum(weight, levels[0]))
    found = [
        np.exp(np.interp(log_weight, np.log(levels), np.log(row))) / scale**2
        for row in table[: 1 if at is None else 3]
    ]
    return found[0] if at is None else np.stack(found, axis=1)


class Surroundings(NamedTuple):
    """What a preconditioner needs to know of the sky round each slot's source."""

    variance: Array  # (slots, 3): of the amplitudes, with the diffuse sky unknown
    strengths: Array  # (levels,): of the data against the prior, over that at unit scale
    shares: Array  # (levels, slots): each one's own strength, as a mixture of those

    @classmethod
    def of(cls, at: np.ndarray, slots: int, precision: ApproximatePrecision) -> "Surroundings":
        count = 1 if precision.local is None else _STRENGTHS
        variance, levels, shares = np.zeros((slots, 3)), np.zeros(count), np.zeros((count, slots))
        if len(at):
            strength = precision.scale**2 * precision.smooth_weight / precision.typical_weight
            own = np.log(strength[tuple((np.rint(at).astype(int) % strength.shape).T)] + 1e-30)
            levels = np.linspace(own.min(), own.max() + 1e-6, count) if count > 1 else levels
            variance[: len(at)] = 1 / information(precision, at)
            shares[:, : len(at)] = [np.interp(own, levels, each) for each in np.eye(count)]
        return cls(variance, np.exp(levels), shares)


def flux_exponent(precision: ApproximatePrecision) -> np.float64:
    """How a source's fitted flux grows with the width of a roughly Gaussian beam."""
    snr = precision.signal_to_noise
    weight = precision.root**2 * snr / (1 + snr)
    return -2 * np.sum(weight * np.log(np.maximum(precision.blur, 1e-12))) / np.sum(weight)
