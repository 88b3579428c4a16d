"""Keeping an image's problem, its preconditioner and its running sums in step with a fit."""

from typing import Any

import jax
import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid, hartley
from spiremap.core.heap import trim_heap
from spiremap.core.parameters import Space
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import cast, take, to_host
from spiremap.imaging.moments import View, Viewer, add_draws, whole_view, with_fluxes
from spiremap.imaging.problem import ImageProblem, Sky, SkyPreconditioner
from spiremap.observations.base import Likelihood, Nuisances, Observation, Plan
from spiremap.priors.point_sources.information import Surroundings
from spiremap.priors.point_sources.model import Sources
from spiremap.sample.criterion import MAX_STEPS, Solver
from spiremap.sample.devices import Devices
from spiremap.sample.state import Skies, Tuning
from spiremap.sample.workspace import Fit, Workspace
from spiremap.solve.outline import Outline
from spiremap.solve.preconditioner import factorise, layout_for
from spiremap.solve.tiles import plan_tiles

# Under a prior that was fitted and is held, the draws are approximate in any case. Its scale spans
# so many decades that rounding in float32 can reach the usual tolerance.
_HELD_TOLERANCE = 0.2
# Posterior standard deviations in the logistic coordinates, until they are measured.
FIRST_SCALE, _FIRST_NOISE_SCALE = 0.01, 0.2


class ImageWorkspace(Workspace):
    """It moves to the devices only what has changed."""

    host: ImageProblem
    problem: ImageProblem

    def __init__(
        self,
        observation: Observation,
        plan: Plan,
        host: ImageProblem,
        devices: Devices,
        viewer: Viewer = whole_view,
    ) -> None:
        self.observation, self._viewer = observation, viewer
        self._response = observation.response(plan)
        self._nuisances: Nuisances = {}
        self._outlined: tuple[Any, Any] = (), None
        self._view: View | None = None
        super().__init__(plan, host, devices, len(host.data) if host.data.ndim == 2 else None)

    def first_fit(self) -> Fit:
        """Where the warm start begins."""
        space, noise = self.host.space, self.host.noise.start()
        scales = (
            FIRST_SCALE * np.eye(len(space.names)),
            _FIRST_NOISE_SCALE * np.eye(len(noise.theta)),
        )
        return Fit(
            theta=space.start(),
            noise=noise._replace(offsets=cast(noise.offsets, self.plan.precision)),
            nuisances={},
            prior=self.host.prior,
            mean=self.problem.empty_sky(),
            tuning=Tuning(*scales, np.float64(1)),
        )

    def regridded(self, fit: Fit, old: Grid) -> Fit:
        """A fit with a stationary prior, moved from the `old` grid to this workspace's."""
        new = self.plan.grid
        where = old.to_pixels(*new.to_arcsec(*np.indices(new.shape)))
        image = ndimage.map_coordinates(hartley(fit.mean.modes), where, order=5, mode="grid-wrap")
        return fit._replace(
            mean=self.problem.empty_sky()._replace(modes=cast(hartley(image), self.plan.precision)),
            anchors=np.stack(new.to_pixels(*old.to_arcsec(*fit.anchors.T)), axis=1),
        )

    def space(self, fit: Fit) -> Space:
        return self.host.space.holding(fit.prior.held)

    def update(self, fit: Fit) -> ImageProblem:
        space, sources = self.space(fit), self.host.sources
        self._hold(fit.nuisances)
        if sources is not None:
            scale = space.values(fit.theta).get("beam_scale", 1.0)
            slots, shape = len(sources.active), self.plan.grid.shape
            sources = self.put(Sources.at(fit.anchors, slots, shape, scale, fit.source_exponent))
        problem = self.problem.under(self.put(fit.prior), sources)
        self.problem = problem._replace(space=self.put(space))
        return self.problem

    def precision(self, fit: Fit) -> ApproximatePrecision:
        """The sky's posterior precision in outline, at this fit. The latest is remembered."""
        self._hold(fit.nuisances)
        given = fit.theta, fit.noise, fit.nuisances, fit.prior
        if [*map(id, given)] != [*map(id, self._outlined[0])]:
            self._outlined = given, self._outline(fit)
        return self._outlined[1]

    def view(self, fit: Fit) -> View:
        """It is settled by the first fit that asks, which should be the final one."""
        self._view = self._view or self._viewer(self.plan.grid, self.precision(fit))
        return self._view

    def solver(self, fit: Fit) -> Solver:
        trim_heap()
        precision, dtype, devices = self.precision(fit), self.plan.precision, self.devices
        sources = Surroundings.of(fit.anchors, len(fit.mean.amplitudes), precision)
        layout = layout_for(self.plan.grid.shape, *devices.agreed(plan_tiles(precision)))
        built = factorise(*devices.put((layout, Outline.of(precision, dtype))))
        held = fit.prior.local is not None and not len(fit.theta)
        limits = np.float64(_HELD_TOLERANCE * held), np.int32(MAX_STEPS)
        inverse = SkyPreconditioner(built, devices.put(cast(sources, dtype)))
        return Solver(inverse, *devices.put(limits), devices.deciding())

    def summed(self, fit: Fit, totals: Any, skies: Any, weights: Any) -> tuple[Sky, Sky]:
        """Of the modes and fluxes of the means; of the view and fluxes of the draws."""
        if totals[1] is None:
            sums = jax.tree.map(lambda leaf: np.zeros((2, *leaf.shape)), fit.mean)
            totals = take(sums, 0), sums
        totals = totals if isinstance(totals[1].modes, jax.Array) else self.devices.put(totals)
        view, centre = cast(self.view(fit), self.plan.precision), Skies(fit.theta, fit.mean)
        return add_draws(totals, self.problem, *self.devices.put((view, centre)), skies, weights)

    def recorded(self, fit: Fit, draws: Skies) -> Sky:
        return with_fluxes(draws, to_host(self.problem.sources), self.space(fit))

    def _outline(self, fit: Fit) -> ApproximatePrecision:
        values = self.space(fit).values(fit.theta)
        noise, gamma = self.likelihood.noise, np.asarray(fit.noise.gamma)
        root = np.asarray(fit.prior.root(values, self.host.fourier))
        stripes = self.observation.stripes(self.plan, noise.space.values(fit.noise.theta))

        def outline(weights: np.ndarray, exposure: np.ndarray | None) -> ApproximatePrecision:
            weight, transfer = self._response(values, weights, fit.nuisances)
            return ApproximatePrecision(weight, transfer, root, fit.prior.local, exposure, stripes)

        exposure = noise.exposure(gamma)
        exposure = None if exposure is None else outline(exposure, None).weight
        return outline(noise.weights(gamma), exposure)

    def _hold(self, nuisances: Nuisances) -> None:
        before = self._nuisances
        if before.keys() == nuisances.keys() and all(
            np.array_equal(before[name], nuisances[name]) for name in nuisances
        ):
            return
        trim_heap()
        held = self.observation.holding(self.plan, self.host.likelihood, nuisances)
        parts = zip(Likelihood._fields, held, self.likelihood, strict=True)
        changed: dict[str, Any] = {
            name: self.put(new) for name, new, old in parts if new is not old
        }
        self.problem = self.problem._replace(**changed)
        self.likelihood, self._nuisances = held, nuisances
        trim_heap()
