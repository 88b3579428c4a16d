"""Dust from end to end on what is no bright, thin cloud at Planck's level. All is simulated."""

import dataclasses

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import ndimage

from spiremap import fit_dust
from spiremap.core.wcs import pixel_arcsec
from tests.helpers.dust import QUICK, altered, cloud, galaxy, lowered, scored

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]

CENTRE = SkyCoord(150, 30, unit="deg")


def truth_like(result, sky):
    maps = {"column": sky.column, "temperature": sky.temperature}
    draws = {
        "draws": np.array([sky.column] * 2),
        "temperature_draws": np.array([sky.temperature] * 2),
    }
    return dataclasses.replace(result, wcs=sky.wcs, **maps, **draws)


def test_a_galaxy_has_its_own_mass_and_its_sky_has_no_dust():
    sky = galaxy()
    result = fit_dust(sky.maps[2:], quick=True, progress=False)
    true = truth_like(result, sky)
    for radius, annulus in [(60, None), (210, None), (210, (220, 270))]:
        found, wanted = (each.mass(CENTRE, radius, 1e7, annulus) for each in (result, true))
        error = np.hypot(found.error, found.common_error)
        assert abs(found.mass - wanted.mass) < 3 * error < 1.2 * wanted.mass
        assert found.temperature == pytest.approx(wanted.temperature, abs=1.5)
    place = result.wcs.pixel_to_world(*np.indices(result.column.shape)[::-1])
    beyond = (place.separation(CENTRE).arcsec > 230) & np.isfinite(result.column)
    assert result.column[beyond].mean() < 0.01 * sky.column.max()
    assert np.isnan(result.temperature[beyond]).mean() > 0.9 and np.nanmin(result.draws) > 0
    assert result.verdict.grade == "good" and "from the empty sky" in " ".join(
        result.summary().split()
    )


def test_a_cloud_that_falls_below_its_stated_level_has_errors_that_cover_it():
    sky = cloud()
    maps = [lowered(each, np.median(each.maps[0].image), header=True) for each in sky.maps]
    result = fit_dust(maps, **QUICK)
    assert "No band's zero level is known" in str(result.verdict) and "below" in str(result.verdict)
    assert 10 < np.min(result.temperature, where=result.column > 0, initial=99)
    assert np.nanmax(result.temperature) < 35 and np.nanmin(result.draws) > 0
    true, errors = truth_like(result, sky), []
    for annulus in (None, (70, 100)):
        mass, error, common = result.mass(CENTRE, 60, 500, annulus)
        assert abs(mass - true.mass(CENTRE, 60, 500, annulus).mass) < 3 * np.hypot(error, common)
        errors.append(error)
    assert errors[1] < errors[0] / 3  # an annulus takes the level's error off too


def test_a_filtered_band_sharpens_the_dust_and_takes_no_mass_from_it():
    pacs, *spire = cloud().maps
    image, sigma_pixels = pacs.maps[0].image, 100 / 2.355 / pixel_arcsec(pacs.maps[0].wcs)
    high_pass = altered(pacs, image=image - ndimage.gaussian_filter(image, sigma_pixels))
    result = fit_dust([high_pass, *spire], filtered={"160um": 100}, **QUICK)
    found = scored(result, cloud())
    assert found["column"] < 0.05 and found["temperature"] < 0.4 and abs(found["bias"]) < 2
    assert found["within_1"] > 0.6 and result.bands["zero_level"][0] == "filtered"
