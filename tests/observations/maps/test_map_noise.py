"""The noise of maps: its algebra against dense matrices, and its estimate against the truth."""

import jax
import numpy as np
import pytest
from scipy import fft, linalg, ndimage

from spiremap.core.beams import EllipticalBeam
from spiremap.core.grid import FWHM_PER_SIGMA, Grid
from spiremap.observations.maps.correlation import WHITE, Spectrum
from spiremap.observations.maps.defects import blank_cores
from spiremap.observations.maps.image import Image
from spiremap.observations.maps.noise import PixelNoise
from spiremap.observations.maps.pixels import Pixels
from spiremap.observations.maps.whitening import Whitening

pytestmark = pytest.mark.usefixtures("float64")

PIXEL, FWHM, SIDE = 6.0, 18.0, 140
SMOOTH = Spectrum(np.exp(-((2 * np.pi * 0.6 * Grid((64, 64), 1.0).radial_frequency) ** 2)))


def two_maps(spectrum, zero_levels):
    """One with holes, whose noise has this spectrum, and a white one."""
    random = np.random.default_rng(0)
    masks = random.uniform(size=(7, 8)) > 0.15, np.ones((4, 5), bool)
    sizes = tuple(int(mask.sum()) for mask in masks)
    filters = [
        Whitening.of(each, mask) for each, mask in zip((spectrum, WHITE), masks, strict=True)
    ]
    white, excess = random.uniform(0.5, 2, (2, sum(sizes)))
    guess, free = np.array([2.0, 0.5]), (spectrum is WHITE, True)
    telling = np.ones(sum(sizes))
    return PixelNoise(
        white, excess, telling, guess, *PixelNoise.joined(filters), sizes, free, zero_levels
    )


def precision_matrix(noise):
    factors = noise.factorise(noise.start())
    return np.array(jax.vmap(lambda r: noise.weigh(factors, r))(np.eye(len(noise.white))))


@pytest.mark.parametrize("spectrum", [WHITE, SMOOTH], ids=["white", "smooth"])
def test_the_zero_levels_are_integrated_out(spectrum):
    plain, found = (precision_matrix(two_maps(spectrum, each)) for each in (False, True))
    noise = two_maps(spectrum, True)
    flat = plain @ (ones := linalg.block_diag(*(np.ones((n, 1)) for n in noise.sizes)))
    np.testing.assert_allclose(
        found, plain - flat @ np.linalg.solve(ones.T @ flat, flat.T), 0, 1e-9
    )
    if spectrum is WHITE:
        variance = noise.white / np.repeat(noise.guess, noise.sizes) + noise.excess
        np.testing.assert_allclose(plain, np.diag(1 / variance), atol=1e-12)


@pytest.mark.parametrize("zero_levels", [False, True])
@pytest.mark.parametrize("spectrum", [WHITE, SMOOTH], ids=["white", "smooth"])
def test_the_perturbation_has_the_precision_as_its_covariance(spectrum, zero_levels):
    noise, count = two_maps(spectrum, zero_levels), 20_000
    factors, keys = noise.factorise(noise.start()), jax.random.split(jax.random.key(0), count)
    draws = np.array(jax.vmap(lambda key: noise.perturbation(key, factors))(keys))
    exact = precision_matrix(noise)
    error = np.sqrt((np.outer(np.diag(exact), np.diag(exact)) + exact**2) / count)
    assert abs((draws.T @ draws / count - exact) / error).max() < 4.8


def test_whitening_is_right_at_edges_and_holes():
    good = np.random.default_rng(0).uniform(size=(14, 15)) > 0.2
    found, at = Whitening.of(SMOOTH, good), np.argwhere(good)
    matrix = np.zeros((len(at), len(at)))
    np.add.at(matrix, (np.arange(len(at))[:, None], found.neighbours), found.coefficients)
    apart = at[:, None] - at
    covariance = fft.ifft2(SMOOTH.power / SMOOTH.variance).real[apart[..., 0], apart[..., 1]]
    spread = np.linalg.eigvalsh(matrix @ covariance @ matrix.T)
    assert np.linalg.cond(covariance) > 100
    # The model has a floor of white noise, so the finest modes are given too little weight.
    assert 0.1 < spread.min() and 0.8 < np.median(spread) < spread.max() < 1.3


