"""The map from the solver's coarse grid against the exact posterior on the fine one."""

import numpy as np
import pytest
from scipy import linalg

from spiremap import Timelines, make_map
from spiremap.core.plane import TangentPlane
from spiremap.core.wcs import pixel_positions
from spiremap.spire.bands import BANDS
from spiremap.spire.beams import gaussian_beam

BAND, PLANE = BANDS["PLW"], TangentPlane(40.0, -20.0)
GAMMA_X, SIGMA_JY_BEAM, DRAWS = 0.3, 0.01, 800
PERIOD = 256  # basis functions, and several times the field


def covariance(a_arcsec, b_arcsec, blurs):
    """Of the prior between two (2, n) sets of points, `blurs` of them seen through the beam."""
    step = BAND.basis_step_arcsec
    f = np.fft.fftfreq(PERIOD, step)
    square = (2 * np.pi) ** 2 * (f[:, None] ** 2 + f**2)
    square[0, 0] = np.inf
    power = gaussian_beam(BAND).transfer(f, f, 1.0, np) ** blurs / (GAMMA_X * square)
    waves = np.exp(2j * np.pi * np.outer(np.arange(-600, 601) / 4, f))  # lags of a quarter arcsec
    table = (waves @ power @ waves.T).real / (PERIOD * step) ** 2
    index = np.rint(4 * (a_arcsec[:, :, None] - b_arcsec[:, None])).astype(int) + 600
    return table[tuple(index)] + 1e4  # the mean of the sky is all but free


@pytest.mark.slow
def test_the_coarse_posterior_with_its_unresolved_variance_is_the_fine_one():
    random = np.random.default_rng(0)
    along, across = np.meshgrid(np.arange(-48.0, 49, 3), np.arange(-42.0, 43, 14))
    y, x = np.vstack([along, across]), np.vstack([across, along])
    samples = np.stack([y.ravel(), x.ravel()])
    total = covariance(samples, samples, 2)
    total += (SIGMA_JY_BEAM * BAND.mjy_sr_per_jy_beam) ** 2 * np.eye(y.size)
    data = np.linalg.cholesky(total) @ random.normal(size=y.size)

    signal = data.reshape(y.shape) / BAND.mjy_sr_per_jy_beam
    result = make_map(
        Timelines.from_arrays(signal, *PLANE.deproject(y, x), band=BAND.name),
        beam="gaussian",
        prior="gradient",
        noise="white",
        offsets="none",
        fixed={"gamma_x": GAMMA_X, "gamma_n": SIGMA_JY_BEAM**-2},
        keep_draws=DRAWS,
        progress=False,
    )
    assert result.diagnostics["grid_step_arcsec"] > 2 * BAND.basis_step_arcsec

    pixels = np.array(PLANE.project(*pixel_positions(result.wcs, result.image.shape)))
    inside = abs(pixels).max(axis=0) < 45
    cross = covariance(pixels[:, inside], samples, 1)
    gain = linalg.solve(total, cross.T, assume_a="pos").T
    variance = covariance(np.zeros((2, 1)), np.zeros((2, 1)), 0).item() - np.sum(gain * cross, 1)
    assert np.max(abs(result.image[inside] - gain @ data) / np.sqrt(variance)) < 0.05
    for found in (result.error[inside] ** 2, result.draws[:, inside].var(axis=0)):
        np.testing.assert_allclose(found, variance, rtol=4.5 * np.sqrt(2 / DRAWS))
        # The pixels hold about 50 independent errors.
        assert abs(np.mean(found / variance) - 1) < 4 * np.sqrt(2 / (50 * DRAWS))
