"""Noise, roughness and the solver against dense matrices."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from spiremap import SolverError, Timelines
from spiremap.core.grid import Grid, hartley
from spiremap.core.pytrees import adjoint, to_host
from spiremap.core.roughness import Roughness
from spiremap.observations.noise import draw_precision
from spiremap.observations.timelines.drift import DRIFTS
from spiremap.observations.timelines.noise import OFFSETS, LineNoise
from spiremap.pipeline.packing import pack
from spiremap.sample.criterion import require_converged
from spiremap.solve.cg import conjugate_gradients
from spiremap.spire.bands import BEAMS_PER_S
from tests.helpers.dense import line_covariances, offset_columns

pytestmark = pytest.mark.usefixtures("float64")

DRIFT = {"knee": 0.7, "noise_slope": -1.7}
GAMMA = np.array([0.5, 3.0])


def ragged_lines():
    """Two legs of unequal length with flags and a gap in time, padded in both directions."""
    random = np.random.default_rng(0)
    times = [np.delete(np.arange(48), range(20, 29)) / 10, 100 + np.arange(31) / 10]
    along = [np.stack([t - t[0]] * 2) / 200 for t in times]
    timelines = Timelines.from_arrays(
        [random.normal(size=a.shape) for a in along],
        [10 + a for a in along],
        [0 * a for a in along],
        band="PMW",
        time=times,
        flags=[random.random(a.shape) < 0.15 for a in along],
    )
    return pack(timelines).padded(5)


@pytest.mark.parametrize("offsets", OFFSETS)
@pytest.mark.parametrize("kind", DRIFTS)
def test_weighing_applies_the_inverse_covariance(kind, offsets):
    lines, random = ragged_lines(), np.random.default_rng(1)
    assert not lines.good[0, 20:27].any() and lines.good[0, 30:].any()
    noise = LineNoise.build(lines, GAMMA, offsets, DRIFTS[kind](BEAMS_PER_S), DRIFT)
    noise = noise.weighted(lines.good * random.choice([0, 0.03, 0.4, 1, 1], lines.good.shape))
    good = noise.good.ravel() > 0
    longest = np.flatnonzero(lines.good.any(axis=0))[-1] + 1
    assert longest < lines.good.shape[1]
    by_line = line_covariances(noise, DRIFT, GAMMA, 10.0, longest)
    covariance = linalg.block_diag(*by_line)[good][:, good]
    inverse, shared = np.linalg.inv(covariance), np.concatenate(offset_columns(noise))[good]
    shared = shared[:, shared.any(axis=0)]
    inverse -= inverse @ shared @ np.linalg.solve(shared.T @ inverse @ shared, shared.T @ inverse)

    residual = random.normal(size=lines.good.shape) + 20 * random.normal(size=(5, 1))

    @jax.jit
    def weigh(noise, state):
        factors = noise.factorise(state)
        return noise.weigh(factors, residual), noise.chi_square(factors, residual)

    weighed, chi_square = to_host(weigh(noise, noise.start()))
    expected = inverse @ residual.ravel()[good]
    np.testing.assert_allclose(weighed.ravel()[good], expected, atol=1e-8)
    assert not weighed.ravel()[~good].any()
    assert chi_square == pytest.approx(expected @ residual.ravel()[good])
    assert noise.freedom.sum() == good.sum() - shared.shape[1]


def roughness_matrix(roughness):
    shape = roughness.scale.shape
    units = np.eye(roughness.scale.size)[1:]
    return np.array([roughness.whitener(1.0)(unit.reshape(shape)).ravel() for unit in units]).T


@pytest.mark.parametrize("shape", [(6, 8), (7, 5)])
def test_even_roughness_is_the_stationary_prior(shape):
    matrix = roughness_matrix(Roughness(np.full(shape, 2.0), np.zeros((2, *shape))))
    precision = 4 * matrix.T @ matrix
    np.testing.assert_allclose(precision, np.diag(np.diag(precision)), atol=1e-12)
    fy, fx = (abs(np.fft.fftfreq(size)) for size in shape)
    inner = (np.maximum.outer(fy, fx) <= 0.35).ravel()[1:]
    np.testing.assert_allclose(np.diag(precision)[inner], 1)
    np.testing.assert_allclose(np.diag(precision)[~inner], 0.89, atol=0.11)


@pytest.mark.parametrize("slope", [-2.2, -2.6])
def test_a_sharp_peak_pays_next_to_nothing_to_ridges_along_its_row_and_column(slope):
    grid, peak = Grid((64, 64), 1.0), np.zeros((64, 64))
    peak[0, :2] = 1, -1
    roughness = Roughness(np.ones(grid.shape), np.ones((2, *grid.shape)))
    whitened = grid.radial_frequency ** (-slope / 2) * hartley(peak)
    energy = np.sum(roughness.whitener(1.0)(whitened) ** 2, axis=0)
    assert energy[12:-12].sum() + energy[:, 12:-12].sum() < 1e-5 * energy.sum()


def test_lifting_undoes_the_transpose_of_the_roughness():
    random = np.random.default_rng(0)
    roughness = Roughness(np.exp(random.normal(size=(6, 8))), random.normal(size=(2, 6, 8)))
    modes = np.append(0, random.normal(size=47)).reshape(6, 8)
    lifted = jax.jit(Roughness.lift)(roughness, modes)
    back = jax.jit(lambda r: adjoint(r.whitener(1.0), modes)(lifted))(roughness)
    np.testing.assert_allclose(back, modes, atol=1e-12)
    np.testing.assert_allclose(roughness_matrix(roughness).T @ np.ravel(lifted), modes.flat[1:])


def test_a_precision_has_its_gamma_distribution_at_any_freedom():
    freedom, chi_square = np.array([1, 2, 5, 3e6]), np.array([0.5, 2, 7, 1e6])
    drawn = jax.jit(draw_precision)(
        jax.random.PRNGKey(0), np.tile(freedom, (20_000, 1)), chi_square
    )
    for shares in stats.gamma.cdf(drawn, freedom / 2, scale=2 / chi_square).T:
        assert stats.kstest(shares, "uniform").pvalue > 1e-3


@jax.jit
def solved(matrix, target, max_steps):
    def gradient(x, affine):
        return matrix @ x - affine * target, matrix @ x

    return conjugate_gradients(gradient, lambda r: r, 0 * target, 1e-12, max_steps)


def system():
    random = np.random.default_rng(0)
    rotation = np.linalg.qr(random.normal(size=(30, 30)))[0]
    return rotation * np.geomspace(1, 1e3, 30) @ rotation.T, random.normal(size=30)


def test_conjugate_gradients_meet_their_tolerance():
    matrix, target = system()
    x, product, info = to_host(solved(matrix, target, 500))
    require_converged(info)
    np.testing.assert_allclose(product, matrix @ x, atol=1e-12)
    assert np.sum((matrix @ x - target) ** 2) <= 1e-12


@pytest.mark.parametrize("factor, max_steps", [(1.0, 5), (np.nan, 500), (-1.0, 500), (0.0, 500)])
def test_a_solve_that_falls_short_says_so(factor, max_steps):
    matrix, target = system()
    info = to_host(solved(factor * matrix, target, max_steps)[-1])
    assert not info.converged and info.steps <= max_steps
    with pytest.raises(SolverError, match="no valid draw"):
        require_converged(info)
