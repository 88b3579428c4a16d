"""Maps as they really come: regridded, coarse, saturated, cut, and at odds with each other."""

import dataclasses
import warnings

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from spiremap import Maps, SpiremapWarning, load, make_map
from spiremap.cli import commands as cli
from spiremap.data.maps import Provenance
from tests.helpers.map_skies import (
    FWHM,
    JY_PER_PEAK,
    PIXEL,
    QUICK,
    SIDE,
    at,
    blobs,
    grid,
    noise,
    quantity,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::spiremap.SpiremapWarning"),
]
DRAWS = QUICK | {"keep_draws": 16}
BRIGHT, FAINT = (at(45, -40), 1000, FWHM), (at(-50, 45), 100, FWHM)


def sky(seed=0, gain=1.0, faint=FAINT):
    return gain * blobs(grid(), BRIGHT, faint) + noise(seed)


def assert_flux(result, source, share, radius=35):
    """Within this share of the truth, and within its own error."""
    where, peak, fwhm = source
    flux, error = result.aperture(where, radius, (radius + 10, radius + 30))
    true = peak * JY_PER_PEAK * (fwhm / FWHM) ** 2
    assert abs(flux - true) < min(share * true, 4 * error)


@pytest.mark.parametrize(
    "pixel, turn_deg, order", [(3.0, 0, 0), (4.0, 30, 0), (4.0, 0, 1), (6.0, 30, 1), (4.0, 20, 3)]
)
def test_a_regridded_map_keeps_its_fluxes(pixel, turn_deg, order):
    wcs = grid(pixel, int(SIDE * PIXEL / pixel), turn_deg)
    where = grid().world_to_pixel(wcs.array_index_to_world(*np.indices(wcs.array_shape)))[::-1]
    image = ndimage.map_coordinates(sky(), where, order=order, cval=np.nan)
    result = make_map(quantity(image, wcs), **DRAWS)
    assert_flux(result, BRIGHT, 0.05)
    assert_flux(result, FAINT, 0.15)
    assert result.verdict.grade == "good"
    # The noise is not sharpened into speckle.
    empty = result.image[result.wcs.world_to_array_index(at(-60 + np.arange(-20, 20), -60))]
    assert np.ptp(empty) < 4


@pytest.mark.parametrize("east, north", [(3, 3), (0, 0)], ids=["on a pixel", "between four"])
def test_pixels_as_wide_as_the_beam_keep_a_flux(east, north):
    source = (at(east, north), 300, PIXEL)
    data = quantity(blobs(grid(side=24), source) + noise(0, 24), grid(side=24))
    assert_flux(make_map(data, **DRAWS | {"beam": PIXEL}), source, 0.1, radius=15)


@pytest.mark.parametrize("blank", [3, 20, 40])
def test_a_saturated_core_is_named_and_its_error_covers_what_is_missing(blank):
    core, envelope = (at(4, -2), 2000, FWHM), (at(4, -2), 300, 2 * FWHM)
    image = blobs(grid(), core, envelope) + noise(0)
    image[image >= np.sort(image.ravel())[-blank]] = np.nan
    result = make_map(quantity(image, grid()), **DRAWS)
    with warnings.catch_warnings(action="ignore"):  # that a tenth was not observed
        found, true = result.aperture(core[0], 60, (80, 110)), (2000 + 4 * 300) * JY_PER_PEAK
    assert abs(found.flux - true) < 3 * found.error < (0.1 if blank < 10 else 1.5) * true
    assert found.unobserved == pytest.approx(blank * PIXEL**2 / (np.pi * 60**2), rel=0.25)
    assert "blank cores" in result.summary() and "RA 150.00" in result.summary()


@pytest.mark.parametrize("beyond_arcsec, peak", [(-4, 3000), (12, 10_000)])
def test_a_source_on_or_beyond_the_edge_puts_no_flux_inside(beyond_arcsec, peak):
    edge = SIDE * PIXEL / 2
    image = blobs(grid(), (at(edge + beyond_arcsec, 0), peak, FWHM), FAINT) + noise(0)
    with warnings.catch_warnings(action="ignore"):  # of the rings that it has on the rim
        result = make_map(quantity(image, grid()), **DRAWS)
    flux, error = result.aperture(at(edge - 35, 0), 12)
    assert abs(flux) < 4 * error < 0.05 * peak * JY_PER_PEAK


