"""A prior and an observation that the package has never seen go through all of it."""

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import linalg, ndimage

from spiremap import load, make_map, simulate
from spiremap.core.grid import Grid, hartley
from spiremap.files.checkpoint import CheckpointFile
from spiremap.imaging.fit import ImageOptions, fit_image
from spiremap.imaging.warm_start import WarmStart
from spiremap.priors import PRIORS
from spiremap.sample.chains import StoppingRule
from spiremap.sample.devices import Devices
from spiremap.sample.progress import Progress
from spiremap.spire.bands import PIVOT_PER_ARCSEC
from tests.helpers.commands import interrupt
from tests.helpers.fields import PAPER, cirrus
from tests.helpers.toy_observation import ScatteredPixels
from tests.helpers.toy_prior import Matern

SHAPE, SAMPLES, BLUR, NOISE, PIVOT = (24, 28), 400, 1.2, 0.05, 0.15
PIXELS = np.random.default_rng(0).choice(np.prod(SHAPE), SAMPLES, replace=False)
TOY, ADAPTIVE = Matern(PIVOT), PRIORS["adaptive"](PIVOT)


def matern_power(frequency, corner, pivot):
    return ((frequency**2 + corner**2) / (pivot**2 + corner**2)) ** -1.5 / (2 * np.pi * pivot) ** 2


def matern_sky(grid, gamma_x, corner, pivot):
    power = matern_power(grid.radial_frequency, corner, pivot) / (gamma_x * grid.step_arcsec**2)
    return hartley(np.sqrt(power) * np.random.default_rng(1).normal(size=grid.shape))


def seen(image):
    """The toy's forward model, by other means than its own."""
    return ndimage.gaussian_filter(image, BLUR, mode="wrap", truncate=8).ravel()[PIXELS]


def observed(image):
    data = seen(image) + np.random.default_rng(2).normal(0, NOISE, SAMPLES)
    return ScatteredPixels(data, PIXELS, SHAPE, BLUR)


def sample(observation, prior, draws, checkpoint=None):
    store = checkpoint and CheckpointFile(checkpoint, {"data": "toy"}, {}, True, False)
    rule, devices = StoppingRule(np.inf, draws, 2 * draws), Devices(2, jax.devices()[:1])
    options = ImageOptions(rule=rule, seed=0, devices=devices, store=store)
    return fit_image(observation, prior, options, Progress("", False))


GAUSSIAN = 3 + matern_sky(Grid(SHAPE, 1.0), 0.15, 0.12, PIVOT)
PEAKED = 3 + 0.1 * (GAUSSIAN - 3)
PEAKED[[5, 17, 12], [6, 9, 21]] += 60, 40, 25


def exact_posterior(data):
    """Parameters on a mesh with their weights, and the image's mean and variance, by quadrature.

    The flat prior on the image's mean leaves only the data's contrasts to say anything of the rest.
    """
    size, frequency = np.prod(SHAPE), Grid(SHAPE, 1.0).radial_frequency.ravel()[1:]
    waves = hartley(np.eye(size)[1:].reshape(-1, *SHAPE))
    forward = np.array([seen(wave) for wave in waves]).T
    to_image = waves.reshape(-1, size).T - forward.mean(axis=0)
    contrasts = linalg.null_space(np.ones((1, SAMPLES))).T
    forward, y = contrasts @ forward, contrasts @ data
    levels = np.meshgrid(np.geomspace(0.01, 0.5, 60), np.geomspace(0.6, 1.6, 16) / NOISE**2)
    gamma_x, gamma_n = (each.reshape(-1, 1) for each in levels)
    edges = np.geomspace(*TOY.parameters["corner"][:2], 41)
    points, logs, means, variances = [], [], [], []
    for corner in np.sqrt(edges[1:] * edges[:-1]):
        power = matern_power(frequency, corner, PIVOT)
        gains, axes = np.linalg.eigh(forward * power @ forward.T)
        cross, total = to_image * power @ forward.T @ axes, gains / gamma_x + 1 / gamma_n
        points.append(np.hstack([gamma_x, gamma_n, corner + 0 * gamma_x]))
        logs.append(-0.5 * np.sum((y @ axes) ** 2 / total + np.log(total), axis=1))
        means.append(data.mean() + (y @ axes / total / gamma_x) @ cross.T)
        prior = to_image**2 @ power / gamma_x + 1 / (SAMPLES * gamma_n)
        variances.append(prior - 1 / (total * gamma_x**2) @ cross.T**2)
    points, logs, means, variances = map(np.concatenate, (points, logs, means, variances))
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    mean = weights @ means
    variance = weights @ (variances + (means - mean) ** 2)
    return points, weights, mean.reshape(SHAPE), variance.reshape(SHAPE)


@pytest.mark.slow
def test_the_toy_observation_under_the_toy_prior_gives_the_exact_posterior(float64):
    observation = observed(GAUSSIAN)
    found = sample(observation, TOY, 4500)
    points, weights, mean, variance = exact_posterior(observation.data)
    for name, logs in zip(("gamma_x", "gamma_n", "corner"), np.log(points).T, strict=True):
        # Quantiles, as the corner's long tail would leave the error of a plain moment unknown.
        nodes, cell = np.unique(logs, return_inverse=True)
        edges = np.append(nodes, 2 * nodes[-1] - nodes[-2]) - (nodes[1] - nodes[0]) / 2
        below = np.append(0, np.bincount(cell, weights).cumsum())
        scores = np.interp(np.log(found.parameters[name]), edges, below) - 0.5
        for moment, exact in ((scores, 0), (scores**2, 1 / 12)):
            size = min(effective_sample_size(moment), moment.size)
            assert size > 60, name
            assert moment.mean() == pytest.approx(exact, abs=4 * moment.std() / size**0.5), name
    assert np.max(abs(hartley(found.mean.modes) - mean) / variance**0.5) < 4 / found.count**0.5
    np.testing.assert_allclose(found.variance.modes, variance, rtol=4.5 * np.sqrt(2 / found.count))
    # All the pixels' errors grow and shrink with the parameters, which sets this standard error.
    squares = (hartley(found.chains.kept.modes) - mean) ** 2 / variance
    by_draw = squares.mean(axis=(1, 2)).reshape(-1, 2).T
    tolerance = 4 * by_draw.std() / effective_sample_size(by_draw) ** 0.5
    assert abs(np.mean(found.variance.modes / variance) - 1) < min(tolerance, 0.014)


