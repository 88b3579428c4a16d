"""A positive sky on the output's pixels."""

import numpy as np
import pytest

from spiremap.core.grid import Grid, hartley
from spiremap.core.plane import TangentPlane
from spiremap.pipeline.output_grid import output_grid
from spiremap.pipeline.rendering import Footprint, OutputGrid, Window

GRID = Grid((64, 64), 4.0, (-128.0, -128.0))
FOOTPRINT = Footprint(TangentPlane(150, 30), *np.mgrid[-80:81:4, -80:81:4].reshape(2, -1), 25.0)


def pixels_of(pixel_arcsec):
    wcs, shape = output_grid(*FOOTPRINT.outline(), pixel_arcsec=pixel_arcsec)
    return OutputGrid(wcs, shape, FOOTPRINT, GRID, Window(pixel_arcsec, 2.0))


@pytest.mark.parametrize("pixel_arcsec", [2.0, 2.3, 3.0, 4.0, 6.0, 10.0])
@pytest.mark.parametrize("lobe", [0, -0.002])
def test_a_peak_in_one_pixel_keeps_its_flux_and_has_no_dark_lobes(pixel_arcsec, lobe):
    height = np.ones(GRID.shape)
    height[32, 31:34] += 1e6 * np.array([lobe, 1, 0.3])
    image = pixels_of(pixel_arcsec).positive(height, np.full(GRID.shape, 0.5))
    assert np.nanmin(image) > 0
    flux = np.nansum(image - 1) * pixel_arcsec**2
    assert flux == pytest.approx(np.sum(height - 1) * GRID.step_arcsec**2, rel=2e-3)


@pytest.mark.parametrize("pixel_arcsec", [2.0, 6.0])
def test_a_smooth_sky_comes_out_as_by_its_modes(pixel_arcsec):
    row, column = 2 * np.pi * np.indices(GRID.shape) / 64
    height, pixels = 3 + np.sin(5 * row) + np.cos(7 * column), pixels_of(pixel_arcsec)
    np.testing.assert_allclose(
        pixels.positive(height, height / 2), pixels.sky(hartley(height)), atol=0.01
    )
