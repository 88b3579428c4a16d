"""`make_map` from end to end, on small simulated fields."""

import dataclasses

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from spiremap import (
    InputError,
    SpiremapWarning,
    Timelines,
    figures,
    make_map,
    naive_map,
    read,
    simulate,
)
from spiremap.files.checkpoint import read_checkpoint
from spiremap.pipeline.packing import pack
from spiremap.results import verdict
from spiremap.simulator.scoring import on_truth_grid, score
from spiremap.spire.bands import BANDS
from tests.helpers.fields import CENTRE, PAPER, cirrus, with_signal, with_source

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def paper():
    return make_map(cirrus().timelines, **PAPER, min_ess=40, keep_draws=100)


def error_of(result, simulation, layer="image"):
    return score(getattr(result, layer), None, result.wcs, simulation).error


def distances(wcs, shape, position):
    return wcs.array_index_to_world(*np.indices(shape)).separation(position).arcsec


def test_the_papers_model_beats_the_naive_map_and_finds_the_noise(paper):
    assert error_of(paper, cirrus()) < 0.9 * error_of(paper, cirrus(), "naive")
    true = np.array([cirrus().noise[name] for name in paper.detectors["name"]])
    misses = (paper.detectors["noise"] - true) / paper.detectors["noise_error"]
    assert 0.6 < np.sqrt(np.mean(misses**2)) < 1.4
    assert verdict.convergence(paper).grade == verdict.fit(paper).grade == "good"
    assert not any("Poorly fitted" in line for line in verdict.fit(paper).findings)
    blank = np.isnan(paper.image)
    assert blank.any() and not paper.coverage[blank].any()
    np.testing.assert_array_equal(blank, np.isnan(paper.error))


def rotated_grid(centre):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [20, 47]
    wcs.wcs.crval = centre.ra.deg, centre.dec.deg
    cos, sin = np.cos(0.6), np.sin(0.6)
    wcs.wcs.cd = 2.5 / 3600 * np.array([[-cos, sin], [sin, cos]])
    return wcs, (90, 70)


@pytest.mark.parametrize(
    "centre, grid", [((0.002, -20), "icrs"), ((40, 89.995), "galactic"), ((359.999, 60), "like")]
)
def test_a_source_lands_at_its_position(centre, grid):
    middle = SkyCoord(*centre, unit="deg")
    position = middle.directional_offset_by(-50 * u.deg, 31 * u.arcsec)
    timelines = with_source(cirrus(centre=centre, brightness=0.01).timelines, position, 2.0)
    options = {"like": rotated_grid(middle)} if grid == "like" else {"frame": grid}
    result = make_map(timelines, **PAPER, quick=True, **options)
    assert result.wcs.wcs.lngtyp == ("GLON" if grid == "galactic" else "RA")
    assert grid != "like" or result.image.shape == (90, 70)
    naive = naive_map(timelines, **options | ({} if grid == "like" else {"pixel": 5}))
    maps = (result.image, result.wcs, 0.5), (result.naive, result.wcs, 2), (*naive, 2)
    for image, wcs, tolerance_arcsec in maps:
        weight = np.nan_to_num(image - np.nanmax(image) / 3).clip(0)
        found = wcs.pixel_to_world(
            *(np.average(i, weights=weight) for i in np.indices(image.shape)[::-1])
        )
        assert found.separation(position).arcsec < tolerance_arcsec


@pytest.mark.parametrize(
    "pixel, unit", [(None, "MJy/sr"), (0.2 * u.arcmin, "Jy/pixel"), (6, u.mJy / u.beam)]
)
def test_flux_is_conserved_in_any_pixel_and_unit(pixel, unit):
    # A resolved source, since the paper's prior rings round a point as far as the annulus.
    timelines = with_source(cirrus(brightness=0.01).timelines, CENTRE, 2.0, sigma_arcsec=16)
    result = make_map(timelines, **PAPER, quick=True, keep_draws=4, pixel=pixel, unit=unit)
    true_jy = 2.0 * 2 * np.pi * 16**2 / 831.27  # over the pipeline's beam area
    assert result.aperture(CENTRE, 45, (50, 75))[0] == pytest.approx(true_jy, rel=0.02)
    if unit == "Jy/pixel":
        distance = distances(result.wcs, result.image.shape, CENTRE)
        background = result.image[(distance > 50) & (distance < 75)].mean()
        assert np.sum(result.image[distance < 45] - background) == pytest.approx(true_jy, rel=0.02)


@pytest.mark.slow
def test_aperture_errors_match_the_scatter_about_the_truth():
    misses = []
    for seed in range(6):
        sky = simulate("prior", size_arcmin=3, beam="gaussian", seed=seed)
        grid = sky.wcs, sky.truth.shape
        result = make_map(sky.timelines, **PAPER, quick=True, keep_draws=48, like=grid, seed=seed)
        truth = dataclasses.replace(result, image=sky.truth)
        for angle in range(0, 360, 60):
            centre = CENTRE.directional_offset_by(angle * u.deg, 45 * u.arcsec)
            flux, error = result.aperture(centre, 12, (18, 28))
            misses.append((flux - truth.aperture(centre, 12, (18, 28))[0]) / error)
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(1, abs=0.3)


