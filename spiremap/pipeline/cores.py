"""What a saturated core may hide, for the errors and the draws.

The prior takes a hole for a chance gap, and fills it smoothly. But saturation blanks the brightest
pixels, and the farther a source lies from the rim, the less of it shows there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid, hartley, smoothed
from spiremap.observations.maps.defects import Core

# The share of a core's flux that is in doubt, where the nearest data are `_DEPTH_FWHM` from its
# middle, and its growth with that depth. Simulated cores then lie within about two errors.
_DOUBT, _DEPTH_FWHM, _GROWTH_PER_FWHM, _MOST_DOUBT = 0.16, 0.8, 4.5, 3.0


class HiddenFlux(NamedTuple):
    """On the solver's grid, (ny, nx). Each core's flux varies as one."""

    sigma: np.ndarray
    core: np.ndarray  # the number of the nearest

    @classmethod
    def of(cls, cores: Sequence[Core], modes: np.ndarray, grid: Grid, fwhm: float) -> "HiddenFlux":
        """From the sky's mean, and the beam's FWHM in pixels."""
        number = np.full(grid.shape, -1)
        for i, core in enumerate(cores):
            number[tuple(np.rint(grid.to_pixels(*core.positions_arcsec)).astype(int))] = i
        apart, nearest = ndimage.distance_transform_edt(number < 0, return_indices=True)
        number, sky = number[tuple(nearest)], hartley(modes)
        depth = np.array([core.depth_arcsec for core in cores]) / (fwhm * grid.step_arcsec)
        share = np.minimum(_DOUBT * np.exp(_GROWTH_PER_FWHM * (depth - _DEPTH_FWHM)), _MOST_DOUBT)
        height = np.maximum(smoothed(sky, fwhm / 4) - smoothed(sky, 3 * fwhm), 0)
        return cls(share[number] * height * np.exp(-((2 * apart / fwhm) ** 2)), number)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        return self.sigma * random.standard_normal(self.core.max() + 1)[self.core]
