"""The network must not invent. It is tested on blurred images, whose conditional mean is exact."""

import re
import subprocess
import sys
from importlib import resources

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse import linalg

from spiremap.core.grid import Grid, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.roughness import Roughness
from spiremap.priors.adaptive import inference, network, stage
from spiremap.priors.adaptive.wiener import SLOPE
from tests.helpers import ROOT
from training.__main__ import first_weights

SHAPE, FWHM = (100, 100), 6.0  # not a multiple of the network's stride
FREQUENCY = Grid(SHAPE, 1.0).radial_frequency
BEAM = np.exp(-(np.pi**2) / np.log(16) * (FWHM * FREQUENCY) ** 2)
POINT_ERROR = np.mean(BEAM**2) ** -0.5  # of a fitted point's flux, at unit noise
CENTRES = [(row, column) for row in (12, 37, 62, 87) for column in (12, 37, 62, 87)]


def observed(sky, seed):
    return hartley(BEAM * hartley(sky)) + np.random.default_rng(seed).normal(size=SHAPE)


def belief_of(data, noise=1.0):
    weight, root = np.full(SHAPE, noise**-2), FREQUENCY ** (-SLOPE / 2)
    precision = ApproximatePrecision(weight, BEAM, root / noise, None)
    modes = BEAM * hartley(data) / (BEAM**2 + root**2)
    return inference.infer(modes, BEAM * (hartley(data) - BEAM * modes) / noise**2, precision)


def mapped(data):
    """The mean of the Gaussian conditional under the network's prior."""
    belief, root = belief_of(data), FREQUENCY ** (-SLOPE / 2)
    local = Roughness(belief.scale)
    whiten, scales = local.whitener(root), 1 / local.edge_scale()

    def normal(modes):
        modes = modes.reshape(SHAPE)
        fluxes = whiten(modes) * scales
        back = sum(np.roll(flux, 1, axis) - flux for axis, flux in enumerate(fluxes))
        return (BEAM**2 * modes + root * local.potential() * hartley(back)).ravel()

    size, diagonal = data.size, BEAM**2 + (root / np.median(belief.scale)) ** 2
    right = BEAM * (hartley(data) - BEAM * hartley(belief.mean))
    inverse = linalg.LinearOperator((size, size), lambda r: r / diagonal.ravel())
    operator = linalg.LinearOperator((size, size), normal)
    change, failed = linalg.cg(operator, right.ravel(), M=inverse, rtol=1e-3, maxiter=5000)
    assert not failed
    return belief.mean + hartley(change.reshape(SHAPE))


def distance_from(centres):
    empty = np.ones(SHAPE, bool)
    empty[tuple(np.transpose(centres))] = False
    return ndimage.distance_transform_edt(empty)


def cloud(seed):
    modes = np.random.default_rng(seed).normal(size=SHAPE) * np.maximum(FREQUENCY, 0.02) ** -1.5
    return 20 * np.exp(hartley(modes) / hartley(modes).std())


@pytest.mark.parametrize("turn", [np.rot90, np.flipud, np.fliplr, np.transpose])
def test_the_prior_turns_and_flips_with_the_data(turn):
    data = observed(cloud(0), 0)
    for plain, turned in zip(belief_of(data), belief_of(turn(data)), strict=True):
        np.testing.assert_allclose(turned, turn(plain), atol=2e-3 * plain.std())


@pytest.mark.parametrize("factor, offset", [(1e-20, 0), (3e15, 0), (1, -4e6)])
def test_the_prior_follows_the_unit_and_the_zero_level(factor, offset):
    data = observed(cloud(0), 0)
    plain, found = belief_of(data), belief_of(factor * data + offset, noise=factor)
    for before, after in zip(plain, found._replace(mean=found.mean - offset), strict=True):
        np.testing.assert_allclose(after / factor, before, atol=2e-3 * before.std())


@pytest.mark.slow
@pytest.mark.parametrize("beside", [0, 1e4])
def test_noise_gives_no_source(beside):
    """Not even beside a bright source, which rules out a stationary prior."""
    sky = np.zeros(SHAPE)
    sky[50, 50] = beside * POINT_ERROR
    for seed in range(4):
        image = ndimage.gaussian_filter(mapped(observed(sky, seed)), FWHM / 2.355, mode="wrap")
        far = image[distance_from([(50, 50)]) > 4 * FWHM]
        # The peak of a 3 sigma source, which the data alone would show about twice in each image.
        assert np.max(abs(far - np.median(far))) < 3 * POINT_ERROR * BEAM.mean()


@pytest.mark.slow
@pytest.mark.parametrize("sigmas", [5, 10, 100, 10_000, -10, -100])
def test_a_source_keeps_its_flux(sigmas):
    sky, flux = np.zeros(SHAPE), sigmas * POINT_ERROR
    sky[tuple(np.transpose(CENTRES))] = flux
    distance, found = distance_from(CENTRES), []
    inside = distance < 1.5 * FWHM
    for seed in range(4):
        image = mapped(observed(sky, seed))
        found.append(np.sum(image[inside] - image[distance > 2 * FWHM].mean()) / len(CENTRES))
    chance = np.sqrt(inside.sum() * (1 + inside.sum() / np.sum(distance > 2 * FWHM)) / 4)
    assert np.mean(found) == pytest.approx(flux, abs=3 * chance / len(CENTRES) + 0.01 * abs(flux))