def test_the_naive_map_removes_the_offsets():
    def naive_error(**options):
        image, wcs = naive_map(cirrus().timelines, **options)
        return score(image, None, wcs, cirrus()).error

    assert naive_error() < 0.2 * naive_error(offsets="none")


@pytest.mark.slow
def test_the_supervised_solution_has_no_monte_carlo_grain(paper):
    fixed = {name: float(paper.chains[name].mean()) for name in ("gamma_x", "gamma_n")}
    one, other = (make_map(cirrus().timelines, **PAPER, fixed=fixed, seed=s) for s in (0, 1))
    for name, value in fixed.items():
        np.testing.assert_allclose(one.chains[name], value, rtol=1e-6)
    assert np.nanmedian(abs(one.image - other.image) / one.error) < 0.02
    assert error_of(one, cirrus()) == pytest.approx(error_of(paper, cirrus()), rel=0.1)


def test_the_cap_gives_a_warning_and_a_map():
    with pytest.warns(SpiremapWarning, match="cap of 10 draws"):
        result = make_map(cirrus().timelines, **PAPER, max_draws=10)
    assert verdict.convergence(result).grade == "poor"
    assert error_of(result, cirrus()) < error_of(result, cirrus(), "naive")


@pytest.mark.slow
def test_observations_at_different_rates_and_lengths_are_mapped_together(paper):
    other = cirrus(noise=0.0).timelines.legs
    random = np.random.default_rng(0)
    slow = [
        dataclasses.replace(
            leg,
            time_s=leg.time_s[cut] + 1e5,
            signal_jy_beam=random.normal(
                leg.signal_jy_beam[:, cut] + 3, np.c_[[cirrus().noise[n] for n in leg.names]]
            ),
            **{name: getattr(leg, name)[:, cut] for name in ("ra_deg", "dec_deg", "good")},
        )
        for leg, cut in zip(other, [np.s_[::2], np.s_[1:-30:2]] * 2, strict=True)
    ]
    both = Timelines("PMW", (*cirrus().timelines.legs, *slow))
    result = make_map(both, **PAPER, quick=True)
    assert result.diagnostics["samples"] > 1.3 * paper.diagnostics["samples"]
    assert error_of(result, cirrus()) < 1.05 * error_of(paper, cirrus())
    assert verdict.fit(result).grade == "good"


SOURCE = CENTRE.directional_offset_by(200 * u.deg, 40 * u.arcsec)


@pytest.fixture(scope="module")
def hard(tmp_path_factory):
    """Peaks, drifts, glitches, a bright source, a very noisy detector and a stuck one."""
    clean = simulate("small", size_arcmin=3, noise=0.0, offsets="none", seed=1)
    # The source is a pixel of the truth, so that it goes through the beam's wings too.
    image = clean.truth.copy()
    image[clean.wcs.world_to_array_index(SOURCE)] += 5e4
    sky, calm = (
        simulate((image, clean.wcs), size_arcmin=3, knee=0.3, glitches=share, seed=1)
        for share in (3e-3, 0)
    )
    names = sorted(sky.noise, key=lambda n: -sum(n in leg.names for leg in sky.timelines.legs))
    noisy, constant, random = names[0], names[1], np.random.default_rng(0)
    signals = []
    for leg in sky.timelines.legs:
        signal, rows = leg.signal_jy_beam.copy(), np.array(leg.names)
        signal[rows == noisy] += random.normal(0, 100 * sky.noise[noisy], signal.shape[1])
        signal[rows == constant] = 0.25
        signals.append(signal)
    legs = sky.timelines.legs
    timelines = Timelines.from_arrays(
        signals,
        [leg.ra_deg for leg in legs],
        [leg.dec_deg for leg in legs],
        flags=[~leg.good for leg in legs],
        names=[leg.names for leg in legs],
        band="PMW",
    )
    path = tmp_path_factory.mktemp("hard") / "run.npz"
    result = make_map(timelines, min_ess=20, checkpoint=path, progress=False)

    def positions(lines, chosen):
        ra, dec = lines.plane.deproject(lines.y_arcsec[chosen], lines.x_arcsec[chosen])
        return SkyCoord(ra, dec, unit="deg")

    lines = pack(sky.timelines)
    hit = positions(lines, lines.signal != pack(calm.timelines).signal)
    flagged = positions(pack(timelines).padded(1), read_checkpoint(path).fit.nuisances["glitches"])
    mistaken = flagged[flagged.match_to_catalog_sky(hit)[1].arcsec > 0.01]
    return sky, result, noisy, constant, mistaken


@pytest.mark.slow
def test_the_map_is_far_better_than_the_naive_one(hard):
    sky, result, *_ = hard
    distance = distances(sky.wcs, sky.truth.shape, SOURCE)
    away = dataclasses.replace(sky, scored=sky.scored & (distance > 25))
    assert error_of(result, away) < 0.5 * error_of(result, away, "naive")


