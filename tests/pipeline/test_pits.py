from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from spiremap.pipeline.pits import without_pits
from tests.helpers.results import from_maps, with_sources


def ringed(level, **settings):
    """A peak with a ring far below its background, which the beam would hide."""
    result = with_sources(from_maps()[0])
    radius = np.hypot(*(np.indices(result.image.shape) - 32.0))
    sky = level + 300 * np.exp(-(radius**2) / 4) - 40 * np.exp(-((radius - 4) ** 2) / 0.5)
    sky += 0 * result.image
    naive = level + ndimage.gaussian_filter(np.nan_to_num(sky - level), 2.6) + 0 * sky
    settings = result.settings | {"prior": "adaptive"} | settings
    draws = np.float32([sky - 1, sky + 1])
    return replace(result, image=sky + 2, diffuse=sky, naive=naive, draws=draws, settings=settings)


def test_a_pit_is_filled_from_near_by_and_the_draws_follow():
    before = ringed(10)
    after, near = without_pits(before), np.s_[20:45, 20:45]
    assert np.nanmin(before.diffuse) < -20 and np.nanmin(after.diffuse) >= 0
    assert after.image[near].sum() == pytest.approx(before.image[near].sum(), rel=1e-4)
    assert after.image[32, 32] == pytest.approx(before.image[32, 32], rel=0.05)
    np.testing.assert_allclose(after.image, after.diffuse + 2, atol=1e-9)
    np.testing.assert_allclose(after.draws.mean(axis=0), after.diffuse, atol=1e-3)
    np.testing.assert_array_equal(np.isnan(after.image), np.isnan(before.image))


@pytest.mark.parametrize(
    "level, settings", [(-1, {}), (10, {"input": "timelines"}), (10, {"prior": "power-law"})]
)
def test_a_sky_not_known_to_be_positive_and_a_stationary_priors_map_are_left(level, settings):
    result = ringed(level, **settings)
    assert without_pits(result) is result