def test_a_decrement_in_a_cloud_survives():
    dip = -60 * np.exp(-0.5 * (distance_from([(50, 50)]) / FWHM) ** 2)
    change = mapped(observed(cloud(1) + dip, 0)) - mapped(observed(cloud(1), 0))
    assert np.sum(change * dip) / np.sum(dip**2) == pytest.approx(1, abs=0.03)
    assert np.std(change - dip) < 0.15 * dip.std()


@pytest.mark.slow
@pytest.mark.parametrize("depth", [1, 10, 300])
def test_a_decrement_in_an_empty_field_keeps_its_amplitude_and_its_flux(depth):
    """As of a cluster's Sunyaev-Zel'dovich effect, with a core of one beam."""
    distance = distance_from([(50, 50)])
    dip, inside = -depth * (1 + (distance / FWHM) ** 2) ** -1.5, distance < 2 * FWHM
    found = np.mean([mapped(observed(dip, seed)) for seed in range(4)], axis=0)
    chance = np.sqrt(inside.sum() / 4)
    assert found[inside].sum() == pytest.approx(dip[inside].sum(), rel=0.01, abs=3 * chance)
    amplitude, chance = np.sum(found * dip) / np.sum(dip**2), 0.5 / np.linalg.norm(dip)
    assert amplitude == pytest.approx(1, abs=0.05 + 3 * chance)


def test_the_weights_are_small_plain_arrays():
    path = resources.files("spiremap.priors.adaptive") / "weights.npz"
    assert len(path.read_bytes()) < 2e6
    assert all(np.isfinite(each).all() for each in np.load(path, allow_pickle=False).values())


def test_no_layer_of_the_network_is_idle():
    assert all(
        each.std() > 0.005 for each in inference.trained_weights().values() if each.ndim == 2
    )


def test_a_narrower_start_does_as_before_and_its_idle_layers_are_drawn_afresh(
    tmp_path, monkeypatch
):
    random = np.random.default_rng(0)
    with monkeypatch.context() as patch:
        patch.setattr(network, "WIDTHS", (4, 6, 6))
        narrow = network.initial_weights(random, stage.INPUTS, stage.OUTPUTS)
    narrow = {name: each + 0.1 * random.normal(size=each.shape) for name, each in narrow.items()}
    image = random.normal(size=(1, 16, 16, stage.INPUTS))
    np.savez(tmp_path / "narrow.npz", **narrow)
    wide = first_weights(tmp_path / "narrow.npz", 0)
    np.testing.assert_allclose(network.u_net(wide, image), network.u_net(narrow, image), atol=1e-3)
    np.savez(tmp_path / "idle.npz", **narrow | {"evidence": 0 * narrow["evidence"]})
    assert first_weights(tmp_path / "idle.npz", 0)["evidence"].all()


@pytest.mark.slow
def test_training_learns_goes_on_from_a_checkpoint_and_writes_weights_that_fit(tmp_path):
    command = [sys.executable, "-u", "-m", "training", "--output", tmp_path / "w.npz"]
    command += ["--checkpoint", tmp_path / "run.npz", "--skies", "16", "--batch", "1"]
    command += ["--steps", "40", "--score-every", "10", "--held-out", "8"]
    with subprocess.Popen(command, cwd=ROOT, text=True, stdout=subprocess.PIPE) as stopped:
        first = [stopped.stdout.readline() for _ in range(3)]
        stopped.kill()
    rest = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    assert rest[0].partition(", ")[2] in [line.strip().partition(", ")[2] for line in first[1:]]
    before, after = (float(re.search(r"surprise ([\d.]+)", t)[1]) for t in (first[0], rest[-1]))
    assert after < before
    shapes = {name: each.shape for name, each in np.load(tmp_path / "w.npz").items()}
    assert shapes == {name: each.shape for name, each in inference.trained_weights().items()}


@pytest.mark.parametrize("weight, sampled_share", [(1, 0.03), (1, 0.1), (0.02, 1)])
def test_a_thin_rim_of_data_spreads_no_ripples_into_a_bright_field(weight, sampled_share):
    random, root = np.random.default_rng(0), np.maximum(FREQUENCY, 0.01) ** (-SLOPE / 2)
    field = hartley(random.normal(size=SHAPE) / root)
    sky = 1e4 * np.exp(field / field.std())
    modes = hartley(sky) * BEAM**2 / (BEAM**2 + 1e-4)

    def miss_inside(rim):
        weights = np.ones(SHAPE) * (np.arange(100) < 70)
        weights[:, 70:85] = rim
        residual = weights * hartley(BEAM * (hartley(sky) - modes))
        residual += np.sqrt(weights) * random.normal(size=SHAPE)
        precision = ApproximatePrecision(weights, BEAM, root / 1e4, None)
        belief = inference.infer(modes, BEAM * hartley(residual), precision, symmetric=False)
        return np.std((belief.mean - sky)[:, 60:70])

    assert miss_inside(weight * (random.random((100, 15)) < sampled_share)) < 1.5 * miss_inside(0)