@pytest.mark.slow
def test_glitches_are_counted_and_the_sources_peak_is_not_among_them(hard):
    sky, result, *_, mistaken = hard
    assert not np.any(mistaken.separation(SOURCE).arcsec < 30)
    hit = sky.parameters["glitch_count"]
    assert 0.6 * hit <= result.diagnostics["glitches"] <= 1.2 * hit
    assert result.detectors["glitches"].sum() == result.diagnostics["glitches"]
    near = distances(sky.wcs, sky.truth.shape, SOURCE) < 30
    found = on_truth_grid(result.image, result.wcs, sky)
    found += np.median((sky.truth - found)[sky.scored])
    assert found[near].sum() == pytest.approx(sky.truth[near].sum(), rel=0.03)


@pytest.mark.slow
def test_the_knee_is_recovered(hard):
    """Within its error if all is sampled. A held prior and calibration take some of the drift."""
    sky = simulate("cirrus", size_arcmin=3, knee=0.3, seed=1)
    options = {"prior": "power-law", "calibrate": False, "min_ess": 20, "progress": False}
    knee = make_map(sky.timelines, **options).chains["knee"]
    assert abs(knee.mean() - 0.3) < 4 * knee.std() < 0.3
    assert 0.15 < hard[1].chains["knee"].mean() < 0.4


@pytest.mark.slow
def test_bad_detectors_are_weighted_down_or_left_out(hard):
    sky, result, noisy, constant, _ = hard
    noise = dict(result.detectors.iterrows("name", "noise"))
    assert constant not in noise
    assert noise[noisy] == pytest.approx(100 * sky.noise[noisy], rel=0.2)


@pytest.mark.slow
def test_the_verdict_is_good_and_fixed_parameters_take_no_room(hard):
    result = hard[1]
    assert np.ptp(result.chains["gamma_x"]) == np.ptp(result.chains["slope"]) == 0
    assert verdict.convergence(result).grade == verdict.fit(result).grade == "good"
    labels = [axes.get_ylabel().split("\n")[0] for axes in figures.chains(result).axes[::2]]
    assert labels == ["gamma_n", "knee", "noise_slope"]


@pytest.mark.slow
def test_cirrus_falls_back_to_the_power_law():
    timelines = simulate("cirrus", size_arcmin=3).timelines
    adaptive, stationary = (
        make_map(timelines, prior=prior, quick=True, progress=False)
        for prior in ("adaptive", "power-law")
    )
    assert "roughness_contrast" not in adaptive.diagnostics
    assert np.nanmedian(abs(adaptive.image - stationary.image) / stationary.error) < 0.05
    assert np.nanmedian(adaptive.error / stationary.error) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_an_empty_sky_shows_nothing_significant():
    random = np.random.default_rng(0)
    empty = with_signal(cirrus().timelines, lambda leg: random.normal(0, 0.04, leg.good.shape))
    result = make_map(empty, beam="gaussian", quick=True, progress=False)
    assert np.nanstd(result.image) < np.nanstd(result.naive)
    assert np.nanmax(abs(result.image) / result.error) < 3
    assert np.isfinite(result.error[np.isfinite(result.image)]).all()


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"noise": ["white"]}, "noise must be one of"),
        ({"fixed": {"slope": 2.9}}, "fixed slope must be from"),
        ({"fixed": {"knee": "0.1"}}, "fixed knee must be from"),
        ({"pixel": 3 * u.kg}, "pixel must be"),
        ({"resume": True}, "checkpoint"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(InputError, match=cause):
        make_map(cirrus().timelines, **options)


def test_a_naive_map_too_large_for_the_memory_is_refused():
    with pytest.raises(InputError, match="larger pixels"):
        naive_map(cirrus().timelines, pixel=1e-4)


def test_a_downloads_timelines_take_plancks_level_from_its_map(tmp_path):
    cirrus().save(tmp_path)
    with fits.open(tmp_path / "level2.fits.gz") as hdus:
        hdus[0].header["TYPE"], image = "PXMP", hdus["image"]
        image.data = image.data * BANDS["PMW"].mjy_sr_per_jy_beam + 500
        image.header["BUNIT"] = image.header["QTTY____"] = "MJy/sr"
        level = np.nanmedian(image.data)
        hdus.writeto(tmp_path / "level1" / "extended.fits")
    with pytest.warns(SpiremapWarning, match="the timelines are used"):
        timelines = read(tmp_path / "level1")
    options = PAPER | {"quick": True, "keep_draws": 2, "unit": "Jy/beam"}
    result = make_map(timelines, **options)
    free = make_map(dataclasses.replace(timelines, planck_map=None), **options)
    assert "Planck" in result.settings["zero_level"] and "Planck" not in free.settings["zero_level"]
    assert np.nanmedian(result.naive) * BANDS["PMW"].mjy_sr_per_jy_beam == pytest.approx(
        level, abs=1
    )
    step = np.nanmedian(result.naive - free.naive)
    np.testing.assert_allclose(result.image, free.image + step, rtol=1e-6)
    np.testing.assert_allclose(result.draws, free.draws + step, rtol=1e-6)
    np.testing.assert_allclose(result.offsets, free.offsets - step, atol=1e-5)
