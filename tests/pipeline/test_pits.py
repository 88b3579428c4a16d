from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from spiremap.pipeline.pits import without_pits, without_ripples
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


@pytest.mark.parametrize("errors, filled", [(0.5, True), (3, False)])
def test_a_dip_in_the_data_stays_only_if_it_is_surely_below_zero(errors, filled):
    result, error = ringed(10), 2.0
    radius = np.hypot(*(np.indices(result.image.shape) - np.array([20, 32])[:, None, None]))
    dip = (10 + errors * error) * np.exp(-((radius / 4) ** 4))
    naive = result.naive - ndimage.gaussian_filter(dip, 2.6)
    result = replace(result, diffuse=result.diffuse - dip, naive=naive, error=0 * naive + error)
    assert (np.nanmin(without_pits(result).diffuse) >= 0) == filled


def on_a_grid(flux, shift=0.0, level=-50.0, **settings):
    """A point as a grid of three output pixels holds it, and the result that shows it."""
    result = from_maps()[0]
    lobes = [(np.arange(size) - 32 - shift) / 3 for size in result.image.shape]
    sky = level + flux * np.outer(*(np.sinc(x) * np.exp(-((x / 1.6) ** 2)) for x in lobes))
    return replace(
        result,
        image=sky + 0 * result.image,
        draws=np.float32([sky - 1, sky + 1]) + 0 * result.draws[0],
        settings=result.settings | settings,
        diagnostics=result.diagnostics | {"roughness_contrast": 9.0, "grid_step_arcsec": 6.0},
    )


@pytest.mark.parametrize("shift", [0, 0.5, 1.3])
def test_a_sharp_point_loses_its_dark_lobes_and_keeps_its_flux_whatever_the_zero_level(shift):
    before, near = on_a_grid(1000, shift), np.s_[18:47, 18:47]
    after = without_ripples(before)
    assert np.nanmin(before.image) < -50 - 80 and np.nanmin(after.image) > -50 - 5
    assert np.nansum(after.image[near] - before.image[near]) == pytest.approx(0, abs=10)
    height = np.nan_to_num(before.image + 50)  # the peak pays no more than its share
    assert np.nanmax(after.image + 50) / height.max() > height.sum() / height[height > 0].sum()
    np.testing.assert_allclose(after.draws.mean(axis=0), after.image, atol=1e-3)
    higher = without_ripples(on_a_grid(1000, shift, level=700))
    np.testing.assert_allclose(higher.image - 750, after.image, atol=1e-6)


def test_a_negative_point_is_no_lobe_and_a_stated_resolution_has_none():
    dark = on_a_grid(-1000)
    assert np.nanmin(without_ripples(dark).image) == pytest.approx(np.nanmin(dark.image), rel=0.1)
    stated = on_a_grid(1000, resolution=9.0)
    assert without_ripples(stated) is stated
