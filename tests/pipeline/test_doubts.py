"""A doubt about a source's width must be no doubt about its flux, where the data give that."""

import numpy as np
import pytest

from spiremap.core.grid import FWHM_PER_SIGMA, Grid
from spiremap.core.precision import ApproximatePrecision
from spiremap.pipeline.doubts import of_widths

GRID, FWHM_PIXELS = Grid((64, 64), 1.0), 6
RADIUS = np.hypot(*(np.indices(GRID.shape) - 32))


def doubt_of(shrinkage, weight):
    beam = np.exp(-2 * (np.pi * GRID.radial_frequency * FWHM_PIXELS / FWHM_PER_SIGMA) ** 2)
    precision = ApproximatePrecision(np.full(GRID.shape, weight), beam, np.ones(GRID.shape), None)
    return of_widths(shrinkage, precision)


def draws(shrinkage, weight):
    doubt, random = doubt_of(shrinkage, weight), np.random.default_rng(0)
    return np.array([doubt.draw(random) for _ in range(200)])


def sharper(ring_share):
    """A unit of flux in a core, of which a share comes from the ring round it."""
    core, ring = RADIUS < 1.2, (RADIUS > 1.2) & (RADIUS < 3.2)
    return core / core.sum() - ring_share * ring / ring.sum()


@pytest.mark.parametrize("ring_share", [0.5, 1.0, 1.5])
def test_no_aperture_feels_a_bright_sources_width(ring_share):
    found = draws(sharper(ring_share), weight=1e8)
    noise = 1e-4 * FWHM_PIXELS * 1.5  # of a point's flux in such data
    for radius in (4, 6, 8, 12, 20):
        assert found[:, RADIUS < radius].sum(axis=1).std() < 5 * noise
    stated = doubt_of(sharper(ring_share), weight=1e8).sigma[32, 32]
    assert found[:, 32, 32].std() == pytest.approx(stated, rel=0.15) and stated > 0.1


def test_flux_that_the_data_cannot_show_stays_in_doubt():
    shrinkage = sharper(0.5)
    found = draws(shrinkage, weight=1e-4)
    assert found.sum(axis=(1, 2)).std() == pytest.approx(0.5, rel=0.15)  # 200 draws give 0.05
    assert found[:, 32, 32].std() == pytest.approx(shrinkage[32, 32], rel=0.15)
