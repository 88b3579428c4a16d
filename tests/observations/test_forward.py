"""The forward model against dense matrices and closed forms."""

import jax
import numpy as np
import pytest
from scipy import signal

from spiremap.core.beams import GaussianBeam
from spiremap.core.grid import BASIS_WIDTH, Grid, convolve, hartley
from spiremap.core.plane import TangentPlane
from spiremap.core.pytrees import adjoint
from spiremap.imaging.problem import Sky, sky_model
from spiremap.observations.planning import plan_grid
from spiremap.observations.timelines.lines import LegLabel, Lines
from spiremap.observations.timelines.planning import plan_stride, resampler_for
from spiremap.observations.timelines.scanner import Scanner, TimeResponse
from spiremap.priors.point_sources.model import Sources
from spiremap.sample.problem import Problem
from spiremap.spire.bands import BANDS, NOMINAL_ETA
from spiremap.spire.beams import gaussian_beam
from spiremap.spire.time_response import memory_s, time_transfer

pytestmark = pytest.mark.usefixtures("float64")

BEAM = gaussian_beam(BANDS["PMW"])
RATE_HZ, SAMPLES, LINES = 18.6, 160, 6
SOURCE_ARCSEC = (3.3, -1.7)
RESPONSE = TimeResponse(time_transfer, memory_s)


class ShiftedBeam(GaussianBeam):
    """Off centre, so that its transfer function is complex."""

    shift_arcsec = (4.0, -6.5)

    def transfer(self, fy, fx, scale=1.0, xp=jax.numpy):
        dy, dx = self.shift_arcsec
        phase = xp.exp(-2j * np.pi * scale * (dy * fy[:, None] + dx * fx))
        return phase * super().transfer(fy, fx, scale, xp)


def path(kind, time_s):
    """(y, x) in arcsec of lines that pass the source at 30 arcsec per second, from all sides."""
    along = 30 * (time_s - SAMPLES / RATE_HZ / 2)
    across = np.linspace(-8, 12, LINES)[:, None] + 0 * along
    if kind == "curved":
        across += 25 * (1 - np.cos(along / 50))
    if kind == "jittery":
        across += np.random.default_rng(0).normal(0, 0.5, across.shape)
    angle = np.linspace(0.1, 5, LINES)[:, None]
    return (
        along * np.sin(angle) + across * np.cos(angle),
        along * np.cos(angle) - across * np.sin(angle),
    )


def lines_on(kind):
    y, x = path(kind, np.arange(SAMPLES) / RATE_HZ)
    rate_hz, detector = np.full(LINES, RATE_HZ), np.zeros(LINES, np.int32)
    plane, one_leg = TangentPlane(0.0, 0.0), (detector, detector, (LegLabel("", None),))
    return Lines(0 * y, np.isfinite(y), y, x, rate_hz, detector, ("a",), plane, *one_leg)


def basis_function(grid, step_arcsec):
    """Modes of a Gaussian basis function of unit integral, on a lattice of that step."""
    fy, fx = grid.frequencies
    y, x = np.subtract(SOURCE_ARCSEC, grid.origin_arcsec)
    width = np.exp(-2 * (np.pi * BASIS_WIDTH * step_arcsec * grid.radial_frequency) ** 2)
    spectrum = width * np.exp(-2j * np.pi * (y * fy[:, None] + x * fx))
    return hartley(np.fft.ifft2(spectrum).real) / grid.step_arcsec**2


def closed_form(y, x, eta=NOMINAL_ETA, step_arcsec=2.0):
    """Its response: Gaussians with widths in quadrature, averaged over the band."""
    short, long = BANDS["PMW"].edges_um
    wavelength_m = 1e-6 * (short + (long - short) * (np.arange(300) + 0.5) / 300)
    variance = (eta * wavelength_m) ** 2 + (BASIS_WIDTH * step_arcsec) ** 2
    square = (y - SOURCE_ARCSEC[0]) ** 2 + (x - SOURCE_ARCSEC[1]) ** 2
    return np.mean(np.exp(-square[..., None] / (2 * variance)) / (2 * np.pi * variance), axis=-1)


def planned(lines, contrast, beam=BEAM, narrowest=1.0, memory_s=0.0):
    grid = plan_grid(*lines.positions_arcsec, beam, narrowest, contrast)
    stride = plan_stride(lines, beam, narrowest, contrast)
    resampler = resampler_for(lines, beam, narrowest, stride, memory_s)[0]
    return grid, Scanner.build(lines, grid, beam, resampler, None, RESPONSE if memory_s else None)


@jax.jit
def observe(scanner, values, modes):
    return scanner.operator(values)(modes)


