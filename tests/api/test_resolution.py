"""`resolution`: the sky through a round Gaussian, with the errors and the unit of that beam."""

import functools

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from spiremap import load, make_map, simulate
from spiremap.cli import commands as cli
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.plane import ARCSEC_PER_RADIAN
from tests.helpers.fields import PAPER, PAPER_FLAGS, cirrus

FWHM, PIXEL, DRAWS = 30.0, 2.0, 96


def smooth(image):
    return ndimage.gaussian_filter(image, FWHM / FWHM_PER_SIGMA / PIXEL, truncate=5)


@functools.cache
def mapped(seed, resolution=FWHM):
    """A draw from the prior, and its map on the truth's grid."""
    sky = simulate("prior", size_arcmin=3, beam="gaussian", seed=seed)
    options = {"like": (sky.wcs, sky.truth.shape), "keep_draws": DRAWS, "seed": seed}
    return sky, make_map(sky.timelines, **PAPER, **options, quick=True, resolution=resolution)


def test_the_image_is_the_plain_one_smoothed():
    result, plain = mapped(0)[1], mapped(0, None)[1]
    inside, expected = np.s_[26:-26, 26:-26], smooth(plain.image)  # four sigma from the edges
    assert np.max(abs(result.image - expected)[inside] / result.error[inside]) < 0.05
    assert np.median(abs(result.image - plain.image)[inside] / result.error[inside]) > 1


def test_the_error_is_the_scatter_of_the_kept_draws():
    sky, result = mapped(0)
    ratio = (result.draws.var(axis=0, ddof=1) / result.error**2)[sky.scored]
    np.testing.assert_allclose(ratio, 1, atol=4.5 * np.sqrt(2 / DRAWS))
    # The scored area holds some 25 beams.
    assert ratio.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / (25 * DRAWS)))
    offset = (result.draws.mean(axis=0) - result.image) / result.error
    assert abs(offset[sky.scored]).max() < 4.5 / np.sqrt(DRAWS)


@pytest.mark.slow
def test_the_error_is_the_scatter_about_the_smoothed_truth():
    """The draws say how much the truth's mean square miss may vary. The zero level is free."""
    found, spread, inside = [], [], np.s_[..., 19:-19, 19:-19]  # three sigma from the edges
    for sky, result in map(mapped, range(10)):
        misses = (np.stack([smooth(sky.truth), *result.draws]) - result.image)[inside]
        misses -= misses.mean(axis=(1, 2), keepdims=True)
        truth, *draws = np.mean((misses / result.error[inside]) ** 2, axis=(1, 2))
        found.append(truth / np.mean(draws))
        spread.append(np.std(draws) / np.mean(draws))
    tolerance = 4 * np.linalg.norm(spread) / len(spread)
    assert abs(np.mean(found) - 1) < tolerance < 0.4


@pytest.mark.parametrize("point_sources", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_point_source_peaks_at_its_flux_in_jy_per_beam(point_sources):
    faint, flux_jy, fwhm = cirrus(brightness=0.01), 2.0, 36.0
    image, (row, column) = faint.truth.copy(), np.array(faint.truth.shape) // 2 + [3, -5]
    image[row, column] += flux_jy / 1e6 * (ARCSEC_PER_RADIAN / PIXEL) ** 2
    sky = simulate((image, faint.wcs), size_arcmin=3, beam="gaussian")
    options = {"like": (faint.wcs, image.shape), "unit": "Jy/beam", "point_sources": point_sources}
    result = make_map(sky.timelines, **PAPER, **options, quick=True, resolution=fwhm)
    distance = PIXEL * np.hypot(*(np.indices(image.shape).T - [row, column]).T)
    above = result.image - np.mean(result.image[(distance > 60) & (distance < 80)])
    error = result.error[row, column]
    assert abs(above[row, column] - flux_jy) < 4 * error < 0.03 * flux_jy
    expected = flux_jy * 0.5 ** (2 * distance / fwhm) ** 2
    assert abs(above - expected)[distance < 60].max() < 0.02 * flux_jy
    if point_sources:
        assert result.sources["flux"][0] == pytest.approx(flux_jy, rel=0.02)
        assert np.nanmax(result.diffuse) - np.nanmin(result.diffuse) < 0.02 * flux_jy


def test_the_file_states_a_beam_only_with_the_flag(tmp_path):
    cirrus().save(tmp_path)
    words = ["map", str(tmp_path / "level1"), *PAPER_FLAGS, "--quick", "--quiet", "-o"]
    assert cli.main([*words, str(tmp_path / "plain.fits")]) == 0
    assert cli.main([*words, str(tmp_path / "smooth.fits"), "--resolution", str(FWHM)]) == 0
    with fits.open(tmp_path / "plain.fits") as hdus:
        assert not any(key in hdu.header for hdu in hdus for key in ("BMAJ", "BMIN", "BPA"))
    header = fits.getheader(tmp_path / "smooth.fits", "image")
    assert [3600 * header[key] for key in ("BMAJ", "BMIN", "BPA")] == pytest.approx([FWHM, FWHM, 0])
    assert load(tmp_path / "smooth.fits").diagnostics["resolution_arcsec"] == FWHM
