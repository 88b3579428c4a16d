"""The positive sky: its tangent against autodiff, and what it infers of known skies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spiremap.core.grid import FWHM_PER_SIGMA, Fourier, Grid, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import adjoint
from spiremap.core.roughness import Roughness
from spiremap.priors import PRIORS
from spiremap.priors.adaptive.texture import PIVOT_CYCLES, Texture
from spiremap.priors.base import Estimate

GRID, FWHM_PIXELS, WEIGHT = Grid((128, 128), 1.0), 6.0, 100.0
FOURIER = Fourier.of(GRID)
BEAM = np.exp(-2 * (np.pi * GRID.radial_frequency * FWHM_PIXELS / FWHM_PER_SIGMA) ** 2)


def outline(weight=WEIGHT):
    return ApproximatePrecision(np.full(GRID.shape, weight), BEAM, FOURIER.frequency, None)


def spectrum(slope, strength):
    return strength**2 * (FOURIER.frequency * FWHM_PIXELS / PIVOT_CYCLES) ** slope


def white(seed):
    return np.random.default_rng(seed).normal(size=GRID.shape)


SKY = 30 + np.exp(hartley(spectrum(-3, 0.5) ** 0.5 * white(0)))


def fitted(sky):
    prior, values = PRIORS["adaptive"](0.04), {"gamma_x": 1.0, "slope": -2.5}
    for _ in range(2):
        prior = prior.update(Estimate(hartley(sky), outline(), values, set(values), FOURIER))
        values = prior.held
    return prior


@pytest.mark.parametrize("sign", [1, -1], ids=["floor", "ceiling"])
def test_the_gaussian_is_the_tangent_of_the_prior_on_the_logarithm(sign, float64):
    prior = fitted(sign * SKY)
    height, weights = prior.height, prior.level_weights
    assert np.all(sign * height > 0)
    of_logs = Roughness(prior.roughness.scale / abs(height), prior.roughness.ridge)
    whiten_logs = of_logs.whitener(prior.root(prior.held, FOURIER))

    def exact(sky):
        return whiten_logs(hartley(jnp.log(sign * (sky - jnp.sum(weights * (sky - height))))))

    value, change = jax.jvp(exact, (height + 7,), (white(1),))
    whiten = prior.whitener(prior.held, FOURIER)
    np.testing.assert_allclose(whiten(hartley(height + 7) - prior.mean), value, atol=1e-7)
    np.testing.assert_allclose(whiten(hartley(white(1))), change, atol=1e-7)


def test_the_whiteners_transpose_undoes_the_lift(float64):
    prior, direction = fitted(SKY), jnp.asarray(white(2)).at[0, 0].set(0)
    lifted = prior.lift(prior.held, FOURIER, direction)
    back = adjoint(prior.whitener(prior.held, FOURIER), direction)(lifted)
    np.testing.assert_allclose(back, direction, atol=1e-8)


def test_a_checkpoint_gives_the_prior_back():
    prior = fitted(SKY)
    again = PRIORS["adaptive"](0.04).restored(prior.fitted())
    jax.tree.map(np.testing.assert_array_equal, again, prior)


def test_the_floor_goes_below_a_dark_lane_but_not_below_a_pit_beside_a_peak():
    def floor(sky):
        return fitted(sky).floor(sky).level

    lane, pit = SKY.copy(), SKY.copy()
    lane[60:66, 50:70] -= 1.5
    pit[64, 63:66] += -20, 2000, -20
    assert 29 < floor(SKY) < SKY.min() and floor(lane) < lane.min()
    assert floor(pit) > 29


@pytest.mark.parametrize("slope", [-2.2, -3.6])
def test_the_slope_is_inferred(slope):
    """A faint field on a high floor is linear, so its mean is a Wiener filter's."""
    weight, strength = 1e10, 1e-3
    data = BEAM * spectrum(slope, strength) ** 0.5 * white(3) + white(4) / weight**0.5
    texture = Texture(np.full(GRID.shape, strength), np.zeros((2, *GRID.shape)), -3.0)
    for _ in range(6):
        power = spectrum(texture.slope, np.median(texture.strength))
        height = np.exp(hartley(power * BEAM * data / (power * BEAM**2 + 1 / weight)))
        texture = texture.refitted(height, outline(weight), free_slope=True)
    # Some 1500 informed modes give it to 0.08.
    assert texture.slope == pytest.approx(slope, abs=0.3)