def test_the_precision_is_drawn_from_its_conditional():
    noise, count = two_maps(WHITE, True), 4000
    residual = np.random.default_rng(1).normal(0, 2, len(noise.white))

    def step(state, key):
        state = noise.draw(key, state, None, residual)[0]
        return state, state.gamma

    keys = jax.random.split(jax.random.key(0), count)
    logs = np.log(jax.lax.scan(step, noise.start(), keys)[1])
    for own, guess, drawn in zip(noise.slices, noise.guess, logs.T, strict=True):
        grid = np.log(guess) + np.linspace(-10, 10, 2001)
        variance = noise.white[own] / np.exp(grid)[:, None] + noise.excess[own]
        energy = np.sum(residual[own] ** 2 / variance + np.log(variance), axis=1)
        density = np.exp(-(energy - energy.min() + ((grid - np.log(guess)) / 2) ** 2) / 2)
        mean = np.average(grid, weights=density)
        squares = (drawn - mean) ** 2
        assert drawn.mean() == pytest.approx(mean, abs=5 * drawn.std() / count**0.5)
        exact = np.average((grid - mean) ** 2, weights=density)
        assert squares.mean() == pytest.approx(exact, abs=5 * squares.std() / count**0.5)


def pixels_of(values, pixel=PIXEL, **layers):
    y, x = pixel * np.indices(values.shape)
    beam = EllipticalBeam.of(FWHM, FWHM, 0)
    return Pixels.of(Image(values=values, y_arcsec=y, x_arcsec=x, beam=beam, **layers), False)


def sources(random, peak):
    image = np.zeros((SIDE, SIDE))
    image[tuple(random.integers(5, SIDE - 5, (2, 12)))] = 1
    image = ndimage.gaussian_filter(image, FWHM / FWHM_PER_SIGMA / PIXEL)
    return peak * image / image.max()


REGRIDDED = {
    "white": lambda noise: noise,
    "smoothed": lambda noise: ndimage.gaussian_filter(noise, 0.7),
    "shifted": lambda noise: ndimage.shift(noise, (0.4, 0.3), order=1, mode="wrap"),
    "enlarged": lambda noise: ndimage.zoom(noise, 1.5, order=1)[:SIDE, :SIDE],
}


@pytest.mark.parametrize("peak", [0, 100])
@pytest.mark.parametrize("kind", REGRIDDED)
def test_the_level_and_the_correlation_are_found_from_the_image(kind, peak):
    random = np.random.default_rng(2)
    noise = REGRIDDED[kind](random.normal(size=(SIDE, SIDE)))
    noise /= noise.std()
    found = pixels_of(noise + sources(random, peak))
    assert found.image.noise_source == "image" and found.spikes == 0
    assert found.typical_variance == pytest.approx(1, rel=0.2)
    assert found.spectrum.correlated == (kind != "white")
    if kind != "white":
        adjacent = np.mean(noise[1:] * noise[:-1] + (noise[:, 1:] * noise[:, :-1]).T) / 2
        assert found.spectrum.neighbours == pytest.approx(adjacent, abs=0.1)


