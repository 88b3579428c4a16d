"""Errors must hold source by source: for points of either sign and of any brightness."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from scipy import ndimage

from spiremap import Timelines, make_map
from spiremap.imaging import warm_start
from tests.helpers.map_skies import (
    FWHM,
    JY_PER_PEAK,
    QUICK,
    at,
    blobs,
    distance_arcsec,
    grid,
    noise,
    quantity,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The model fits")]
SIDE = 72
WCS = grid(side=SIDE)
APERTURE = 1.6 * FWHM, (2.2 * FWHM, 3.4 * FWHM)


def cirrus(seed, rms):
    field = ndimage.gaussian_filter(noise(seed, SIDE), FWHM / 6, mode="wrap")
    return rms * field / field.std()


def scanned_point(jy):
    """Two rasters at right angles, with an offset on each line and a noise of 1 mJy."""
    random, raster = np.random.default_rng(1), np.mgrid[-120:121:6, -120:121:1.5]
    east, north = np.concatenate([raster, raster[::-1]], axis=1)[:, :, None]
    signal = jy * 0.5 ** ((east**2 + north**2) / (FWHM / 2) ** 2)
    signal += random.normal(0, 1e-3, east.shape) + random.normal(size=(len(east), 1, 1))
    where = at(east, north)
    return Timelines.from_arrays(
        signal * u.Jy / u.beam, where.ra.deg, where.dec.deg, beam=FWHM, sample_rate=20
    )


@pytest.mark.parametrize("sigmas", [300, 10_000])
def test_a_bright_point_keeps_its_flux_and_the_blank_sky_its_level_to_the_very_edge(sigmas):
    result = make_map(scanned_point(1e-3 * sigmas), keep_draws=16, **QUICK)
    flux, error = result.aperture(at(0, 0), *APERTURE)
    assert abs(flux - 1e-3 * sigmas) < 4 * error < 0.05 * flux
    misses = (result.image - np.nanmedian(result.image)) / result.error
    assert np.nanmin(misses) > -5
    assert np.nanmax(misses[distance_arcsec(result, at(0, 0)) > FWHM]) < 5


@pytest.mark.parametrize("peak, other", [(-15, 0), (-100, 0), (-1000, 0), (-100, 1000)])
def test_a_negative_point_keeps_its_flux(peak, other):
    points = (where := at(4, -7), peak, FWHM), (at(130, 120), other, FWHM)
    image = 100 + noise(2, SIDE) + blobs(WCS, *points)
    flux, error = make_map(quantity(image, WCS), keep_draws=16, **QUICK).aperture(where, *APERTURE)
    assert abs(flux - peak * JY_PER_PEAK) < 4 * error
    assert flux == pytest.approx(peak * JY_PER_PEAK, rel=0.15 if other or peak > -100 else 0.03)


def test_at_a_fine_resolution_the_errors_and_the_draws_cover_the_peaks_that_points_lose():
    places = [at(x, y) for x in (-131, 2, 128) for y in (-127, -1, 133) if (x, y) != (2, -1)]
    peaks, fwhm = np.geomspace(10, 1000, len(places)), 0.55 * FWHM
    sky = 100 + noise(3, SIDE) + cirrus(4, 4) + blobs(WCS, (at(0, 0), 1000, FWHM))
    points = blobs(WCS, *((where, peak, FWHM) for where, peak in zip(places, peaks, strict=True)))
    options = QUICK | {"resolution": fwhm, "keep_draws": 32}
    plain, richer = (make_map(quantity(each, WCS), **options) for each in (sky, sky + points))
    pixels = richer.wcs.world_to_pixel(SkyCoord(places))[::-1]
    added, error, scatter = (
        ndimage.map_coordinates(np.nan_to_num(each), pixels)
        for each in (richer.image - plain.image, richer.error, richer.draws.std(axis=0))
    )
    true = peaks * (FWHM / fwhm) ** 2
    assert np.max(abs(added - true) / error) < 3 and np.median(error / true) < 0.25
    assert np.mean(scatter / error) == pytest.approx(1, abs=0.15)  # 32 draws of 8 give 0.05


def test_the_source_list_has_the_points_in_a_bright_fields_quiet_part():
    places = [at(x, y) for x in (-160, -80) for y in (-140, -20, 120)]
    rough = np.exp(cirrus(5, 0.8)) * 600 / (1 + np.exp((np.arange(SIDE) - 22) / 2))
    image = ndimage.gaussian_filter(rough, 1.4, mode="nearest") + noise(6, SIDE)
    image += blobs(WCS, *((where, 6, FWHM) for where in places))
    sources = make_map(quantity(image, WCS), point_sources=True, **QUICK).sources
    listed = SkyCoord(sources["ra"], sources["dec"])
    assert SkyCoord(places).match_to_catalog_sky(listed)[1].arcsec.max() < FWHM / 2
    assert np.sum(listed.ra < at(-40, 0).ra) == len(places)


def sources_with_a_thin_ridge(where):
    row, column = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
    across_arcsec = 6 * (row - 0.4 * column) / np.hypot(1, 0.4)
    image = 300 * 0.5 ** (2 * across_arcsec / FWHM) ** 2 * (1 + 0.3 * np.sin(column / 7))
    image += blobs(WCS, (where, 300, FWHM)) + noise(7, SIDE)
    return make_map(quantity(image, WCS), point_sources=True, **QUICK).sources


def test_the_source_list_has_the_point_by_a_thin_ridge_and_no_piece_of_the_ridge():
    (source,) = sources_with_a_thin_ridge(where := at(0, 50))
    assert SkyCoord(source["ra"], source["dec"], unit="deg").separation(where).arcsec < 2
    assert source["flux"] == pytest.approx(300 * JY_PER_PEAK, abs=4 * source["flux_error"])


def test_it_has_the_point_on_a_thin_ridge_and_no_piece_of_the_ridge_beyond_its_beam():
    sources = sources_with_a_thin_ridge(at(0, 0))
    apart_arcsec = SkyCoord(sources["ra"], sources["dec"]).separation(at(0, 0)).arcsec
    assert apart_arcsec[0] < 2 and apart_arcsec.max() < FWHM


@pytest.mark.filterwarnings("ignore:the warm start did not converge")
def test_slightly_resolved_sources_stay_listed_however_many_drafts_the_prior_takes(monkeypatch):
    settled = warm_start.WarmStart._noise_settled

    def only_at_first(start, gamma):
        return settled(start, gamma) and start.fit.prior.local is None

    monkeypatch.setattr(warm_start.WarmStart, "_noise_settled", only_at_first)
    places = [at(x, y) for x in (-131, 2, 128) for y in (-127, -1, 133)]
    sources = zip(places, np.geomspace(8, 30, len(places)), strict=True)
    image = noise(8, SIDE) + blobs(WCS, *((where, peak, 1.2 * FWHM) for where, peak in sources))
    found = make_map(quantity(image, WCS), point_sources=True, **QUICK).sources
    listed = SkyCoord(found["ra"], found["dec"])
    assert SkyCoord(places).match_to_catalog_sky(listed)[1].arcsec.max() < FWHM / 4
