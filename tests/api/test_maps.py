"""Deconvolving maps."""

import dataclasses
import functools

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from scipy import linalg, ndimage

from spiremap import InputError, Maps, load, make_map, simulate
from spiremap.cli import commands as cli
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.imaging.warm_start import WarmStart
from tests.helpers.commands import interrupt
from tests.helpers.fields import assert_same_run
from tests.helpers.map_skies import (
    FWHM,
    JY_PER_PEAK,
    PIXEL,
    QUICK,
    SIDE,
    STATIONARY,
    at,
    blobs,
    distance_arcsec,
    grid,
    noise,
    quantity,
)

STAR, CLOUD = (at(21, -13), 200, FWHM), (at(-40, 35), 30, 70)


@functools.cache
def field():
    return quantity(blobs(grid(), STAR, CLOUD) + noise(0) + 50, grid())


@pytest.mark.anyjax
def test_mean_and_error_are_the_exact_posteriors():
    """Against the covariance form, with the pixels' and the beam's widths in its kernel."""
    side, gamma_x, resolution, draws = 20, 0.5, 25.0, 400
    offsets = np.indices((side, side)).reshape(2, -1).T * PIXEL
    data = blobs(grid(side=side), (at(9, 3), 12, 45)) + noise(1, side)
    options = {"fixed": {"gamma_x": gamma_x, "gamma_n": 1.0}, "keep_draws": draws, "noise": "white"}
    options |= {"resolution": resolution, "like": (grid(side=side), data.shape)}
    maps = Maps.from_array(data, grid(side=side), unit="MJy/sr", error=1.0)
    result = make_map(maps, **STATIONARY, **options)

    step, count = 3.0, 128  # a periodic sky, far wider than the map
    f = np.fft.fftfreq(count, step)
    square = f[:, None] ** 2 + f**2
    power = np.divide(1, gamma_x * (2 * np.pi) ** 2 * square, where=square > 0, out=0 * square)
    beam, view = (np.exp(-2 * (np.pi * w / FWHM_PER_SIGMA) ** 2 * square) for w in (FWHM, 25.0))
    beam *= np.outer(np.sinc(PIXEL * f), np.sinc(PIXEL * f))
    lags = tuple(np.rint((offsets[:, None] - offsets) / step).astype(int).T)
    of_data, across, of_view = (
        np.fft.ifft2(power * each).real[lags] / step**2 for each in (beam**2, beam * view, view**2)
    )
    blind = linalg.null_space(np.ones((1, side**2)))  # to the zero level
    gain = across @ blind @ np.linalg.inv(blind.T @ (of_data + np.eye(side**2)) @ blind) @ blind.T
    centre = np.eye(side**2) - 1 / side**2
    mean, covariance = centre @ gain @ data.ravel(), centre @ (of_view - gain @ across) @ centre

    error = np.sqrt(np.diag(covariance))
    assert abs((centre @ result.image.ravel() - mean) / error).max() < 0.1
    ratio = (result.draws.reshape(draws, -1) @ centre).var(axis=0) / error**2
    np.testing.assert_allclose(ratio, 1, atol=4.5 * np.sqrt(2 / draws))
    # The map holds some 20 beams.
    assert ratio.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / (20 * draws)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "wcs",
    [grid(turn_deg=33, parity=1), grid(7.5, 36, galactic=True, projection="SIN")],
    ids=["turned", "galactic"],
)
def test_a_source_has_its_place_and_flux_on_any_grid(wcs):
    data = blobs(wcs, STAR, CLOUD) + noise(2, wcs.array_shape[0])
    result = make_map(quantity(data, wcs), **QUICK, point_sources=True)
    (found,) = result.sources
    assert SkyCoord(found["ra"], found["dec"], unit="deg").separation(STAR[0]).arcsec < 0.2
    assert (
        abs(found["flux"] - STAR[1] * JY_PER_PEAK) < 4 * found["flux_error"] < 0.1 * found["flux"]
    )


