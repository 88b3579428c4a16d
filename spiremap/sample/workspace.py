"""What the warm start settles, and the problem and solver that follow from it."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid, hartley
from spiremap.core.parameters import Space
from spiremap.core.precision import Landscape
from spiremap.core.pytrees import Array, cast
from spiremap.observations.timelines.noise import Metric
from spiremap.observations.timelines.scanner import Sketch
from spiremap.priors.adaptive.roughness import Roughness
from spiremap.priors.detection import information
from spiremap.priors.point_sources import Sources
from spiremap.sample.criterion import MAX_STEPS, TOLERANCE, Solver, solve
from spiremap.sample.devices import Devices
from spiremap.sample.problem import Problem, Sky
from spiremap.sample.sweep import Tuning
from spiremap.solve.preconditioner import Preconditioner
from spiremap.solve.tiles import Tiling

jitted_solve = jax.jit(solve)


class Adapted(NamedTuple):
    """An adaptive prior as fitted. Its level and slope are part of the fit, and leave `theta`."""

    roughness: Roughness
    gamma_x: np.float64
    slope: np.float64
    strength: np.float64  # from 0, a stationary prior, to 1


class Fit(NamedTuple):
    """NumPy arrays, from which a run can be rebuilt exactly."""

    theta: np.ndarray
    drift_theta: np.ndarray
    gamma: np.ndarray  # (detectors,)
    glitches: np.ndarray  # (lines, samples), bool
    anchors: np.ndarray  # (sources, 2), fractional pixels
    source_exponent: np.float64  # see `Sources.gain`
    adapted: Adapted | None
    mean: Sky
    tuning: Tuning
    tiling: Tiling | None  # of the preconditioner

    @property
    def roughness(self) -> Roughness | None:
        return None if self.adapted is None else self.adapted.roughness


class Workspace:
    """Keeps a problem on the devices in step with a `Fit`, moving only what has changed."""

    def __init__(self, problem: Problem, sketch: Sketch, dtype: Array, devices: Devices) -> None:
        """`problem` is in NumPy float64, with no glitch, source or roughness found yet."""
        self.host, self.dtype, self.devices = problem, np.dtype(dtype), devices
        self.sketch = sketch
        self._glitches = np.zeros(problem.data.shape, bool)
        self.problem = self._put(problem)._replace(drift_space=devices.put(problem.drift_space))

    def first_fit(self, gamma: np.ndarray) -> Fit:
        """Where the warm start begins, given rough (detectors,) noise precisions."""
        space, drift_space = self.host.space, self.host.drift_space
        scales = 0.01 * np.eye(len(space.names)), 0.2 * np.eye(len(drift_space.names))
        return Fit(
            theta=space.start(),
            drift_theta=drift_space.start(),
            gamma=gamma,
            glitches=np.zeros(self.host.data.shape, bool),
            anchors=np.zeros((0, 2)),
            source_exponent=np.float64(0),
            adapted=None,
            mean=self.problem.empty_sky(),
            tuning=Tuning(*scales, np.float64(1)),
            tiling=None,
        )

    def carried(self, fit: Fit, old: Grid, new: Grid) -> Fit:
        """A stationary fit made on the `old` grid, for this workspace, which is on the `new`."""
        where = old.to_pixels(*new.to_arcsec(*np.indices(new.shape)))
        image = ndimage.map_coordinates(hartley(fit.mean.modes), where, order=5, mode="grid-wrap")
        return fit._replace(
            mean=self.problem.empty_sky()._replace(modes=hartley(image).astype(self.dtype)),
            anchors=np.stack(new.to_pixels(*old.to_arcsec(*fit.anchors.T)), axis=1),
            tiling=None,
        )

    def space(self, fit: Fit) -> Space:
        """What the `theta` of this fit stands for."""
        if fit.adapted is None:
            return self.host.space
        return self.host.space.holding({"gamma_x": fit.adapted.gamma_x, "slope": fit.adapted.slope})

    def update(self, fit: Fit) -> tuple[Problem, Metric]:
        """The problem on the devices, and its noise metric, for this fit."""
        host, problem = self.host, self.problem
        if not np.array_equal(fit.glitches, self._glitches):
            self._glitches = fit.glitches
            problem = problem._replace(noise=self._put(host.noise.without(fit.glitches)))
        prior = dataclasses.replace(problem.prior, roughness=self._put(fit.roughness))
        if host.sources is not None:
            sources = Sources.at(fit.anchors, len(host.sources.active), fit.mean.modes.shape)
            eta = self.space(fit).values(fit.theta).get("eta", 1.0)
            sources = sources._replace(eta=eta, exponent=fit.source_exponent)
            problem = problem._replace(sources=self._put(sources))
        self.problem = problem._replace(prior=prior, space=self.devices.put(self.space(fit)))
        return self.problem, self.metric(fit.drift_theta, fit.gamma)

    def metric(self, drift_theta: np.ndarray, gamma: np.ndarray) -> Metric:
        return _metric(self.problem.noise, self.problem.drift_space, drift_theta, gamma)

    def landscape(self, fit: Fit) -> Landscape:
        """The rough posterior precision, at this fit."""
        values = self.space(fit).values(fit.theta)
        weights = self.host.noise.good * ~fit.glitches * fit.gamma[self.host.noise.detector, None]
        fine_weight, blur = self.sketch(values, weights)
        return Landscape(fine_weight, blur, self.host.prior.root(values), fit.roughness)

    def solver(self, fit: Fit, landscape: Landscape) -> Solver:
        assert fit.tiling is not None
        variance = np.zeros(fit.mean.amplitudes.shape)
        if len(fit.anchors):
            variance[: len(fit.anchors)] = 1 / information(landscape, fit.anchors)
        preconditioner = Preconditioner.build(fit.tiling, landscape, variance, self.dtype)
        solver = Solver(
            cast(preconditioner, self.dtype), np.float64(TOLERANCE), np.int32(MAX_STEPS)
        )
        return self.devices.put(solver)

    def _put(self, tree: Array) -> Array:
        return self.devices.put(cast(tree, self.dtype), lines=len(self.host.data))


@jax.jit
def _metric(noise: Array, space: Array, drift_theta: Array, gamma: Array) -> Metric:
    return noise.metric(space.values(drift_theta, noise.good.dtype), gamma)
