"""Checks of a fit that need no truth: residuals on the sky, by leg, and between two halves."""

from typing import NamedTuple

import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.pytrees import Array, to_host
from spiremap.observations.noise import NoiseState
from spiremap.observations.timelines.lines import Lines
from spiremap.observations.timelines.noise import LineNoise

_LEAST_HALF = 0.2  # the data are split by scan direction if each has this share of the samples


class Residuals(NamedTuple):
    """The data less one posterior draw, which scatter like noise. Arrays are (lines, samples)."""

    weighed: np.ndarray  # N^-1 r, in which offsets and drifts are gone
    simulated: np.ndarray  # the same of noise drawn from the model
    weight: np.ndarray  # inverse variances without the drift
    chi_square: np.ndarray  # (lines,): r^T N^-1 r

    @classmethod
    def of(cls, key: Array, noise: LineNoise, state: NoiseState, residual: Array) -> "Residuals":
        weighed, simulated, chi_square = to_host(_weighed(key, noise, state, residual))
        weight = to_host(noise.weight) * state.gamma[to_host(noise.detector), None]
        return cls(weighed, simulated, weight, chi_square)

    def binned(
        self, used: np.ndarray, cell: np.ndarray, cells: int, second: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """By cell: the mean residual, and the halves' difference over its expected error.

        `cell` is of each sample that is `used`, and `second` the mask of one half's lines. Both
        results are NaN where the data are missing.
        """
        slot = 2 * cell + np.broadcast_to(second[:, None], used.shape)[used]
        real, simulated, weight = (
            np.bincount(slot, each[used], 2 * cells).reshape(cells, 2) for each in self[:3]
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            error = np.sqrt(np.sum(1 / weight, axis=1))
            difference, chance = (
                np.diff(each / weight)[:, 0] / error for each in (real, simulated)
            )
            # Taking out the drifts takes out some noise too, and the simulation tells how much.
            chance = chance[np.isfinite(chance)]
            difference /= np.sqrt(np.sum(chance**2) / np.float64(len(chance)))
            return real.sum(axis=1) / weight.sum(axis=1), difference


def second_half(lines: Lines) -> np.ndarray:
    """Mask of half the lines: one scan direction if there are two, else every other line."""
    second, samples = lines.crossing, lines.good.sum(axis=1)
    if _LEAST_HALF < np.average(second, weights=samples) < 1 - _LEAST_HALF:
        return second
    return np.arange(len(second)) % 2 == 1


@jit
def _weighed(key: Array, noise: LineNoise, state: NoiseState, residual: Array) -> tuple[Array, ...]:
    factors = noise.factorise(state)
    weighed, chi_square = noise.weigh_by_line(factors, residual)
    return weighed, noise.perturbation(key, factors), chi_square
