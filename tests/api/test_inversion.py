"""`invert` on instruments that are not SPIRE."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spiremap import Gaussian, InputError, Uniform, invert
from spiremap.imaging.warm_start import WarmStart
from tests.helpers.commands import interrupt

SHAPE = (24, 28)
RADIUS = np.hypot(np.fft.fftfreq(SHAPE[0])[:, None], np.fft.rfftfreq(SHAPE[1]))


def blur(image, width):
    transfer = jnp.exp(-2 * (np.pi * width * RADIUS) ** 2)
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * transfer, SHAPE)


def scene(slope):
    white = np.fft.rfft2(np.random.default_rng(1).normal(size=SHAPE))
    image = np.fft.irfft2(white * np.where(RADIUS > 0, RADIUS, np.inf) ** (slope / 2), SHAPE)
    return 5 + image / image.std()


def noisy(clean, sigma):
    return np.asarray(clean, float) + sigma * np.random.default_rng(2).normal(size=clean.shape)


def check(found, truth, sigma):
    assert found.diagnostics["converged"]
    assert np.sqrt(np.mean(((found.image - truth) / found.error) ** 2)) == pytest.approx(1, abs=0.2)
    gamma_n = found.chains["gamma_n"]
    assert abs(gamma_n.mean() - sigma**-2) < 4 * gamma_n.std() < sigma**-2


@pytest.mark.slow
def test_an_unknown_blur_is_recovered_and_undone():
    truth, sigma = scene(-2), 0.01
    data = noisy(blur(truth, 1.5), sigma)
    data[np.random.default_rng(3).random(SHAPE) < 0.2] = np.nan
    data[10:14, 20:25] = np.nan
    unknown = {"width": Uniform(0.5, 4)}
    found = invert(blur, data, SHAPE, parameters=unknown, prior="gradient", min_ess=40)
    check(found, truth, sigma)
    width, seen = found.chains["width"], np.isfinite(data)
    assert abs(width.mean() - 1.5) < 4 * width.std() < 0.4
    assert np.mean((found.image - truth)[seen] ** 2) < 0.7 * np.mean((data - truth)[seen] ** 2)
    assert found.error[10:14, 20:25].mean() > np.median(found.error)


MATRIX = np.random.default_rng(4).normal(size=(250, 120))
OPERATORS = {
    "dense matrix": (lambda image: MATRIX @ image.ravel(), (10, 12), 2.0),
    "down-sampler with a margin": (lambda image: blur(image, 2.5)[2:-2:2, 2:-2:2], SHAPE, 0.02),
    "blind to the mean": (lambda image: blur(image, 1.0) - blur(image, 3.0), SHAPE, 0.1),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.slow
def test_other_operators_converge(name):
    forward, shape, sigma = OPERATORS[name]
    truth = scene(-2)[: shape[0], : shape[1]]
    data = noisy(forward(truth), sigma)
    prior = "power-law" if name == "dense matrix" else "gradient"
    found = invert(forward, data, shape, prior=prior, min_ess=20, progress=False)
    check(found, truth - truth.mean() * ("blind" in name), sigma)
    assert found.diagnostics["cg_steps"] < 50


def soften(image):
    return blur(image, 1.2)


@pytest.mark.slow
def test_the_adaptive_prior_beats_the_power_law_on_a_peaked_image():
    truth, sigma = 0.2 * scene(-3), 0.02
    for row, column, peak in (5, 6, 30), (17, 9, 20), (12, 21, 12):
        square = np.sum((np.indices(SHAPE).T - [row, column]).T ** 2, axis=0)
        truth += peak * np.exp(-square / (2 * 0.8**2))
    data = noisy(soften(truth), sigma)
    adaptive, stationary = (
        invert(soften, data, SHAPE, prior=prior, min_ess=20, progress=False)
        for prior in ("adaptive", "power-law")
    )
    assert adaptive.diagnostics["converged"] and adaptive.diagnostics["roughness_contrast"] > 10
    assert np.mean((adaptive.image - truth) ** 2) < 0.5 * np.mean((stationary.image - truth) ** 2)
    assert np.mean(abs(adaptive.image - truth) < 2 * adaptive.error) > 0.9
    gamma_n = adaptive.chains["gamma_n"]
    assert abs(gamma_n.mean() - sigma**-2) < 4 * gamma_n.std() < sigma**-2


def softened(**options):
    data = noisy(soften(scene(-2)), 0.05)
    usual = {"forward": soften, "data": data, "shape": SHAPE, "prior": "gradient", "min_ess": 40}
    return invert(**usual | options, progress=False)


def assert_same(one, other):
    for name in ("image", "error", "chains", "diagnostics"):
        np.testing.assert_equal(getattr(one, name), getattr(other, name), err_msg=name)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("invert") / "run.npz"
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 2)
        softened(checkpoint=path)
    return path


@pytest.fixture
def unfinished(original, tmp_path):
    return shutil.copy(original, tmp_path)


@pytest.mark.anyjax
def test_an_interrupted_inversion_gives_the_very_same_image(unfinished, monkeypatch):
    unbroken = softened()
    monkeypatch.setattr(WarmStart, "__init__", lambda *_: pytest.fail("the run began afresh"))
    assert_same(softened(checkpoint=unfinished, resume=True), unbroken)


def test_an_unfinished_inversion_is_discarded_only_if_asked(unfinished):
    with pytest.raises(InputError, match="unfinished run"):
        softened(checkpoint=unfinished, seed=1)
    assert_same(softened(checkpoint=unfinished, seed=1, overwrite=True), softened(seed=1))


OTHERS = {
    "wider": ({"forward": lambda image: blur(image, 1.25)}, "made with forward"),
    "shifted": ({"forward": lambda image: jnp.roll(soften(image), 1, 0)}, "made with forward"),
    "negative": ({"forward": lambda image: -soften(image)}, "made with forward"),
    "data": ({"data": scene(-2)}, "made from other data"),
    "prior": ({"prior": "power-law"}, "made with prior"),
}


@pytest.mark.parametrize("name", OTHERS)
def test_another_problem_is_not_resumed(unfinished, name):
    change, cause = OTHERS[name]
    with pytest.raises(InputError, match=cause):
        softened(checkpoint=unfinished, resume=True, **change)


def test_the_first_device_is_the_default():
    assert_same(softened(devices=jax.devices()[:1]), softened())


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"forward": lambda image: image**2}, "linear"),
        ({"forward": lambda image: image + 1}, "linear"),
        ({"forward": lambda image: 0 * image}, "not zero"),
        ({"forward": lambda image: np.nan * image}, "finite"),
        ({"forward": lambda image: image[1:]}, "shape"),
        ({"forward": jnp.fft.fft2}, "complex"),
        ({"forward": lambda image: np.cumsum(np.asarray(image), 0)}, "JAX"),
        ({"forward": "blur"}, "forward"),
        ({"forward": blur}, "width"),
        ({"parameters": {"width": Gaussian(1, 0.1)}}, "width"),
        ({"parameters": {"slope": Uniform(0, 1)}}, "name other than"),
        ({"parameters": {"width": (0, 1)}}, "Gaussian or Uniform"),
        ({"data": np.full(SHAPE, np.nan)}, "finite values"),
        ({"data": np.ones(SHAPE)}, "not all the same"),
        ({"data": 1j * scene(-2)}, "complex"),
        ({"data": "data.fits"}, "numbers"),
        ({"shape": (24, 28, 2)}, "shape"),
        ({"shape": (24.0, 28.0)}, "shape"),
        ({"shape": 24}, "shape"),
        ({"prior": "smooth"}, "prior"),
        ({"devices": ["cpu"]}, "devices"),
        ({"resume": True}, "checkpoint"),
        ({"chains": 1}, "chains"),
    ],
)
def test_bad_input_is_named(change, cause):
    arguments = {"forward": lambda image: image, "data": scene(-2), "shape": SHAPE} | change
    with pytest.raises(InputError, match=cause):
        invert(**arguments, progress=False)
