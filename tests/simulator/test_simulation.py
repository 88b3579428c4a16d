import json

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy import fft, signal

from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.files.inputs import read
from spiremap.simulator import observing, skies
from spiremap.simulator.presets import PRESETS
from spiremap.simulator.scoring import score
from spiremap.simulator.simulation import simulate
from spiremap.spire.bands import BANDS, NOMINAL_ETA
from spiremap.spire.beams import gaussian_beam
from spiremap.spire.scan import Scan
from tests.helpers.samples import pointing, samples

PMW = BANDS["PMW"]
CLEAN = {"noise": 0, "offsets": "none"}


def gaussian_response(distance_arcsec, flux_jy, scale=1.0, source_sigma_arcsec=0.0):
    """Jy/beam from a round source through the PMW Gaussian beam, in closed form."""
    sigma, weight = gaussian_beam(PMW)
    variance = (scale * sigma) ** 2 + source_sigma_arcsec**2
    kernel = np.exp(-0.5 * distance_arcsec[..., None] ** 2 / variance) / (2 * np.pi * variance)
    return flux_jy * PMW.beam_area_arcsec2 * kernel @ weight


def blob_image(pixel_arcsec=3.0):
    """A 5 Jy source of sigma 9" off the middle of a rotated Galactic image: MJy/sr, WCS, place."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["GLON-TAN", "GLAT-TAN"], [0, 12], [60, 60]
    wcs.wcs.cdelt = np.array([-1, 1]) * pixel_arcsec / 3600
    wcs.wcs.pc = [[0.8, 0.6], [-0.6, 0.8]]
    row, column = np.indices((120, 120))
    image = np.exp(-0.5 * (np.hypot(row - 66.2, column - 51.7) * pixel_arcsec / 9) ** 2)
    peak = (5 * u.Jy / (2 * np.pi * 81 * u.arcsec**2)).to_value("MJy/sr")
    return peak * image, wcs, wcs.pixel_to_world(51.7, 66.2)


@pytest.mark.parametrize("sky", PRESETS)
def test_presets_have_their_contrast_and_repeat_with_the_seed(sky):
    first, again, other = (simulate(sky, size_arcmin=4, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(samples(first), samples(again))
    assert not np.allclose(first.truth, other.truth)
    contrast = first.truth[first.scored].std() / (PMW.white_noise_jy * PMW.mjy_sr_per_jy_beam)
    assert contrast == pytest.approx(PRESETS[sky].contrast, rel=0.25 if sky == "prior" else 1e-9)
    assert (len(first.sources) > 0) == (sky == "sources")


@pytest.mark.parametrize("band", BANDS)
def test_flat_sky_reads_as_brightness_times_beam_area(band):
    _, wcs, _ = blob_image()
    flat = np.full((120, 120), 7.0)
    flat[:30, :50] = np.nan
    made = simulate((flat, wcs), band=band, size_arcmin=8, time_constant=0.02, **CLEAN)
    np.testing.assert_allclose(samples(made), 7 / BANDS[band].mjy_sr_per_jy_beam, rtol=1e-6)
    assert made.truth.shape == (round(480 / BANDS[band].basis_step_arcsec),) * 2


def test_paper_setup():
    made = simulate("paper")
    assert made.truth.shape == (600, 600)
    assert len(made.timelines.legs) == 10
    np.testing.assert_allclose(np.diff(made.timelines.legs[3].time_s), 1 / 30)
    assert len(set(made.noise.values())) == 1
    assert all(np.ptp(levels) == 0 and levels[0] != 0 for levels in made.offsets.values())
    assert (made.parameters["beam"], made.parameters["time_constant"]) == ("gaussian", 0.01945)
    named, spelt = simulate("paper", size_arcmin=4), simulate(setup="paper", size_arcmin=4)
    np.testing.assert_array_equal(samples(named), samples(spelt))


@pytest.mark.parametrize(("centre", "eta"), [((0.01, -20), 2.46e4), ((80, 89.98), 3.46e4)])
def test_point_sources_match_the_closed_form(centre, eta):
    made = simulate(
        "sources", size_arcmin=4, centre=centre, brightness=1e-12, beam="gaussian", eta=eta, **CLEAN
    )
    where = pointing(made)
    expected = sum(
        gaussian_response(
            where.separation(SkyCoord(ra, dec, unit="deg")).arcsec, flux, eta / NOMINAL_ETA
        )
        for ra, dec, flux in made.sources
    )
    np.testing.assert_allclose(samples(made), expected, atol=1e-6 * expected.max())


@pytest.mark.parametrize("tau", [0.01945, 0.3])
def test_time_response_matches_the_differential_equation(tau):
    grid, scan = skies.PeriodicGrid.around(240, 2.0, 300), Scan(1, 240.0)
    sources = np.array([[13.3, -21.1, 1.0]])
    transfer = gaussian_beam(PMW).transfer(*grid.frequencies, 1.0, np)
    blurred = observing.blur(np.zeros(grid.shape), sources, grid, transfer)
    path = np.array(scan.path(PMW, 0, observing.settling_samples(scan.rate_hz, tau)))
    found = observing.read(blurred, grid, path, scan.rate_hz, tau) / PMW.mjy_sr_per_jy_beam

    denominator = np.poly1d([tau, 1]) * [5e-4, 0.0426, 1] * [4e-4, 0.025, 1] * [0.001, 1]
    y, x = scan.path(PMW, 0, extra=100)
    steps = np.arange(40 * (y.shape[1] - 1)) / 40
    # The brightest pass, and the detector that starts the leg on the source.
    for row in (found.max(axis=1).argmax(), found[:, 0].argmax()):
        fine_y, fine_x = (np.interp(steps, np.arange(y.shape[1]), at[row]) for at in (y, x))
        power = gaussian_response(np.hypot(fine_y - 13.3, fine_x + 21.1), 1.0)
        _, output, _ = signal.lsim(([1], denominator.coeffs), power, steps / scan.rate_hz)
        assert found[row].max() > 0.05
        np.testing.assert_allclose(found[row], output[4000::40][: found.shape[1]], atol=5e-6)


@pytest.mark.parametrize(
    ("cards", "per_mjy_sr"),
    [
        ({"BUNIT": "MJY/SR"}, 1.0),
        ({"SIGUNIT": "Jy/pix       / Unit of the map"}, 9 / 42545.17),
        ({"BUNIT": "mJy/beam"}, 1e3 / 51.181),
        ({"BUNIT": "Jy/beam", "BMAJ": 10 / 3600, "BMIN": 5 / 3600}, 56.6545 / 42545.17),
    ],
)
def test_image_keeps_its_place_and_flux(cards, per_mjy_sr, tmp_path):
    image, wcs, place = blob_image()
    fits.writeto(tmp_path / "sky.fits", image * per_mjy_sr, wcs.to_header() + fits.Header(cards))
    made = simulate(tmp_path / "sky.fits", size_arcmin=4, beam="gaussian", **CLEAN)
    expected = gaussian_response(pointing(made).separation(place).arcsec, 5, source_sigma_arcsec=9)
    np.testing.assert_allclose(samples(made), expected, atol=1e-4 * expected.max())
    row, column = np.indices(made.truth.shape)
    centroid = (np.average(index, weights=made.truth) for index in (column, row))
    assert made.wcs.pixel_to_world(*centroid).separation(place).arcsec < 0.01


def test_fine_pixels_keep_their_flux():
    _, wcs, _ = blob_image(pixel_arcsec=0.5)
    image = np.zeros((600, 600))
    image[301, 298] = 2.0
    made = simulate((image * u.Jy / u.pix, wcs), size_arcmin=4)
    assert (made.truth.sum() * 4 * u.MJy / u.sr * u.arcsec**2).to_value("Jy") == pytest.approx(
        2, rel=0.01
    )


def test_noise_offsets_and_glitches_are_as_recorded():
    clean, noisy = simulate("small", **CLEAN), simulate("small")
    whitened = []
    for n, (bare, leg) in enumerate(zip(clean.timelines.legs, noisy.timelines.legs, strict=True)):
        offset, sigma = np.array([(noisy.offsets[d][n], noisy.noise[d]) for d in leg.names]).T
        whitened += [((leg.signal_jy_beam - bare.signal_jy_beam).T - offset) / sigma]
    assert np.concatenate(whitened, axis=None).std() == pytest.approx(1, abs=0.01)
    glitched = simulate("small", glitches=0.01)
    hits = np.count_nonzero(samples(glitched) != samples(noisy))
    assert hits == glitched.parameters["glitch_count"]
    assert hits == pytest.approx(0.01 * len(samples(noisy)), rel=0.15)


def test_drifts_have_their_knee_and_slope():
    made = [simulate("small", noise=1, knee=knee, noise_slope=-1.2) for knee in (0, 500 * u.mHz)]
    white, drifting = (one.timelines.legs[0] for one in made)
    sigma = np.array([made[0].noise[name] for name in white.names])[:, None]
    f, power = signal.periodogram(
        (drifting.signal_jy_beam - white.signal_jy_beam) / sigma, 18.6, "hann"
    )
    ratio = power.mean(axis=0)[4:-1] * 18.6 / 2 / (0.5 / f[4:-1]) ** 1.2
    np.testing.assert_allclose([ratio[:15].mean(), ratio[15:].mean()], 1, rtol=0.1)


def test_prior_sky_has_its_gamma_x():
    grid = skies.PeriodicGrid(200, 100, 2.0)
    sky = skies.gradient_prior(np.random.default_rng(0), grid, gamma_x=0.3)
    f = fft.fftfreq(200, 2.0)
    gradient = [fft.ifft2(2j * np.pi * axis * fft.fft2(sky)) for axis in (f[:, None], f)]
    energy = np.sum(np.abs(gradient) ** 2) * 2.0**2
    assert (sky.size - 1) / energy == pytest.approx(0.3, rel=0.025)


def test_cirrus_has_its_slope():
    sky = skies.cirrus(np.random.default_rng(0), skies.PeriodicGrid(256, 128, 2.0))
    f = np.hypot(*np.meshgrid(fft.fftfreq(256), fft.fftfreq(256))).ravel()[1:]
    power = abs(fft.fft2(sky)).ravel()[1:] ** 2
    assert np.polyfit(np.log(f), np.log(power), 1)[0] == pytest.approx(-2.9, abs=0.05)


def test_quantities_equal_plain_numbers():
    centre = SkyCoord(120, -5, unit="deg", frame="galactic")
    plain = {"size_arcmin": 4, "time_constant": 0.02, "noise": 0.03, "brightness": 9}
    given = {"size_arcmin": 240 * u.arcsec, "time_constant": 20 * u.ms, "noise": 30 * u.mJy}
    first = simulate(centre=(centre.icrs.ra.deg, centre.icrs.dec.deg), **plain)
    second = simulate(centre=centre, brightness=9e6 * u.Jy / u.sr, **given)
    np.testing.assert_allclose(samples(first), samples(second), atol=1e-12)
    where = pointing(second)
    offsets = TangentPlane(*first.parameters["centre"]).project(where.ra.deg, where.dec.deg)
    assert 119 < np.abs(offsets).max() <= 120


def test_saved_simulation_reads_back_and_is_not_overwritten(tmp_path):
    made = simulate("sources", size_arcmin=4)
    made.save(tmp_path / "case")
    before = (tmp_path / "case/truth.json").read_bytes()
    with pytest.raises(InputError, match="already exists"):
        simulate("small").save(tmp_path / "case")
    legs = read(tmp_path / "case/level1").legs
    signals = np.concatenate([leg.signal_jy_beam[leg.good] for leg in legs])
    np.testing.assert_array_equal(np.sort(signals), np.sort(samples(made)))
    assert json.loads(before)["white_noise_jy"] == made.noise
    with fits.open(tmp_path / "case/truth.fits.gz") as truth:
        np.testing.assert_allclose(truth["diffuse"].data, made.truth, rtol=1e-6)
        np.testing.assert_array_equal(truth["scored"].data, made.scored)
        np.testing.assert_array_equal(truth["sources"].data["flux"], made.sources["flux"])
        corner = WCS(truth["diffuse"].header).pixel_to_world(0, 5)
        assert corner.separation(made.wcs.pixel_to_world(0, 5)).arcsec < 1e-6
    simulate("small").save(tmp_path / "case", overwrite=True)
    assert (tmp_path / "case/truth.json").read_bytes() != before


def test_score_ignores_the_zero_level_and_counts_error_bars():
    made = simulate("small")
    wrong = made.truth + 100 + np.random.default_rng(0).normal(0, 3, made.truth.shape)
    wrong[:2] = np.nan
    found = score(wrong[:, 4:], np.full_like(wrong[:, 4:], 3), made.wcs[:, 4:], made)
    np.testing.assert_allclose(found, [9 / made.truth[made.scored].var(), 0.683, 0.954], rtol=0.03)
    assert score(made.truth, None, made.wcs, made).error < 1e-12


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sky", "cirus"),
        ("sky", np.ones((9, 9))),
        ("sky", (np.ones(9), WCS(naxis=2))),
        ("sky", (np.ones((9, 9)), WCS(naxis=2))),
        ("setup", "flight"),
        ("band", "PXW"),
        ("size_arcmin", 1e4),
        ("size_arcmin", 3 * u.s),
        ("centre", (10, 95)),
        ("centre", "Orion"),
        ("centre", SkyCoord([1, 2], [3, 4], unit="deg")),
        ("brightness", 0),
        ("beam", "airy"),
        ("eta", np.nan),
        ("time_constant", -1),
        ("noise", [1, 2]),
        ("knee", "low"),
        ("glitches", 2),
        ("offsets", True),
        ("seed", -1),
    ],
)
def test_bad_settings_get_one_line_that_names_them(name, value):
    with pytest.raises(InputError, match=f"{name}|preset") as caught:
        simulate(**{name: value})
    assert "\n" not in str(caught.value)


def test_unusable_sky_images_are_refused_by_name(tmp_path):
    image, wcs, _ = blob_image()
    path = tmp_path / "sky.fits"
    fits.writeto(path, image, wcs.to_header())
    with pytest.raises(InputError, match="sky.fits: no unit"):
        simulate(path)
    with pytest.raises(InputError, match="sky.fits: .*outside the image"):
        simulate(path, brightness=5, centre=(10, 10))
    scaled = simulate(path, brightness=5)
    assert scaled.truth[scaled.scored].std() == pytest.approx(5)
    with pytest.raises(InputError, match="no finite pixel"):
        simulate((image * np.nan, wcs))
    with pytest.raises(InputError, match="flat"):
        simulate((image * 0 + 1, wcs), brightness=5)
