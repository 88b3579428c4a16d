"""The simulated cloud and galaxy."""

import numpy as np
import pytest

from spiremap import simulate
from spiremap.core.greybody import COLUMN_UNIT_CM2
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.bands import passband
from spiremap.files.inputs import read_together
from spiremap.simulator import dust, galaxy, skies
from spiremap.spire.bands import BANDS
from tests.helpers.commands import run

ALL_BANDS = ["100um", "160um", *BANDS]


@pytest.fixture(scope="module")
def spiral():
    return simulate("galaxy", seed=1)


def radii(wcs, shape):
    """In the disc's plane, over its edge: 0.35 of 12', twice as long as wide, at 30 degrees."""
    centre, sky = (
        wcs.pixel_to_world(*wcs.wcs.crpix - 1),
        wcs.pixel_to_world(*np.indices(shape)[::-1]),
    )
    angle = centre.position_angle(sky).rad - np.radians(30)
    return centre.separation(sky).arcmin * np.hypot(np.cos(angle), 2 * np.sin(angle)) / 4.2


@pytest.mark.parametrize("sky, bands, stated", [("dust", 4, list(BANDS)), ("galaxy", 5, [])])
def test_only_the_cloud_states_plancks_level_in_memory_and_in_files(tmp_path, sky, bands, stated):
    made = simulate(sky, size_arcmin=3).maps
    assert run("simulate", sky, "-o", tmp_path, "--size", 3) == 0
    read = {each.band: each.maps[0] for each in read_together([tmp_path / "maps"], None, None)}
    assert [each.band for each in made] == ALL_BANDS[-bands:]
    for each in made:
        for found in (each.maps[0], read[each.band]):
            assert found.provenance.on_planck_level == (each.band in stated)
            np.testing.assert_allclose(found.image, each.maps[0].image, rtol=1e-12)


def test_the_galaxy_is_an_inclined_disc_that_cools_outwards(spiral):
    radius = radii(spiral.wcs, spiral.column.shape)
    assert (spiral.column[radius < 0.99] > 0).all() and not spiral.column[radius > 1.01].any()
    rings = [spiral.temperature[abs(radius - at) < 0.05].mean() for at in (0.1, 0.5, 0.9)]
    assert rings == pytest.approx([23.8, 19.4, 15.8], abs=0.5)


def test_the_galaxys_maps_hold_its_own_dust_on_a_sky_of_zero(spiral):
    grid = skies.PeriodicGrid(*spiral.column.shape, pixel_arcsec(spiral.wcs))
    inside = radii(spiral.wcs, grid.shape) < 1
    layers = np.multiply.outer([0.92, 1.08], spiral.temperature)
    for each in spiral.maps:
        (only,), true = each.maps, spiral.parameters[each.band]
        radius, area = radii(only.wcs, only.image.shape), pixel_arcsec(only.wcs) ** 2
        assert abs(np.median(only.image[radius > 1])) < 0.1 * only.image[radius > 1].std()
        assert true["zero_level_mjy_sr"] < 0
        emission = passband(each.band).emission(np.log(layers))[0].mean(axis=0)
        seen = dust._blurred(spiral.column / COLUMN_UNIT_CM2 * emission, grid, each.band)
        flux = true["gain"] * seen[inside].sum() * grid.step_arcsec**2
        # The sky's level holds a little of the far wings, and the confusion adds its noise.
        assert only.image[radius < 1].sum() * area == pytest.approx(flux, rel=0.05)


def test_the_confusion_is_spires_and_is_shared_by_the_bands():
    grid = skies.PeriodicGrid.around(1200, 2.0, 0)
    behind = galaxy.backgrounds(np.random.default_rng(0), grid, BANDS)
    mjy_beam = [
        1e3 * dust._blurred(sky, grid, band).ravel() / BANDS[band].mjy_sr_per_jy_beam
        for band, sky in behind.items()
    ]
    assert np.std(mjy_beam, axis=1) == pytest.approx([5.8, 6.3, 6.8], rel=0.15)
    correlations = np.corrcoef(mjy_beam)[np.triu_indices(3, 1)]
    assert (0.6 < correlations).all() and (correlations < 0.95).all()
