"""The default prior on the skies that it is for: filaments, bright fields and point sources."""

import dataclasses
import re
import warnings
from collections import defaultdict

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import ndimage

from spiremap import SpiremapWarning, make_map, simulate
from spiremap.core.grid import Grid, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.pipeline.output_grid import output_grid
from spiremap.pipeline.packing import pack
from spiremap.pipeline.rendering import Footprint, OutputGrid, Window
from spiremap.priors.adaptive.structure import GAUSSIAN_EXCESS, excess_scatter
from spiremap.results import verdict
from spiremap.simulator.scoring import on_truth_grid, score
from spiremap.spire.bands import BANDS, NOMINAL_ETA
from tests.helpers.fields import assert_same_run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# One field size and white noise throughout, so that the runs share most of their compilations.
FIELD = {"size_arcmin": 4, "seed": 2}
QUICK = {"noise": "white", "quick": True, "progress": False}


def error_of(image, result, sky):
    return score(image, None, result.wcs, sky).error


def noise_added(noisy, clean):
    """Each detector's rms. With so few samples it is several per cent off the nominal one."""
    samples = defaultdict(list)
    for leg, bare in zip(noisy.timelines.legs, clean.timelines.legs, strict=True):
        rows = zip(leg.names, leg.signal_jy_beam - bare.signal_jy_beam, leg.good, strict=True)
        for name, noise, good in rows:
            samples[name].extend(noise[good])
    return {name: np.sqrt(np.mean(np.square(each))) for name, each in samples.items()}


@pytest.mark.anyjax
def test_filaments_come_out_sharp_in_few_steps():
    sky = simulate("filaments", **FIELD)
    result = make_map(sky.timelines, **QUICK)
    assert error_of(result.image, result, sky) < 0.1 * error_of(result.naive, result, sky)
    assert result.diagnostics["roughness_contrast"] > 50
    assert result.diagnostics["cg_tolerance"] == 0.2  # that of a held prior
    assert result.diagnostics["cg_steps"] < 35  # about 100 without the patches
    assert not re.search(r"\brings?\b", " ".join(result.verdict.findings))


@pytest.mark.slow
def test_a_field_a_thousand_times_the_noise_converges_and_leaves_no_pattern():
    sky = simulate("bright", **FIELD)
    result = make_map(sky.timelines, **QUICK)
    assert sky.truth[sky.scored].std() > 999 * sky.parameters["noise"] * 51
    assert result.diagnostics["cg_steps"] < 50
    assert error_of(result.image, result, sky) < 0.4 * error_of(result.naive, result, sky)
    assert score(result.image, result.error, result.wcs, sky).within_2 > 0.9
    # A pointing error of a hundredth of an arcsec would show as extra noise.
    added = noise_added(sky, simulate("bright", **FIELD, noise=0))
    ratio = [noise / added[name] for name, noise in result.detectors.iterrows("name", "noise")]
    assert np.median(ratio) == pytest.approx(1, abs=0.02)
    assert verdict.fit(result).grade == "good"


def grainy():
    cloud = simulate("bright", **FIELD)
    grain = np.random.default_rng(0).normal(0, 0.3 * cloud.truth.std(), cloud.truth.shape)
    return simulate((cloud.truth + grain, cloud.wcs), **FIELD)


def within_1_in_a_beam(sky):
    # With 16 draws this share scatters by 0.03.
    result = make_map(sky.timelines, resolution=18, keep_draws=64, **QUICK)
    seen = dataclasses.replace(sky, truth=ndimage.gaussian_filter(sky.truth, 18 / 2.355 / 2))
    return score(result.image, result.error, result.wcs, seen).within_1


@pytest.mark.slow
@pytest.mark.xfail(
    reason="white grain is taken for a rough power law: pixels' errors are narrow, a beam's wide",
    strict=True,
)
def test_error_bars_allow_for_a_bright_fields_grainy_background():
    result = make_map(grainy().timelines, **QUICK)
    assert score(result.image, result.error, result.wcs, grainy()).within_2 > 0.9


