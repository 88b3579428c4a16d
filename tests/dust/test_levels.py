"""Whence each band's zero level comes, and how well it is known."""

import numpy as np
import pytest

from spiremap.dust.background import Background
from spiremap.dust.bands import Stated, inputs_of
from spiremap.dust.common_beam import CommonBeamMaps
from spiremap.dust.levels import ZeroLevels
from tests.helpers.dust import altered, cloud, galaxy, lowered

pytestmark = pytest.mark.usefixtures("float64")


def levels_of(maps, level=None):
    inputs = inputs_of(maps, {each.band: Stated(zero_level=level) for each in maps})
    return ZeroLevels.of(inputs, Background(inputs, CommonBeamMaps.of(inputs), 0))


def less_percentile(percentile, header, share=1.0):
    """The cloud's last two bands, and what was taken off each."""
    taken = [share * np.percentile(each.maps[0].image, percentile) for each in cloud().maps[2:]]
    return [lowered(*each, header) for each in zip(cloud().maps[2:], taken, strict=True)], taken


@pytest.mark.parametrize(
    "header, level, kind",
    [
        (True, None, "planck"),
        (False, None, "unknown"),
        (False, "planck", "planck"),
        (True, "unknown", "unknown"),
        (True, -3.0, "stated"),
    ],
)
def test_a_level_is_known_only_if_it_is_stated(header, level, kind):
    found = levels_of(less_percentile(0, header, share=0)[0], level)
    assert found.kinds == [kind] * 2 and not found.refused
    assert found.pedestal_errors.any() == (kind == "unknown")
    assert (0.03 < found.planck_error < 0.1) == (kind == "planck")
    np.testing.assert_array_equal(found.centres, -3.0 * (kind == "stated"))


@pytest.mark.parametrize("header, level", [(True, None), (False, "planck"), (False, -1.0)])
def test_data_below_a_stated_level_refuse_it(header, level):
    found = levels_of(less_percentile(20, header)[0], level)
    assert found.refused == ["PMW", "PLW"] and found.kinds == ["unknown"] * 2


@pytest.mark.parametrize("percentile, share", [(2, 0), (2, 0.5), (2, 0.9), (50, 1), (90, 1)])
def test_the_error_of_an_unknown_level_covers_any_that_was_taken_off(percentile, share):
    maps, taken = less_percentile(percentile, False, share)
    found, faintest = levels_of(maps), cloud().maps[3].maps[0].image.min()
    error = found.pedestal_errors[0, -1]
    assert abs(found.centres[-1] + taken[-1]) < 3 * error < 4 * faintest


def test_a_band_without_a_level_takes_it_from_the_colours_unless_it_is_filtered():
    pacs, psw, *_ = cloud().maps
    assert levels_of([pacs, psw]).kinds == ["colours", "planck"]
    made = pacs.maps[0].provenance
    high_pass = altered(pacs, provenance=made._replace(high_pass=True))
    assert levels_of([high_pass, psw]).kinds == ["filtered", "planck"]
    for camera, filtered in [("SCUBA-2", True), ("LABOCA", True), ("NIKA2", True), ("HFI", False)]:
        other = altered(psw, "850um", provenance=made._replace(instrument=camera))
        for said, wanted in [(None, filtered), (0.0, False), (300.0, True)]:
            (found,) = inputs_of([other], {"850um": Stated("18", None, said)})
            assert bool(found.filter_arcsec) == wanted


@pytest.mark.parametrize(
    "added, header, level, kind",
    [
        (0, False, None, "empty sky"),
        (0, False, 0.0, "empty sky"),
        (500, False, None, "empty sky"),
        (2, True, None, "empty sky"),  # as the archive gives a galaxy
        (2, False, "planck", "planck"),  # the user asks for all the dust
        (60, True, None, "planck"),  # a smooth part of a cloud
    ],
)
def test_smooth_sky_is_empty_unless_a_level_shows_its_dust(added, header, level, kind):
    maps = [lowered(each, -added, header) for each in galaxy().maps[3:]]
    found = levels_of(maps, level)
    assert found.kinds == [kind] * 2
    np.testing.assert_allclose(found.centres, added * (kind == "empty sky"), atol=0.5)