@pytest.mark.parametrize("layer", ["coverage", "error", "image"])
def test_uneven_noise_is_followed(layer):
    random = np.random.default_rng(3)
    counts = np.where(np.arange(SIDE) < SIDE // 2, 4.0, 36.0) * np.ones((SIDE, 1))
    stated = {"coverage": {"coverage": counts}, "error": {"error": 7 / counts**0.5}, "image": {}}
    found = pixels_of(3 * random.normal(size=counts.shape) / counts**0.5, **stated[layer])
    assert found.image.noise_source == layer
    for side in (np.s_[:, :40], np.s_[:, -40:]):
        assert np.median((found.variance.white * counts)[side]) == pytest.approx(9, rel=0.15)


@pytest.mark.parametrize("peak", [10, 1e4])
def test_a_spike_is_left_out_and_a_source_never(peak):
    random = np.random.default_rng(4)
    values = random.normal(size=(SIDE, SIDE)) + sources(random, peak)
    values[2, 70] += 30
    assert np.argwhere(~pixels_of(values).image.good).tolist() == [[2, 70]]


def test_needlessly_fine_pixels_are_binned():
    found = pixels_of(np.random.default_rng(5).normal(size=(200, 200)), pixel=1.0)
    assert found.image.binning == 5 and found.image.pixel_arcsec == pytest.approx(5)
    assert found.typical_variance == pytest.approx(1 / 25, rel=0.2)


@pytest.mark.parametrize("peak", [100, 1000])
@pytest.mark.parametrize("centre", [(70, 0), (-1, 60), (0, 0), (100, 98)])
def test_a_source_beside_a_blank_is_not_taken_for_noise(centre, peak):
    distance = PIXEL * np.hypot(*(np.indices((SIDE, SIDE)).T - centre).T)
    values = np.random.default_rng(6).normal(size=distance.shape)
    values += peak * 0.5 ** (2 * distance / FWHM) ** 2
    values[90:110, 100:120] = np.nan
    assert pixels_of(values).variance.white[distance < 2 * FWHM].max() < 2.5


def test_a_noisy_rim_is_taken_for_noise():
    sigma = np.pad(np.ones((SIDE - 4,) * 2), 2, constant_values=4)
    found = pixels_of(sigma * np.random.default_rng(7).normal(size=sigma.shape)).variance
    assert np.median(found.white[sigma > 1]) > 4 * np.median(found.white)


@pytest.mark.parametrize("kind", REGRIDDED)
def test_what_the_model_misses_on_a_slope_is_found_whatever_the_correlation(kind):
    random = np.random.default_rng(8)
    clean = sources(random, 3000)
    noise, *off = (REGRIDDED[kind](random.normal(size=clean.shape)) for _ in range(3))
    missed = 0.2 * np.sum(np.gradient(clean) * (off / np.std(off)), axis=0)
    found = pixels_of(clean + missed + noise / noise.std()).variance
    steep = np.hypot(*np.gradient(clean)) > 100
    assert 0.25 < found.total[steep].mean() / np.mean(missed[steep] ** 2) < 4  # it errs high
    assert np.median(found.white) == pytest.approx(1, rel=0.25)


def test_only_a_hole_on_a_peak_is_a_core():
    random = np.random.default_rng(9)
    values = random.normal(size=(SIDE, SIDE)) + 5 * np.arange(SIDE)
    values += 1000 * np.exp(-np.sum((np.indices(values.shape).T - (30, 50)).T ** 2, axis=0) / 8)
    values[29:32, 49:52] = values[90:95, 20:25] = values[60, 100] = values[:, :3] = np.nan
    (core,) = blank_cores(pixels_of(values).image, 1.0)
    assert core.positions_arcsec.mean(axis=1) == pytest.approx([30 * PIXEL, 50 * PIXEL])
    assert core.depth_arcsec == pytest.approx(2 * PIXEL)


@pytest.mark.parametrize("is_mask", [False, True])
def test_a_rims_error_is_no_smaller_than_its_exposure_allows(is_mask):
    """JScanam's stDev is the scatter of a pixel's samples, of which a rim has one or two."""
    error, coverage = np.ones((20, 20)), np.full((20, 20), 2.5)
    error[:3], error[-3:] = 1e-4, 3.0
    coverage[:3] = 2.5 if is_mask else 0.1
    y, x = np.indices(error.shape)
    grid = {"y_arcsec": y, "x_arcsec": x, "beam": EllipticalBeam.of(3, 3, 0)}
    found = Image(values=0 * error, error=error, coverage=coverage, **grid).relative_variance
    assert found[[0, 10, -1], 5] == pytest.approx([1e-8 if is_mask else 25, 1, 9])