@pytest.mark.slow
def test_error_bars_are_neither_narrow_nor_wide():
    """On pixels, and in a beam. A factor of 1.5 gives 0.5 or 0.87."""
    sky = simulate("nebula", **FIELD)
    result = make_map(sky.timelines, **QUICK)
    assert 0.55 < score(result.image, result.error, result.wcs, sky).within_1 < 0.85
    assert 0.55 < within_1_in_a_beam(sky) < 0.85
    assert 0.55 < within_1_in_a_beam(grainy()) < 0.85


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 0.96])
def test_the_error_covers_the_ring_of_a_point_but_not_its_flux(scale):
    sky = simulate("sources", eta=scale * NOMINAL_ETA, **FIELD)
    with warnings.catch_warnings(action="ignore", category=SpiremapWarning):
        result = make_map(sky.timelines, keep_draws=32, **QUICK)
    image, error = (on_truth_grid(each, result.wcs, sky) for each in (result.image, result.error))
    between = away_from_sources(sky, 20).scored
    below = (sky.truth - image - np.mean((sky.truth - image)[between])) / error
    assert below[sky.scored & ~between].max() < 4  # chance gives 3 among so many pixels
    source = sky.sources[np.argmax(sky.sources["flux"])]
    found = result.aperture(SkyCoord(source["ra"], source["dec"], unit="deg"), 30)
    flux, error = found.flux, found.map_error
    assert error < 0.01 * flux


@pytest.mark.parametrize("weight", [0.3, 10, 1e4])
def test_a_gaussian_sky_is_told_from_an_uneven_one(weight):
    grid, random = Grid((128, 128), 1.0), np.random.default_rng(0)
    frequency = np.maximum(grid.radial_frequency, 1e-3)
    beam, root = np.exp(-80 * frequency**2), frequency**1.3
    precision = ApproximatePrecision(np.full(grid.shape, weight), beam, root, None)

    def excess(level):
        sky = hartley(level / np.sqrt(np.mean(level**2)) * random.normal(size=grid.shape)) / root
        data = weight * beam * sky + np.sqrt(weight) * random.normal(size=grid.shape)
        return excess_scatter(beam * data / (weight * beam**2 + root**2), precision)

    assert 0.3 < excess(np.ones(grid.shape)) < GAUSSIAN_EXCESS
    assert excess(np.exp(1.5 * np.cos(np.arange(128) * np.pi / 32)) + np.zeros((128, 1))) > 3


def away_from_sources(sky, arcsec):
    pixels = sky.wcs.array_index_to_world(*np.indices(sky.truth.shape)).ravel()
    sources = SkyCoord(sky.sources["ra"], sky.sources["dec"], unit="deg")
    distance = pixels.match_to_catalog_sky(sources)[1].arcsec.reshape(sky.truth.shape)
    return dataclasses.replace(sky, scored=sky.scored & (distance > arcsec))


@pytest.mark.slow
def test_point_sources_leave_the_sky_between_them_alone():
    sky = simulate("sources", **FIELD)
    result = make_map(sky.timelines, **QUICK)
    assert error_of(result.image, result, away_from_sources(sky, 20)) < 0.25
    assert not re.search(r"\brings?\b", " ".join(result.verdict.findings))


@pytest.mark.slow
@pytest.mark.parametrize("height", [1e3, 1e5, -1e3])
@pytest.mark.filterwarnings("ignore:The model fits the timelines poorly")  # rings of the prior's
@pytest.mark.filterwarnings("error:(?!The model fits):spiremap.SpiremapWarning")
def test_the_exact_beam_is_never_blamed_for_rings(height):
    calm = simulate("cirrus", **FIELD)
    image = calm.truth.copy()
    image[61, 56] += height * image.std()
    result = make_map(simulate((image, calm.wcs), **FIELD).timelines, **QUICK)
    assert result.diagnostics["narrowest_peak"] > 0.98
    assert "beam assumed" not in " ".join(result.verdict.findings)


