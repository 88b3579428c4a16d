"""How close a map comes to the truth of a simulation."""

from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS
from scipy import ndimage

from spiremap.core.errors import InputError
from spiremap.core.images import fill_from_nearest
from spiremap.simulator.simulation import Simulation


class Score(NamedTuple):
    """Figures over the scored area, after removing the mean difference: the zero level is free.

    `error` is the mean squared difference over the truth's variance. `within_1` and `within_2`
    are the shares of the area where the truth is within one and two error bars, NaN without any.
    """

    error: float
    within_1: float
    within_2: float


def score(image: np.ndarray, error: np.ndarray | None, wcs: WCS, simulation: Simulation) -> Score:
    """Compare a map of the diffuse sky and its error map, in MJy/sr on any grid, to the truth."""
    estimate = on_truth_grid(image, wcs, simulation)[simulation.scored]
    truth = simulation.truth[simulation.scored]
    distance = abs(estimate - estimate.mean() - (truth - truth.mean()))
    relative = float(np.mean(distance**2) / truth.var())
    if error is None:
        return Score(relative, np.nan, np.nan)
    bar = on_truth_grid(error, wcs, simulation, order=1)[simulation.scored]
    return Score(relative, float(np.mean(distance < bar)), float(np.mean(distance < 2 * bar)))


def on_truth_grid(
    image: np.ndarray, wcs: WCS, simulation: Simulation, order: int = 3
) -> np.ndarray:
    """Interpolate a map at the truth's pixels. Blanks are filled, so they count against it."""
    image = np.asarray(image, np.float64)
    missing = ~np.isfinite(image)
    if missing.all():
        raise InputError("the map has no finite pixel to score")
    positions = simulation.wcs.array_index_to_world(*np.indices(simulation.truth.shape))
    pixels = wcs.world_to_pixel(positions)[::-1]
    return ndimage.map_coordinates(
        fill_from_nearest(image, missing), pixels, order=order, mode="nearest"
    )
