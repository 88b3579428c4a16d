"""The prior on the sky's logarithm u, fitted to an estimate of u. Lengths are in pixels.

It is a power law whose level follows the `strength`, and which is stiffer along ridges:

    E = 1/2 sum_pixels (|grad p|^2 + (ridge . grad p)^2) / strength^2 / sqrt(1 + ridge^2)

where grad p is u with its spectrum whitened; see `Roughness`.
"""

from typing import NamedTuple

import numpy as np

from spiremap.core.grid import hartley, smoothed
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.roughness import Roughness, slopes
from spiremap.priors.strengths import InformedModes, local_variance, typical_variance

PIVOT_CYCLES = 0.6  # per FWHM, near the edge of what the data see: a change of slope turns on it
FIRST_SLOPE = -3.0  # as for Galactic dust
_SLOPES, _SLOPE_STEP = (-4.0, -1.5), 0.5  # a steeper law slows the solver; the most in one round
# Sigmas in FWHMs. The wide windows give a region's level, and the narrow ones sharpen its peaks.
_WIDE_WINDOWS, _NARROW_WINDOWS = (8.0, 2.5), (0.8, 0.3)
_LENT_MODES = 2.0  # that a wider window counts for
# A strength that is fitted to the very modes that it then frees comes out too high. This factor,
# like the windows, was chosen on simulated skies.
_SHRINKAGE = 0.8
_STRONGEST = 4.0  # u then changes by about 1 from pixel to pixel, which is all that a grid can hold
# The sigma in which ridges are judged: a narrower one would stretch round sources into threads.
_RIDGE_FWHM, _STIFFEST_RIDGE = 1.0, 10.0
_BRIGHTNESS_FWHM = 0.25  # sigma over which a pixel shares the information of brighter neighbours


class Texture(NamedTuple):
    strength: np.ndarray  # (ny, nx): the deviation of a mode of u at the pivot
    ridge: np.ndarray  # (2, ny, nx)
    slope: float

    @classmethod
    def first(cls, height: np.ndarray, precision: ApproximatePrecision, slope: float) -> "Texture":
        """For a height that is still blurred, in which each beam holds about one mode."""
        fwhm, ridge = precision.fwhm_pixels, np.zeros((2, *height.shape))
        squares = np.sum(_terms(np.log(height), _root(precision, slope), ridge) ** 2, axis=0)
        windows = fwhm * np.array(_WIDE_WINDOWS)
        variance = local_variance(squares, precision.near_data / fwhm**2, windows, _LENT_MODES)
        return cls(np.sqrt(variance), ridge, slope)

    def refitted(
        self, height: np.ndarray, precision: ApproximatePrecision, free_slope: bool
    ) -> "Texture":
        """One step up the evidence, given the sky's (ny, nx) height over its floor."""
        fwhm, logs = precision.fwhm_pixels, np.log(height)
        scale = self.strength * smoothed(height, _BRIGHTNESS_FWHM * fwhm)
        slope = self._next_slope(logs, scale, precision) if free_slope else self.slope
        root = _root(precision, slope)
        informed = InformedModes(precision, scale, root).sum()
        ridge = self._ridge(logs, root, fwhm)
        squares = np.sum(_terms(logs, root, ridge) ** 2, axis=0)
        wide, narrow = (fwhm * np.array(each) for each in (_WIDE_WINDOWS, _NARROW_WINDOWS))
        around = typical_variance(squares, informed, wide, _LENT_MODES, self.strength**2)
        variance = local_variance(squares, informed, narrow, _LENT_MODES, around)
        return Texture((1 / variance / _SHRINKAGE**2 + _STRONGEST**-2) ** -0.5, ridge, slope)

    def _next_slope(
        self, logs: np.ndarray, scale: np.ndarray, precision: ApproximatePrecision
    ) -> float:
        """At the top of the evidence, the energy and the informed modes have one mean of ln f."""
        root, frequency = _root(precision, self.slope), precision.frequency
        modes = InformedModes(precision, scale, root)
        count, first, second = (modes.sum(np.log(modes.frequency) ** n).sum() for n in range(3))
        log_frequency = np.log(np.where(frequency > 0, frequency, 1))
        terms, tilted = (
            _terms(logs, each, self.ridge) / self.strength for each in (root, root * log_frequency)
        )
        excess = np.sum(terms * tilted) / np.sum(terms**2) - first / count
        step = excess / (second / count - (first / count) ** 2)
        return float(np.clip(self.slope + np.clip(step, -_SLOPE_STEP, _SLOPE_STEP), *_SLOPES))

    def _ridge(self, logs: np.ndarray, root: np.ndarray, fwhm: float) -> np.ndarray:
        """At right angles to the gradients near by, and the stiffer the better they are aligned.

        ``1 + ridge^2`` is the ratio of their variances across it and along it.
        """
        down, across = slopes(hartley(root * Roughness(logs).potential() * hartley(logs)))
        doubled, sigma = ((down + 1j * across) / self.strength) ** 2, _RIDGE_FWHM * fwhm
        aligned = smoothed(doubled.real, sigma) + 1j * smoothed(doubled.imag, sigma)
        aligned /= smoothed(abs(doubled), sigma) + _LENT_MODES / (4 * np.pi * sigma**2)
        ratio = (1 + abs(aligned)) / (1 - abs(aligned))
        length = np.sqrt(np.minimum(ratio - 1, _STIFFEST_RIDGE))
        angle = np.angle(aligned) / 2
        return length * np.array([-np.sin(angle), np.cos(angle)])


def _root(precision: ApproximatePrecision, slope: float) -> np.ndarray:
    """One over each mode's deviation, for a unit strength."""
    return (precision.frequency * precision.fwhm_pixels / PIVOT_CYCLES) ** (-slope / 2)


def _terms(logs: np.ndarray, root: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """(3, ny, nx): those that E squares, at unit strength."""
    whiten = Roughness(np.ones(logs.shape), ridge).whitener(root)
    return np.asarray(whiten(hartley(logs))) / Roughness(logs, ridge).stiffening()