def test_maps_get_their_gains_and_the_result_their_mean_scale():
    result = make_map([quantity(sky(i, g), grid()) for i, g in enumerate((1.1, 1 / 1.1))], **DRAWS)
    assert sorted(result.detectors["gain"]) == pytest.approx([1 / 1.1, 1.1], abs=0.01)
    assert_flux(result, BRIGHT, 0.03)
    assert "gain 1.10" in result.summary() or "gain 1.09" in result.summary()


def test_maps_that_agree_get_no_gain_shift_or_ellipticity():
    found = make_map([quantity(sky(i), grid()) for i in range(2)], **QUICK).detectors
    assert abs(found["gain"] - 1).max() < 0.002 and found["axis_ratio"].max() < 1.01
    assert np.hypot(found["shift_north"], found["shift_east"]).max() < 0.05


def test_one_source_on_which_maps_disagree_is_a_poor_fit_that_reaches_the_user(tmp_path, capsys):
    paths, header = [tmp_path / "a.fits", tmp_path / "b.fits"], grid().to_header()
    for seed, (path, peak) in enumerate(zip(paths, (80, 120), strict=True)):
        fits.writeto(path, sky(seed, faint=(FAINT[0], peak, FWHM)), header)
    output = tmp_path / "map.fits"
    assert cli.main(["map", *map(str, paths), "--beam", "20", "--quick", "-o", str(output)]) == 0
    said = capsys.readouterr()
    assert "warning: The model fits the maps poorly" in said.err and "verdict: poor" in said.out
    assert fits.getval(output, "VERDICT") == "poor" and "disagree" in fits.getval(output, "VERDWHY")
    result = load(output)
    _, ra, _, dec = result.diagnostics["worst_misfit_at"].split()
    assert [float(ra), float(dec)] == pytest.approx([FAINT[0].ra.deg, FAINT[0].dec.deg], abs=0.003)


def test_the_residual_image_is_noise_where_the_model_fits():
    result = make_map(quantity(blobs(grid(), FAINT) + 2 * noise(0) + 50, grid()), **QUICK)
    assert np.array_equal(np.isnan(result.residual), np.isnan(result.naive))
    assert abs(np.nanmean(result.residual)) < 0.1
    assert np.nanstd(result.residual) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_tiled_map_has_the_verdict_of_its_worst_tile(side):
    wcs = grid(side=90)
    image = blobs(wcs, (at(side * 235, 0), -500, FWHM / 2), (at(-side * 200, 0), 30, FWHM))
    with pytest.warns(SpiremapWarning, match="poorly"):
        result = make_map(
            quantity((image + noise(0, 90))[30:60], wcs[30:60]),
            **QUICK | {"prior": "gradient", "tile": 7},
        )
    assert len(result.tiles) == 2 and "poor" in result.tiles["fit"]
    assert "Poorly fitted tiles" in " ".join(result.verdict.findings)


def test_a_map_on_plancks_level_keeps_it_beside_one_of_zero_median():
    (absolute,), (relative,) = (
        Maps.from_array(sky(seed) + level, grid(), unit="MJy/sr").maps
        for seed, level in enumerate((40, 0))
    )
    absolute = dataclasses.replace(absolute, provenance=Provenance(on_planck_level=True))
    for maps in ((absolute,), (absolute, relative), (relative, absolute)):
        result = make_map(Maps("", maps), **QUICK)
        for layer in (result.image, result.naive):
            assert np.nanmedian(layer) == pytest.approx(40, abs=0.3)
        assert "Planck" in result.settings["zero_level"]
    assert "Planck" not in make_map(Maps("", (relative,)), **QUICK).settings["zero_level"]


def test_a_bright_smooth_sky_whose_samples_lie_unevenly_gets_no_rings():
    """The samples' centroid is off by a little in each pixel, alike in its neighbours."""
    random, side = np.random.default_rng(0), 70
    cloud = np.exp(12 * ndimage.gaussian_filter(random.normal(size=(side, side)), 5, mode="wrap"))
    clean = 200 * cloud + blobs(grid(side=side), (at(20, 10), 5000, 1.2 * FWHM))
    off = 0.12 * ndimage.gaussian_filter(random.normal(size=(2, side, side)), (0, 0.6, 0.6))
    image = clean + np.sum(off * np.gradient(clean), axis=0) + 0.1 * noise(1, side)
    result = make_map(quantity(image, grid(side=side)), **QUICK)
    assert np.nanmin(ndimage.median_filter(np.nan_to_num(result.image, nan=1), 3)) > 0
    assert result.verdict.grade == "good"