@pytest.mark.slow
def test_the_rings_of_a_wrong_beam_stay_small_and_are_reported():
    sky = simulate("sources", eta=0.85 * NOMINAL_ETA, **FIELD)
    with pytest.warns(SpiremapWarning, match="rings.*--fit-beam"):
        result = make_map(sky.timelines, **QUICK)
    found = on_truth_grid(result.image, result.wcs, sky) - sky.truth
    between = found[away_from_sources(sky, 20).scored]
    assert between.std() < 0.25 * np.ptp(result.naive[np.isfinite(result.naive)])
    assert result.diagnostics["cg_steps"] < 100
    assert 0.85 < result.diagnostics["narrowest_peak"] < 0.93  # the cirrus under a peak widens it
    assert verdict.fit(result).grade == "poor"


@pytest.mark.parametrize("pixel_arcsec", [2.0, 2.3, 2.67, 3.0, 4.0, 6.0, 10.0])
@pytest.mark.parametrize("basis_arcsec", [2.0, 2.67])
def test_a_peak_in_one_pixel_of_the_grid_is_drawn_whole_and_without_tails(
    pixel_arcsec, basis_arcsec
):
    lines, band = pack(simulate("cirrus", **FIELD).timelines), BANDS["PMW"]
    grid = Grid.covering(lines.y_arcsec, lines.x_arcsec, 4.0, 40.0)
    footprint = Footprint(lines.plane, *lines.positions_arcsec, band.fwhm_arcsec)
    wcs, shape = output_grid(*footprint.outline(), pixel_arcsec=pixel_arcsec)
    peak = np.zeros(grid.shape)
    peak[tuple(np.rint(grid.to_pixels(0, 0)).astype(int))] = 1
    pixels = OutputGrid(wcs, shape, footprint, grid, Window(pixel_arcsec, basis_arcsec))
    image = np.nan_to_num(pixels.sky(hartley(peak), peaked=True))
    far = ndimage.distance_transform_edt(image < image.max()) * pixel_arcsec > 25
    assert abs(image[far]).max() < 1e-3 * image.max()
    assert image.sum() * pixel_arcsec**2 == pytest.approx(grid.step_arcsec**2, rel=5e-4)


@pytest.mark.parametrize("flux_error, spread_arcsec", [(0.3, 0.0), (0.0, 0.4), (0.2, 3.0)])
@pytest.mark.slow
def test_the_error_of_a_point_source_holds_that_of_its_position(flux_error, spread_arcsec):
    lines, band = pack(simulate("cirrus", **FIELD).timelines), BANDS["PMW"]
    grid = Grid.covering(lines.y_arcsec, lines.x_arcsec, 4.0, 40.0)
    footprint = Footprint(lines.plane, *lines.positions_arcsec, band.fwhm_arcsec)
    wcs, shape = output_grid(*footprint.outline(), pixel_arcsec=4.0)
    pixels = OutputGrid(wcs, shape, footprint, grid, Window(4.0, band.basis_step_arcsec))

    def shown(y, x, flux):
        return pixels.points(*lines.plane.deproject(np.array([y]), np.array([x])), np.array([flux]))

    count, best = 1500, np.array([5.3, -7.1, 1.0])
    draws = np.random.default_rng(0).normal(best, [spread_arcsec] * 2 + [flux_error], (count, 3))
    mean = shown(*best)
    squares = np.array([(shown(*draw) - mean) ** 2 for draw in draws])
    errors = np.array([[flux_error], [spread_arcsec]])
    found = pixels.points_variance(*lines.plane.deproject(best[:1], best[1:2]), best[2:], errors)
    slack = 4 * squares.std(axis=0) / np.sqrt(count) + 0.01 * found.max()
    np.testing.assert_array_less(abs(found - squares.mean(axis=0)), slack)


@pytest.mark.slow
def test_a_strong_drift_costs_few_more_steps():
    def steps(knee):
        sky = simulate("cirrus", knee=knee, noise_slope=-2, brightness=300, **FIELD)
        options = {"prior": "power-law", "calibrate": False, "quick": True, "progress": False}
        return make_map(sky.timelines, **options).diagnostics["cg_steps"]

    assert steps(1.0) < 2.5 * steps(0.0)


@pytest.mark.slow
def test_a_seed_gives_one_map_of_a_large_structured_field():
    timelines = simulate("nebula", size_arcmin=14).timelines
    assert_same_run(*(make_map(timelines, quick=True, progress=False) for _ in range(2)))
