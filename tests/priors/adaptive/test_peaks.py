"""Wide dark rings are told from pits, and from what the data show."""

import numpy as np
import pytest

from spiremap.core.grid import FWHM_PER_SIGMA, Grid, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.priors.adaptive.peaks import deepest_ring, trough_beams

SIDE, FWHM = 128, 6.0
RADIUS = np.hypot(*(np.indices((SIDE, SIDE)) - SIDE // 2)) / FWHM
POINT = 1e6 * (RADIUS == 0)
RING = (RADIUS > 1.2) & (RADIUS < 2.2)
F = Grid((SIDE, SIDE), 1.0).radial_frequency
CORE = np.exp(-2 * (np.pi * F * FWHM / FWHM_PER_SIGMA) ** 2)
BEAM = 0.9 * CORE + 0.1 * CORE**9  # in its wings the data hide the ring
PRECISION = ApproximatePrecision(np.ones(F.shape), BEAM, F, None)


@pytest.mark.parametrize("level", [-500, 0, 500])
@pytest.mark.parametrize(
    "sky, beams",
    [
        (POINT, 0),
        (POINT - 1e4 * (RADIUS == 1 / FWHM), 0),
        (POINT - 40 * RING, RING.sum() / FWHM**2),
        (-1e3 * 0.5 ** (RADIUS**2 / 9), 0),
    ],
    ids=["point", "pit", "ring", "absorption"],
)
def test_the_area_of_troughs(sky, beams, level):
    assert trough_beams(hartley(sky + level), PRECISION) == pytest.approx(beams, abs=0.5, rel=0.5)


@pytest.mark.parametrize(
    "sky, rings", [(POINT - 3e3 * RING, True), (-POINT, False), (POINT - np.roll(POINT, 50), False)]
)
def test_a_negative_point_is_no_ring(sky, rings):
    depth, _ = deepest_ring(hartley(sky), np.ones(sky.shape), PRECISION)
    assert (depth > 0.01) == rings