@pytest.mark.slow
def test_a_fitted_prior_adapts_to_the_toy_observation():
    found, stationary = (sample(observed(PEAKED), each, 40) for each in (ADAPTIVE, TOY))
    miss, other = (hartley(each.mean.modes) - PEAKED for each in (found, stationary))
    between = ndimage.distance_transform_edt(PEAKED < 20) > 3
    assert miss.std() < other.std() and miss[between].std() < 0.5 * other[between].std()
    scale = found.precision.scale
    assert scale[PEAKED > 20].min() > 2 * scale[between].max()
    assert found.diagnostics()["roughness_contrast"] == pytest.approx(scale.max() / scale.min())
    assert found.diagnostics()["roughness_contrast"] > 10

    # Given the fitted prior the posterior is Gaussian, but for the small spread of the noise.
    size, values = np.prod(SHAPE), {k: v.mean() for k, v in found.parameters.items()}
    units = np.eye(size).reshape(size, *SHAPE)
    forward = np.array([seen(unit) for unit in units]).T
    whiten = found.fit.prior.whitener(values, jax.tree.map(np.asarray, found.problem.fourier))
    root = np.array([whiten(hartley(unit)).ravel() for unit in units])
    covariance = np.linalg.inv(values["gamma_n"] * forward.T @ forward + root @ root.T)
    of_prior = root @ root.T @ hartley(np.asarray(found.fit.prior.mean)).ravel()
    mean = covariance @ (forward.T @ observed(PEAKED).data * values["gamma_n"] + of_prior)
    variance = np.diag(covariance)
    assert (
        np.max(abs(hartley(found.mean.modes).ravel() - mean) / variance**0.5) < 4 / found.count**0.5
    )
    ratio = np.mean(found.variance.modes.ravel() / variance)
    assert ratio == pytest.approx(1, abs=4 * np.sqrt(2 / (100 * found.count)))
    gamma_n = found.parameters["gamma_n"]
    assert abs(gamma_n.mean() - NOISE**-2) < 4 * gamma_n.std() < 0.5 * NOISE**-2


@pytest.mark.parametrize(
    "prior",
    [TOY, pytest.param(ADAPTIVE, marks=pytest.mark.slow)],
    ids=["toy", "adaptive"],
)
def test_the_toy_observation_resumes_to_the_very_same_chains(prior, tmp_path, monkeypatch):
    observation, path = observed(GAUSSIAN if prior is TOY else PEAKED), tmp_path / "run.npz"
    unbroken = sample(observation, prior, 40)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 2)
        sample(observation, prior, 40, path)
    monkeypatch.setattr(WarmStart, "__init__", lambda *_: pytest.fail("the run began afresh"))
    resumed = sample(observation, prior, 40, path)
    jax.tree.map(np.testing.assert_array_equal, resumed.chains, unbroken.chains)
    np.testing.assert_array_equal(resumed.variance.modes, unbroken.variance.modes)
    assert resumed.diagnostics() == unbroken.diagnostics()


@pytest.mark.slow
def test_the_toy_prior_goes_from_timelines_to_a_saved_result(tmp_path, monkeypatch):
    monkeypatch.setitem(PRIORS, "matern", Matern)
    true = {"gamma_x": 2e-3, "corner": 0.012}
    image = matern_sky(Grid(cirrus().truth.shape, 2.0), *true.values(), PIVOT_PER_ARCSEC)
    sky = simulate((image, cirrus().wcs), size_arcmin=3, beam="gaussian")
    options = PAPER | {"prior": "matern", "min_ess": 40, "keep_draws": 60}
    make_map(sky.timelines, **options, like=(sky.wcs, sky.truth.shape)).save(tmp_path / "map.fits")
    result = load(tmp_path / "map.fits")
    assert result.settings["prior"] == "matern" and result.diagnostics["converged"]
    assert "corner" in result.summary() and "ess_corner" in result.diagnostics
    for name, value in true.items():
        logs = np.log(result.chains[name] / value)
        assert abs(logs.mean()) < 4 * logs.std() < 3, name

    # If the posterior is right, the truth lies as far from the mean as a draw does.
    misses = np.nan_to_num((np.stack([sky.truth, *result.draws]) - result.image) / result.error)
    overall = misses[:, sky.scored].std(axis=1)
    assert abs(overall[0] - overall[1:].mean()) < 4 * overall[1:].std()
    # A few long waves, which the offsets hide, rule that figure. Steps test it more finely.
    steps = (misses - np.roll(misses, 4, axis=1))[:, sky.scored].std(axis=1)
    # Each is taken over its own prior's rms at that scale, which is uncertain by a tenth.
    gamma_x, corner = (
        np.r_[v, result.chains[k][tuple(result.draw_index.T)]] for k, v in true.items()
    )
    steps /= np.sqrt(matern_power(1 / 16, corner, PIVOT_PER_ARCSEC) / gamma_x)
    assert abs(steps[0] - steps[1:].mean()) < 4 * steps[1:].std() < 0.25 * steps[0]
