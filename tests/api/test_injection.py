"""The injection test, and what it shows of the stated resolution and of the source list."""

import functools

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table

from spiremap import InputError, Maps, inject, load, make_map
from spiremap.cli import commands as cli
from spiremap.pipeline import injection
from spiremap.pipeline.mapping import dataset_of
from spiremap.pipeline.settings import Settings
from tests.helpers.fields import PAPER_FLAGS, cirrus
from tests.helpers.map_skies import FWHM, JY_PER_PEAK, STATIONARY, at, blobs, grid, noise, quantity

pytestmark = pytest.mark.filterwarnings("ignore:The model fits")  # under a prior that is held wrong
HELD = STATIONARY | {"fixed": {"gamma_x": 0.01, "gamma_n": 1.0}}  # so the map is linear in the data


@functools.cache
def empty():
    return Maps.from_array(*quantity(noise(0), grid()))


def test_a_point_is_added_through_the_beam_and_the_pixels():
    where, dataset = at(7, -11), dataset_of(empty(), Settings(beam=FWHM))
    flux = np.array([np.pi / np.log(16) * FWHM**2])
    richer = injection.with_points(empty(), dataset, SkyCoord([where]), flux)
    added = richer.maps[0].image - empty().maps[0].image
    np.testing.assert_allclose(added, blobs(grid(), (where, 1, FWHM)), atol=3e-3)


def test_faint_points_have_the_width_that_the_resolution_image_states():
    stated = np.nanmedian(make_map(empty(), **HELD).resolution)
    table = inject(empty(), [-1, 2] * u.mJy, points=1, **HELD)
    assert list(table["flux"]) == [-0.001, 0.002] and table["flux"].unit == u.Jy
    np.testing.assert_allclose(table["width"], stated, rtol=0.05)
    assert not table["completeness"].any()


@pytest.mark.parametrize("gamma_x", [0.01, 1.0, 100.0])
def test_the_automatic_resolution_is_never_wider_than_the_beam_and_keeps_faint_peaks(gamma_x):
    options = HELD | {"fixed": {"gamma_x": gamma_x, "gamma_n": 1.0}, "resolution": "auto"}
    table = inject(empty(), [2 * JY_PER_PEAK], points=1, **options)
    assert table.meta["resolution_arcsec"] == FWHM
    assert table["peak"][0] == pytest.approx(1, abs=0.07)
    assert table["width"][0] == pytest.approx(FWHM, rel=0.07)


def test_the_error_and_the_draws_of_a_restored_map_hold_its_noise():
    options = HELD | {"fixed": {"gamma_x": 100.0, "gamma_n": 1.0}, "keep_draws": 32}
    result = make_map(empty(), resolution="auto", **options)
    assert result.diagnostics["extra_errors"] == "restored noise"
    inside = np.s_[..., 20:-20, 20:-20]
    error = np.sqrt(np.mean(result.error[inside] ** 2))
    assert result.image[inside].std() == pytest.approx(error, rel=0.15)  # of some 400 beams
    assert (result.draws - result.image)[inside].std() == pytest.approx(error, rel=0.1)


@pytest.mark.slow
def test_a_faint_flux_is_measured_alike_whatever_else_is_asked_for():
    options = {"points": 1, "beam": FWHM, "progress": False}
    alone, among = (
        inject(empty(), JY_PER_PEAK * np.array(peaks), **options)[0] for peaks in ([10], [10, 1000])
    )
    assert tuple(among) == tuple(alone)


def test_at_the_automatic_resolution_they_have_the_stated_beam_and_at_a_finer_one_not():
    options = HELD | {"fixed": {"gamma_x": 1e-4, "gamma_n": 1.0}}  # so that it is under the beam
    table = inject(empty(), [100 * JY_PER_PEAK], points=1, resolution="auto", **options)
    row, fwhm = table[0], table.meta["resolution_arcsec"]
    assert fwhm < FWHM and 1 < row["width"] / fwhm < 1.1 and 0.9 < row["peak"] < 1
    assert row["recovered"] == pytest.approx(row["flux"], rel=0.05) and row["completeness"] == 1
    finer = inject(empty(), [100 * JY_PER_PEAK], points=1, resolution=0.6 * fwhm, **options)
    assert finer["peak"][0] < 0.85


def test_the_automatic_resolution_is_in_the_header_and_the_unit(tmp_path):
    options = HELD | {"unit": "Jy/beam"}
    make_map(empty(), resolution=" Auto", **options).save(tmp_path / "auto.fits")
    auto = load(tmp_path / "auto.fits")
    fwhm = auto.diagnostics["data_resolution_arcsec"]
    stated = make_map(empty(), resolution=fwhm, **options)
    assert auto.settings["resolution"] == fwhm
    for name in ("image", "error", "resolution"):
        np.testing.assert_allclose(getattr(auto, name), getattr(stated, name), rtol=1e-5)


@pytest.mark.parametrize(
    "fluxes, options, said",
    [
        ([], {}, "fluxes must be"),
        ([0, 1], {}, "not zero"),
        ([np.nan], {}, "finite"),
        (1 * u.K, {}, "numbers of Jy"),
        ([1], {"points": 0}, "points"),
        ([1], {"resume": True}, "takes no resume"),
        ([1], {"resolution": "finest"}, "or 'auto'"),
    ],
)
def test_bad_arguments_are_named(fluxes, options, said):
    with pytest.raises(InputError, match=said):
        inject(empty(), fluxes, **HELD | options)


@pytest.mark.slow
def test_the_command_recovers_a_flux_added_to_timelines(tmp_path, capsys):
    cirrus().save(tmp_path)
    words = ["inject", str(tmp_path / "level1"), *PAPER_FLAGS, "--flux", "5", "--points", "1"]
    assert cli.main([*words, "--quiet", "-o", str(tmp_path / "table.ecsv")]) == 0
    (row,) = Table.read(tmp_path / "table.ecsv")
    assert row["band"] == "PMW" and row["recovered"] == pytest.approx(5, rel=0.1)
    assert "completeness" in capsys.readouterr().out


@pytest.mark.slow
def test_the_source_list_has_the_points_beside_a_galaxy_and_no_part_of_a_bright_ones_envelope():
    wcs, places = grid(side=72), [at(-140, 130), at(150, 140), at(140, -130), at(-130, -140)]
    peaks = [4, 4, 6, 2000]
    points = [(where, peak, FWHM) for where, peak in zip(places, peaks, strict=True)]
    image = blobs(wcs, (at(0, 0), 60, 70), (places[-1], 100, 1.4 * FWHM), *points) + noise(1, 72)
    result = make_map(
        quantity(image, wcs), **STATIONARY | {"prior": "adaptive"}, point_sources=True
    )
    listed = SkyCoord(result.sources["ra"], result.sources["dec"])
    assert len(listed) == len(places) and min(result.sources["flux"]) > 0
    assert SkyCoord(places).match_to_catalog_sky(listed)[1].arcsec.max() < FWHM / 3
