"""The mean beam's ellipticity, which no comparison of scans can show: all share it.

A beam longer by e along the angle phi has the transfer function

    B(f) |B(f)|^(e cos 2 (theta - phi))

so the sky, if solved under a round beam, gets a quadrupole of power that grows as ``log |B|``. A
filament or a cloud has much the same quadrupole at every scale. Hence the slope of the quadrupole
against ``log |B|`` is measured in many tiles, and what the tiles agree on is the beam's.
"""

from typing import NamedTuple

import numpy as np

from spiremap.core.grid import Grid, convolve, hartley
from spiremap.core.precision import ApproximatePrecision

_RINGS_PER_FWHM = np.geomspace(0.2, 1.2, 10)  # cycles: from under a tile's size to the beam's end
_TILE_FWHM = 5.0
_LEAST_SIGNAL_TO_NOISE = 4.0  # in power; below it the prior shapes the sky, and is round
_FEWEST_RINGS, _FEWEST_TILES = 4, 6  # for a slope; for its error
_SKY_ERROR = 0.015  # what neighbouring tiles of a structured sky share by chance
_SIGNIFICANT_SIGMA = 2.0  # in two components together, chance passes it one time in seven
_LONGEST = 0.2  # beyond it the beam is no longer a small change of the one given
_LEAST_TRANSFER = 1e-4  # bounds the factor where the beam passes nothing


class Ellipticity(NamedTuple):
    """``e (cos 2 phi, sin 2 phi)``, with phi from north towards west; the axis ratio is exp(e)."""

    plus: float = 0.0
    cross: float = 0.0
    error: float = np.inf  # of each

    def factor(self, transfer: np.ndarray) -> np.ndarray:
        """What multiplies the beam's (ny, nx) transfer function."""
        cos, sin = _quadrupoles(transfer.shape)
        return np.clip(abs(transfer), _LEAST_TRANSFER, 1) ** (self.plus * cos + self.cross * sin)

    def refit(self, modes: np.ndarray, precision: ApproximatePrecision) -> "Ellipticity":
        """From the mean sky, as solved with this ellipticity; shrunk by its own error."""
        slopes, weights = _tile_slopes(modes, precision)
        if np.count_nonzero(weights) < _FEWEST_TILES:
            return Ellipticity()
        weights = weights / weights.sum()
        step = slopes @ weights
        scatter = np.mean((slopes - step[:, None]) ** 2 @ weights**2) / (1 - weights @ weights)
        error = float(np.sqrt(scatter + _SKY_ERROR**2))
        found = np.array([self.plus, self.cross]) + step
        size = max(float(np.linalg.norm(found)), 1e-9)
        kept = min(max(0, 1 - (_SIGNIFICANT_SIGMA * error / size) ** 2), _LONGEST / size)
        import os

        if os.environ.get("DBG"):
            print(
                "ell",
                found.round(3),
                round(error, 3),
                round(kept, 2),
                np.count_nonzero(weights),
                flush=True,
            )
        return Ellipticity(*(kept * found), error)


def _tile_slopes(modes: np.ndarray, precision: ApproximatePrecision) -> tuple[np.ndarray, ...]:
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
        log_beam = np.average(np.log(np.maximum(precision.blur, _LEAST_TRANSFER)), weights=ring**2)
        noise = np.mean(ring**2) * area**2 / np.bincount(tile, precision.smooth_weight[covered])
        seen = power * np.exp(2 * log_beam) > _LEAST_SIGNAL_TO_NOISE * noise
        # A quadrupole's variance falls with the number of modes.
        weight = seen * area * cycles**2
        quadrupole = [np.bincount(tile, each) / power for each in (y**2 - x**2, 2 * x * y)]
        rings.append([*quadrupole, np.full(len(area), log_beam), weight])
    plus, cross, log_beam, weight = np.transpose(rings, (1, 0, 2))

    def centred(values: np.ndarray) -> np.ndarray:
        return values - np.sum(weight * values, axis=0) / np.maximum(weight.sum(axis=0), 1e-300)

    lever = centred(log_beam)
    information = np.sum(weight * lever**2, axis=0)
    information *= np.count_nonzero(weight, axis=0) >= _FEWEST_RINGS
    slopes = np.sum(weight * lever * [plus, cross], axis=1) / np.maximum(information, 1e-300)
    # A tile that one ridge fills has the ridge's quadrupole, whatever the beam.
    ridge = (plus - centred(plus))[0] ** 2 + (cross - centred(cross))[0] ** 2
    return slopes * (information > 0), information * (1 - ridge) ** 2


def _quadrupoles(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """cos 2 theta and sin 2 theta of each mode; 0 where its direction is ambiguous."""
    fy, fx = Grid((shape[0], shape[1]), 1.0).frequencies
    fy, square = fy[:, None], np.maximum(fy[:, None] ** 2 + fx**2, 1e-30)
    return (fy**2 - fx**2) / square, 2 * fy * fx / square * (abs(fy) < 0.5) * (abs(fx) < 0.5)
