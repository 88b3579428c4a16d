"""Sky models from outside the package, added and seen in two bands, against dense algebra."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from spiremap import SolverError
from spiremap.core.grid import Grid
from spiremap.core.parameters import Space
from spiremap.observations.base import Plan
from spiremap.observations.noise import BandNoises, WhiteNoise
from spiremap.priors.sky_model import SkyModel, Sum
from spiremap.sample.chains import StoppingRule
from spiremap.sample.criterion import Solver
from spiremap.sample.devices import Devices
from spiremap.sample.fit import Options, fit
from spiremap.sample.problem import Problem
from spiremap.sample.progress import Progress
from spiremap.sample.workspace import Fit, Workspace

pytestmark = pytest.mark.usefixtures("float64")

RANDOM, SIZES, SIGMAS, DRAWS = np.random.default_rng(0), (9, 7), (0.1, 0.3), 800
MATRICES = [RANDOM.uniform(size=(size, 4)) for size in SIZES]
COLOURS, CENTRE, SPREAD = (1.0, 0.4), 0.5, 0.7
DATA = [
    matrix @ (colour * np.array([1, 3, 2, 5]) + 0.3) + RANDOM.normal(0, sigma, len(matrix))
    for matrix, colour, sigma in zip(MATRICES, COLOURS, SIGMAS, strict=True)
]


class Unknowns(NamedTuple):
    logs: np.ndarray  # (4,)
    level: np.ndarray  # (1,)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Points(SkyModel):
    """Of one colour. Their fluxes, or else the logarithms of those, are Gaussian."""

    linear: bool = True

    def brightness(self, values):
        return lambda x: [colour * (x if self.linear else jnp.exp(x)) for colour in COLOURS]

    def whitener(self, values):
        return lambda x: x / SPREAD

    def centre(self, zeros):
        return zeros + CENTRE


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Level(SkyModel):
    """The same in both bands, under a flat prior."""

    def brightness(self, values):
        return lambda x: [x, x]


class Matrices(NamedTuple):
    bands: list

    def operator(self, values):
        return lambda skies: list(map(jnp.matmul, self.bands, skies))


class Unpreconditioned(NamedTuple):
    def at(self, problem, values, hold):
        return lambda residual: residual


class Plain(Workspace):
    def __init__(self, linear, errors=None, max_steps=100):
        parts = [
            WhiteNoise(np.ones(n), np.array([s**-2])) for n, s in zip(SIZES, SIGMAS, strict=True)
        ]
        noise = BandNoises(parts, [each.start() for each in parts])
        sky = Sum((Points(linear), Level()))
        problem = Problem(DATA, Matrices(MATRICES), noise, sky, Space.of({}))
        super().__init__(Plan(Grid((1, 1), 1.0)), problem, Devices(2, jax.devices()[:1]))
        self.rounds, self.errors, self.max_steps = 0 if linear else 12, errors, max_steps

    def update(self, fit):
        return self.problem

    def solver(self, fit):
        return Solver(Unpreconditioned(), np.float64(0), np.int32(self.max_steps))

    def error(self, fit, draw):
        return [np.full(size, self.errors[draw] if self.errors else 0.0) for size in SIZES]


def drawn(workspace, count):
    """The estimate, and the (count, 5) draws."""
    options = Options(rule=StoppingRule(0, 0, count), seed=0, devices=workspace.devices)
    start = Fit(Unknowns(np.zeros(4), np.zeros(1)), None, {})
    _, chains, _ = fit(workspace, start, None, options, Progress("", False))
    return np.hstack(chains.state.mean)[0], np.hstack(chains.kept)


def exact(linear):
    """The mode, and the Jacobian there of the whitened residuals."""

    def whitened(x):
        flux = x[:4] if linear else np.exp(x[:4])
        bands = zip(DATA, MATRICES, COLOURS, SIGMAS, strict=True)
        return np.hstack(
            [*((a @ (c * flux + x[4]) - y) / s for y, a, c, s in bands), (x[:4] - CENTRE) / SPREAD]
        )

    found = optimize.least_squares(whitened, np.zeros(5), "3-point", xtol=1e-12)
    return found.x, found.jac


@pytest.mark.parametrize("linear, batch", [(True, 1), (False, 1), (False, 16)])
def test_the_draws_are_those_of_the_gaussian_at_the_mode(linear, batch, monkeypatch):
    monkeypatch.setattr(Devices, "batch", lambda *_: batch)  # 16 as on a GPU
    (estimate, draws), (mode, jacobian) = drawn(Plain(linear), DRAWS), exact(linear)
    assert np.sum((jacobian @ (estimate - mode)) ** 2) < 0.1  # in posterior variances
    scores = (draws - estimate) @ np.linalg.cholesky(jacobian.T @ jacobian)
    assert DRAWS * np.sum(scores.mean(axis=0) ** 2) < stats.chi2.isf(1e-4, 5)
    miss = DRAWS / 2 * np.sum((scores.T @ scores / DRAWS - np.eye(5)) ** 2)
    assert miss < stats.chi2.isf(1e-4, 15)


def test_each_kept_draw_has_the_error_of_its_own_number():
    errors, (_, jacobian) = [*np.arange(32.0)], exact(False)
    moved = drawn(Plain(False, errors), 32)[1] - drawn(Plain(False), 32)[1]
    whitened = np.append(np.repeat(np.reciprocal(SIGMAS), SIZES), np.zeros(4))
    response = np.linalg.lstsq(jacobian, whitened)[0]
    np.testing.assert_allclose(moved @ response / (response @ response), errors, atol=0.3)


def test_a_draw_about_a_mode_that_misses_its_tolerance_is_an_error():
    with pytest.raises(SolverError, match="no valid draw"):
        drawn(Plain(False, max_steps=3), 16)