@pytest.mark.parametrize("shape", [(6, 8), (7, 5)])
def test_hartley_modes_convolve_like_fourier_modes(shape):
    image, kernel = np.random.default_rng(0).normal(size=(2, *shape))
    spectrum = np.fft.fft2(image, norm="ortho")
    for transform in (hartley, jax.jit(hartley)):
        np.testing.assert_allclose(transform(image), spectrum.real - spectrum.imag, atol=1e-12)
    expected = np.fft.ifft2(np.fft.fft2(image) * np.fft.fft2(kernel)).real
    found = hartley(convolve(hartley(image), np.fft.fft2(kernel)))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_adjoint_is_the_transposed_matrix():
    lines, grid, beam = lines_on("curved"), Grid((10, 12), 8.0), ShiftedBeam(*BEAM)
    scanner = Scanner.build(
        lines, grid, beam, resampler_for(lines, beam, 1.0, 3, 0.5)[0], None, RESPONSE
    )
    sources = Sources.at(np.array([[2.3, 4.6], [9.7, 0.2]]), 2, grid.shape, exponent=1.5)
    problem = Problem(None, scanner, None, sky_model(None, None, sources), None)
    values = {"beam_scale": 2.5e4 / NOMINAL_ETA, "time_constant": 0.02}
    samples = np.random.default_rng(0).normal(size=lines.good.shape)

    @jax.jit
    def both(problem, unit):
        forward = problem.operator(values)
        columns = jax.vmap(forward)(
            Sky(unit[:, 6:].reshape(-1, 10, 12), unit[:, :6].reshape(-1, 2, 3))
        )
        return columns, adjoint(forward, Sky(np.zeros((10, 12)), np.zeros((2, 3))))(samples)

    columns, back = both(problem, np.eye(126))
    expected = np.sum(np.asarray(columns) * samples, axis=(1, 2))
    assert abs(expected[:6]).min() > 1e-4
    np.testing.assert_allclose(np.append(back.amplitudes, back.modes), expected, atol=1e-12)


@pytest.mark.parametrize("contrast", [100, 1e3, 1e4])
@pytest.mark.parametrize("kind", ["straight", "curved", "jittery"])
def test_a_basis_function_is_read_to_below_the_noise(kind, contrast):
    lines = lines_on(kind)
    grid, scanner = planned(lines, contrast)
    expected = closed_form(lines.y_arcsec, lines.x_arcsec)
    found = observe(scanner, {"beam_scale": 1.0}, basis_function(grid, 2.0))
    assert abs(found - expected).max() < expected.max() / contrast
    assert (scanner.resampler.stride > 1) == (kind != "jittery" and contrast < 1e4)


def test_eta_widens_the_beam_and_an_off_centre_beam_moves_the_source():
    lines, eta = lines_on("straight"), 2.46e4
    grid, scanner = planned(lines, 1e3, ShiftedBeam(*BEAM), eta / NOMINAL_ETA)
    dy, dx = np.array(ShiftedBeam.shift_arcsec) * eta / NOMINAL_ETA
    expected = closed_form(lines.y_arcsec - dy, lines.x_arcsec - dx, eta, grid.step_arcsec)
    found = observe(
        scanner, {"beam_scale": eta / NOMINAL_ETA}, basis_function(grid, grid.step_arcsec)
    )
    assert abs(found - expected).max() < 1e-3 * expected.max()


def test_a_point_source_and_its_shifts_match_the_closed_form():
    lines = lines_on("straight")
    grid, scanner = planned(lines, 1e3)
    shift = np.array([0.05, -0.08])
    anchor = np.array(grid.to_pixels(*SOURCE_ARCSEC)) - shift
    sources = Sources.at(anchor[None], 1, grid.shape)
    modes = jax.jit(Sources.modes)(sources, np.array([[1, *shift]]) / grid.step_arcsec**2)
    expected = closed_form(lines.y_arcsec, lines.x_arcsec, step_arcsec=0.0)
    assert (
        abs(observe(scanner, {"beam_scale": 1.0}, modes) - expected).max() < 1e-3 * expected.max()
    )


@pytest.mark.parametrize("contrast", [100, 1e4])
@pytest.mark.parametrize("time_constant_s", [0.006, 0.2])
def test_the_time_response_matches_direct_integration(time_constant_s, contrast):
    lines, fine = lines_on("curved"), 20
    grid, scanner = planned(lines, contrast, memory_s=0.3 + 10 * 0.2)
    # The response is one over a polynomial in 2 pi i f, and so a differential equation.
    p = np.linspace(-50, 50, 30)
    denominator = np.polyfit(p, (1 / time_transfer(p / (2j * np.pi), time_constant_s)).real, 6)
    time_s = np.arange(SAMPLES * fine) / (RATE_HZ * fine)
    power = closed_form(*(each[2] for each in path("curved", time_s)))
    expected = signal.lsim(([1.0], denominator), power, time_s)[1][::fine]
    values = {"beam_scale": 1.0, "time_constant": time_constant_s}
    found = observe(scanner, values, basis_function(grid, 2.0))[2]
    assert abs(found - expected).max() < power.max() / contrast
    assert abs(power[::fine] - expected).max() > 0.05 * power.max()