@pytest.mark.slow
def test_maps_on_different_grids_get_their_own_zero_levels_and_shifts():
    moved = [(at(21 + 3, -13 - 2), *STAR[1:]), (at(-40 + 3, 35 - 2), *CLOUD[1:])]
    other = grid(7.5, 36, 20, galactic=True)
    both = [field(), quantity(blobs(other, *moved) + 2 * noise(3, 36) - 25, other)]
    result = make_map(both, **QUICK, point_sources=True)
    first, second = result.detectors[np.argsort(result.detectors["noise"])]
    assert [first["noise"], second["noise"]] == pytest.approx([1, 2], rel=0.1)
    assert first["offset"] - second["offset"] == pytest.approx(75, abs=0.4)
    for name, true in (("shift_east", 3), ("shift_north", -2)):
        assert abs(second[name] - first[name] - true) < 4 * 2 * first["shift_error"] < 0.6
        assert second[name] + first[name] == pytest.approx(0, abs=1e-6)
    (found,) = result.sources
    assert SkyCoord(found["ra"], found["dec"], unit="deg").separation(at(22.5, -14)).arcsec < 0.3


@pytest.mark.slow
def test_smoothed_noise_is_not_sharpened_into_sources():
    data = quantity(ndimage.gaussian_filter(noise(4, 90), 0.9), grid(side=90))
    found, misread = (make_map(data, **QUICK, noise=each) for each in ("one-over-f", "white"))

    def departures(result):
        return abs(result.image - np.nanmedian(result.image))

    assert found.detectors["noise_correlation"][0] > 0.6
    assert np.nanmax(departures(found) / found.error) < 3
    # The input peaks at 4 deviations. A little passes for sky, and peaks at 0.6 to 1.9 by the seed.
    assert np.nanmax(departures(found)) < 2 * data[0].value.std()
    assert np.nanmax(departures(misread)) > 4 * data[0].value.std()


@pytest.mark.slow
@pytest.mark.parametrize("beyond_arcsec", [-3, 5])
def test_a_bright_source_on_the_edge_leaves_no_ripple(beyond_arcsec):
    where = at(SIDE * PIXEL / 2 + beyond_arcsec, 10)
    result = make_map(quantity(blobs(grid(), (where, 1000, FWHM)) + noise(5), grid()), **QUICK)
    inside = result.image[(distance_arcsec(result, where) > 2.5 * FWHM) & (result.coverage > 0)]
    assert np.nanmax(abs(inside - np.nanmedian(inside))) < 5  # a peak of the input's noise


@pytest.mark.slow
def test_the_width_of_the_beam_is_fitted():
    stars = [(at(*each), 300, 0.9 * FWHM) for each in ((21, -13), (-60, 70), (75, 64), (-50, -81))]
    data = quantity(blobs(grid(), *stars) + noise(6), grid())
    result = make_map(data, **QUICK, fit_beam=True, point_sources=True)
    assert result.diagnostics["beam_fwhm_arcsec"] == pytest.approx(0.9 * FWHM, rel=0.01)
    assert len(result.sources) == 4


@pytest.mark.slow
@pytest.mark.parametrize("apart_arcsec", [0, 6])
def test_the_error_of_the_beam_allows_for_a_blend_and_for_nothing_else(apart_arcsec):
    places = [(east, north) for east in (-83, 2, 79) for north in (-81, -3, 84)]
    places += [(2 + apart_arcsec, -3)]
    width = np.hypot(FWHM, FWHM_PER_SIGMA * PIXEL / 4 / 12**0.5)  # `blobs` samples, not integrates
    stars = [(at(*each), 300, width) for each in places]
    counts = 10_000 + np.arange(SIDE) * np.ones((SIDE, 1))  # so many that their centroid is exact
    data = Maps.from_array(blobs(grid(), *stars) + noise(6), grid(), unit="MJy/sr", coverage=counts)
    options = STATIONARY | {"quick": False, "min_ess": 50, "fixed": {"gamma_x": 100.0}}
    result = make_map(data, **options, fit_beam=True, point_sources=True)
    eta, error = result.chains["eta"], result.diagnostics["error_eta"]
    miss = abs(eta.mean() * (1 - FWHM / result.diagnostics["beam_fwhm_arcsec"]))
    assert miss < 3 * error and f" {error:.3g} " in result.summary()
    if apart_arcsec:
        assert miss > 5 * eta.std() and miss > error / 3
    else:
        assert error < 1.7 * eta.std()  # three deviations of an rms over nine sources


