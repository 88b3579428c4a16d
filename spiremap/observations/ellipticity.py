"""The mean beam's ellipticity, which no comparison of scans can show: all share it.

A beam stretched by exp(e) along the angle phi, at a fixed area, has the transfer function

    B(f) exp(e L(f) cos 2 (theta - phi)),   L = (d log |B| / d log f) / 2

so the sky, if solved under a round beam, gets a quadrupole of power that grows as L. A filament or
a cloud has much the same quadrupole at every scale. Hence the slope of the quadrupole against L is
measured in many tiles, and what the tiles agree on is the beam's.
"""

import functools
from typing import NamedTuple

import numpy as np

from spiremap.core.beams import (
    Beam,
    EllipticalBeam,
    LobedBeam,
    fwhm_arcsec,
    host_transfer,
    remembered,
)
from spiremap.core.grid import Grid, convolve, hartley
from spiremap.core.precision import ApproximatePrecision

_RINGS_PER_FWHM = np.geomspace(0.2, 1.2, 10)  # cycles: from under a tile's size to the beam's end
_TILE_FWHM = 5.0
_LEAST_SIGNAL_TO_NOISE = 4.0  # in power; below it the prior shapes the sky, and is round
_FEWEST_RINGS, _FEWEST_TILES = 4, 6  # for a slope; for its error
_SHARED_ERROR = 1.5  # true errors over the tiles' scatter, on simulated skies: neighbours agree
_SIGNIFICANT_SIGMA = 2.0  # in two components together, chance passes it one time in seven
_LONGEST = 0.2  # beyond it the beam is no longer a small change of the one given
_STEEPEST = -10.0  # bounds L where the beam passes nothing
_SCALE_STEP = 0.01
_FAINT_SHARE = 0.01  # of a ring's mean power through the beam


class Ellipticity(NamedTuple):
    """``e (cos 2 phi, sin 2 phi)``, with phi from north towards west; the axis ratio is exp(e)."""

    plus: float = 0.0
    cross: float = 0.0
    error: float = np.inf  # of each

    def factor(self, falloff: np.ndarray) -> np.ndarray:
        """What multiplies the beam's (ny, nx) transfer function, given its L."""
        return np.exp(np.tensordot([self.plus, self.cross], self.derivatives(falloff), 1))

    @staticmethod
    def derivatives(falloff: np.ndarray) -> np.ndarray:
        """Of the logarithm of `factor` by plus and by cross: (2, ny, nx)."""
        return falloff * np.stack(_quadrupoles(falloff.shape))

    def refit(
        self, modes: np.ndarray, precision: ApproximatePrecision, falloff: np.ndarray
    ) -> "Ellipticity":
        """From the mean sky, as solved with this ellipticity; shrunk by its own error."""
        # The mean has s / (1 + s) of the sky's power, at a signal-to-noise power s. That share is
        # made round, as a beam that is rightly stretched would leave its mark in it.
        snr, factor = precision.typical_scale**2 * precision.signal_to_noise, self.factor(falloff)
        modes = modes * np.sqrt((1 + snr) / (factor**2 + snr))
        slopes, weights = _tile_slopes(modes, precision, falloff)
        if np.count_nonzero(weights) < _FEWEST_TILES:
            return Ellipticity()
        weights = weights / weights.sum()
        step = slopes @ weights
        scatter = np.mean((slopes - step[:, None]) ** 2 @ weights**2) / (1 - weights @ weights)
        error = float(_SHARED_ERROR * np.sqrt(scatter))
        found = np.array([self.plus, self.cross]) + step
        size = max(float(np.linalg.norm(found)), 1e-9)
        kept = min(max(0, 1 - (_SIGNIFICANT_SIGMA * error / size) ** 2), _LONGEST / size)
        return Ellipticity(kept * found[0], kept * found[1], error)


@remembered
def beam_falloff(beam: Beam, grid: Grid, scale: float) -> np.ndarray:
    """L, shape (ny, nx)."""
    if isinstance(beam, LobedBeam):  # scans and jitter stretch its core, but move no lobe
        beam = EllipticalBeam.of(fwhm_arcsec(beam), fwhm_arcsec(beam), 0)
    wide, narrow = (
        np.log(abs(host_transfer(beam, *grid.frequencies, scale * np.exp(step))) + 1e-300)
        for step in (_SCALE_STEP, -_SCALE_STEP)
    )
    return np.clip((wide - narrow) / (4 * _SCALE_STEP), _STEEPEST, 0)


def _tile_slopes(
    modes: np.ndarray, precision: ApproximatePrecision, falloff: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each tile's (plus, cross), shape (2, tiles), and its weight."""
    side, covered = round(_TILE_FWHM * precision.fwhm_pixels), precision.covered
    rows, columns = np.nonzero(covered)
    tile = np.unique((rows - rows[0]) // side * len(covered.T) + (columns - columns.min()) // side,
                     return_inverse=True)[1]  # fmt: skip
    area = np.bincount(tile)
    frequency = np.maximum(precision.frequency, 1e-9)
    fy, fx = Grid(covered.shape, 1.0).frequencies
    width = np.log(_RINGS_PER_FWHM[1] / _RINGS_PER_FWHM[0])
    rings = []
    for cycles in _RINGS_PER_FWHM:
        ring = np.exp(-((np.log(frequency * precision.fwhm_pixels / cycles) / width) ** 2))
        y, x = (
            hartley(convolve(ring * modes, 1j * f / frequency))[covered] for f in (fy[:, None], fx)
        )
        power = np.maximum(np.bincount(tile, y**2 + x**2), 1e-300)
        passed = np.average(precision.blur**2, weights=ring**2)
        noise = np.mean(ring**2) * area**2 / np.bincount(tile, precision.smooth_weight[covered])
        seen = power * passed > _LEAST_SIGNAL_TO_NOISE * noise
        # A quadrupole's variance falls with the number of modes.
        weight = seen * area * cycles**2
        quadrupole = [np.bincount(tile, each) / power for each in (y**2 - x**2, 2 * x * y)]
        # Where the beam passes less than this, the solved sky has little power to weigh in.
        lever = np.average(falloff, weights=ring**2 * (precision.blur**2 > _FAINT_SHARE * passed))
        rings.append([*quadrupole, np.full(len(area), lever), weight])
    plus, cross, levers, weight = np.transpose(rings, (1, 0, 2))

    def centred(values: np.ndarray) -> np.ndarray:
        return values - np.sum(weight * values, axis=0) / np.maximum(weight.sum(axis=0), 1e-300)

    lever = centred(levers)
    information = np.sum(weight * lever**2, axis=0)
    information *= np.count_nonzero(weight, axis=0) >= _FEWEST_RINGS
    slopes = np.sum(weight * lever * [plus, cross], axis=1) / np.maximum(information, 1e-300)
    # A tile that one ridge fills has the ridge's quadrupole, whatever the beam.
    ridge = (plus - centred(plus))[0] ** 2 + (cross - centred(cross))[0] ** 2
    return slopes * (information > 0), information * (1 - ridge) ** 2


@functools.lru_cache(2)
def _quadrupoles(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """cos 2 theta and sin 2 theta of each mode; 0 where its direction is ambiguous."""
    fy, fx = Grid((shape[0], shape[1]), 1.0).frequencies
    fy, square = fy[:, None], np.maximum(fy[:, None] ** 2 + fx**2, 1e-30)
    return (fy**2 - fx**2) / square, 2 * fy * fx / square * (abs(fy) < 0.5) * (abs(fx) < 0.5)
