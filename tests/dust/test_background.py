"""The background under a simulated galaxy, as its empty sky shows it."""

import numpy as np
import pytest
from scipy import ndimage

from spiremap.core.wcs import world_to_pixel
from spiremap.dust.background import Background
from spiremap.dust.bands import inputs_of
from spiremap.dust.common_beam import CommonBeamMaps
from tests.helpers.dust import altered, cloud, galaxy

pytestmark = pytest.mark.usefixtures("float64")


def background_of(maps):
    inputs = inputs_of(maps, {})
    return Background(inputs, CommonBeamMaps.of(inputs), 0)


def test_a_galaxy_is_not_empty_sky_and_a_cloud_has_none():
    sky, found = galaxy(), background_of(galaxy().maps[2:])
    grid, seen = found.coarse.grid, found.coarse.overlap
    at = world_to_pixel(sky.wcs, *found.coarse.plane.deproject(*grid.to_arcsec(*np.nonzero(seen))))
    column = ndimage.map_coordinates(sky.column, at, order=1)
    assert column[found.empty[seen]].sum() < 0.03 * column.sum()
    assert found.empty[seen][column == 0].mean() > 0.7
    other = background_of(cloud().maps[2:])
    assert not other.empty.any() and not other.images.any() and not other.error(0, 0).any()


def test_a_gradient_of_cirrus_is_followed_under_the_galaxy():
    def tilted(maps):
        image = maps.maps[0].image
        return altered(maps, image=image + np.linspace(-0.5, 0.5, len(image)))

    plain, found = (
        background_of(maps) for maps in (galaxy().maps[3:], map(tilted, galaxy().maps[3:]))
    )
    added, under = (
        (found.coarse.images - plain.coarse.images)[0],
        plain.dusty & plain.coarse.overlap,
    )
    followed = (found.images - plain.images)[0] + (found.levels - plain.levels)[0]
    assert np.std((followed - added)[under]) < 0.6 * np.std(added[under])


def test_the_errors_are_as_large_as_the_empty_sky_and_share_its_colours():
    found = background_of(galaxy().maps[2:])
    errors = np.array([[found.error(band, draw) for draw in range(16)] for band in range(3)])
    sky = found.empty & found.coarse.whole[0]
    np.testing.assert_allclose(errors[..., sky].std(axis=(1, 2)), found.scatter, rtol=0.2)
    # No sky is seen under the galaxy, so wide waves are missed there too.
    assert errors[0][:, found.dusty].std() > errors[0][:, sky].std()
    assert np.corrcoef(errors[0].ravel(), errors[1].ravel())[0, 1] > 0.7