@pytest.mark.slow
def test_a_level_2_map_is_sharpened_with_true_photometry():
    sky = simulate("small", size_arcmin=5, beam="gaussian")
    options = {"beam": "gaussian", "like": (sky.wcs, sky.truth.shape), "progress": False}
    result = make_map(sky.maps, **options, min_ess=30, keep_draws=40)
    miss, naive = ((each - sky.truth)[sky.scored] for each in (result.image, result.naive))
    assert miss.var() < 0.5 * np.nanvar(naive)
    assert np.mean(abs(miss - miss.mean()) < 2 * result.error[sky.scored]) > 0.9
    centre = sky.wcs.array_index_to_world(*np.array(sky.truth.shape) // 2)
    flux, error = result.aperture(centre, 40, (60, 80))
    true = dataclasses.replace(result, image=sky.truth).aperture(centre, 40, (60, 80))[0]
    assert abs(flux - true) < 4 * error


@pytest.mark.slow
def test_every_kind_of_input_gives_one_map(tmp_path):
    (image, wcs), path = field(), tmp_path / "field.fits"
    plain = make_map(field(), **STATIONARY)
    held = NDData(image.value, wcs=wcs, unit=image.unit)
    for other in (held, Maps.from_array(image.value, wcs, unit="MJy/sr")):
        assert_same_run(make_map(other, **STATIONARY), plain)
    stated = NDData(held, uncertainty=StdDevUncertainty(np.ones(image.shape)))
    assert make_map(stated, **STATIONARY).settings["noise_source"] == "error"

    header = wcs.to_header()
    header.update(BUNIT="Jy/beam", BMAJ=FWHM / 3600, BMIN=FWHM / 3600, BPA=0.0)
    fits.writeto(path, JY_PER_PEAK * image.value, header)
    output, page = tmp_path / "map.fits", tmp_path / "map.html"
    assert cli.main(["info", str(path)]) == 0
    assert cli.main(["map", str(path), "--prior", "gradient", "--quick", "-o", str(output)]) == 0
    result = load(output)
    assert np.nanmax(abs(result.image - plain.image) / plain.error) < 0.05
    assert "BMAJ" in result.settings["beam_source"] and "BUNIT" in result.settings["unit_source"]
    assert result.detectors["noise"].unit == plain.detectors["noise"].unit == "MJy/sr"
    assert cli.main(["report", str(output), "-o", str(page)]) == 0
    assert "BMAJ" in page.read_text()


def test_a_unit_that_is_no_brightness_is_carried_through():
    (image, wcs), plain = field(), make_map(field(), **STATIONARY)
    result = make_map((image.value * 1e-3 * u.K, wcs), **STATIONARY)
    assert result.unit == "K"
    assert np.nanmax(abs(1e3 * result.image - plain.image) / plain.error) < 0.05


@pytest.mark.slow
def test_an_interrupted_run_on_maps_resumes_to_the_very_same_map(tmp_path, monkeypatch):
    both = [field(), quantity(blobs(grid(7.5, 36), STAR, CLOUD) + noise(3, 36), grid(7.5, 36))]
    options, path = QUICK | {"quick": False, "min_ess": 30}, tmp_path / "run.npz"
    unbroken = make_map(both, **options)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 1)
        make_map(both, **options, checkpoint=path)
    monkeypatch.setattr(WarmStart, "__init__", lambda *_: pytest.fail("the run began afresh"))
    with pytest.raises(InputError, match="other data"):
        make_map(both[:1], **options, checkpoint=path, resume=True)
    assert_same_run(make_map(both, **options, checkpoint=path, resume=True), unbroken)


@pytest.mark.parametrize(
    "data, options, cause",
    [
        (field, {"time_constant": 0.1}, "no time response"),
        (field, {"fixed": {"knee": 0.1}}, "no drift"),
        (field, {"beam": None}, "states no beam"),
        (lambda: (np.ones((SIDE, SIDE)), grid()), {}, "nothing to deconvolve"),
        (lambda: (noise(0, 4), grid(side=4)), {}, "nothing to deconvolve"),
        (lambda: (noise(0), grid(pixel=6000.0)), {}, "one tangent plane"),
    ],
)
def test_what_cannot_be_done_with_a_map_is_refused(data, options, cause):
    with pytest.raises(InputError, match=cause):
        make_map(data(), **{k: v for k, v in (QUICK | options).items() if v is not None})
