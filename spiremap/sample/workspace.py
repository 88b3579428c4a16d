"""What the warm start settles, and the problem and solver that follow from it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid, hartley
from spiremap.core.heap import trim_heap
from spiremap.core.parameters import Space
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Tree, cast, stack, to_host
from spiremap.observations.base import Likelihood, Nuisances, Observation, Plan
from spiremap.observations.noise import Factors, NoiseState, factorised
from spiremap.priors.base import Prior
from spiremap.priors.point_sources.information import Surroundings
from spiremap.priors.point_sources.model import Sources
from spiremap.sample.criterion import (
    MAX_STEPS,
    TOLERANCE,
    Job,
    Solver,
    require_converged,
    solve_together,
)
from spiremap.sample.devices import Devices
from spiremap.sample.problem import Problem, Sky
from spiremap.sample.state import Tuning
from spiremap.solve.draw import Minimum
from spiremap.solve.outline import Outline
from spiremap.solve.preconditioner import factorise, layout_for
from spiremap.solve.tiles import plan_tiles

# Posterior standard deviations in the logistic coordinates, until they are measured.
FIRST_SCALE, _FIRST_NOISE_SCALE = 0.01, 0.2


class Fit(NamedTuple):
    """The warm start's result in NumPy, from which a run can be rebuilt exactly."""

    theta: np.ndarray
    noise: NoiseState
    nuisances: Nuisances
    prior: Prior
    anchors: np.ndarray  # (sources, 2), fractional pixels
    source_exponent: np.float64  # see `Sources.gain`
    mean: Sky
    tuning: Tuning
    settled: np.bool_ = np.True_  # the warm start ended of itself, not at its cap of rounds


class Workspace:
    """Keeps a problem on the devices in step with a `Fit`, moving only what has changed."""

    def __init__(
        self, observation: Observation, plan: Plan, host: Problem, devices: Devices
    ) -> None:
        """`host` is the problem in NumPy float64, with nothing fitted."""
        self.observation, self.plan, self.host, self.devices = observation, plan, host, devices
        self.likelihood = host.likelihood  # on the host, with the latest nuisances
        self._nuisances: Nuisances = {}
        self._factorised: tuple[Any, Any, Factors] = None, None, None
        self._response = observation.response(plan)
        self.problem = self.put(host)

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
            anchors=np.zeros((0, 2)),
            source_exponent=np.float64(0),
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
        """What the `theta` of this fit stands for."""
        return self.host.space.holding(fit.prior.held)

    def update(self, fit: Fit) -> Problem:
        """The problem on the devices, for this fit."""
        host, space = self.host, self.space(fit)
        self._hold(fit.nuisances)
        problem = self.problem._replace(prior=self.put(fit.prior), space=self.put(space))
        if host.sources is not None:
            sources = Sources.at(fit.anchors, len(host.sources.active), self.plan.grid.shape)
            scale = space.values(fit.theta).get("beam_scale", 1.0)
            sources = sources._replace(beam_scale=scale, exponent=fit.source_exponent)
            problem = problem._replace(sources=self.put(sources))
        self.problem = problem
        return problem

    def factors(self, fit: Fit) -> Factors:
        """Of this fit's noise, on the devices."""
        self._hold(fit.nuisances)
        noise, state, _ = self._factorised
        if noise is not self.problem.noise or state is not fit.noise:
            noise, state = self.problem.noise, fit.noise
            self._factorised = noise, state, factorised(noise, state)
        return self._factorised[2]

    def precision(self, fit: Fit) -> ApproximatePrecision:
        """The sky's posterior precision in outline, at this fit."""
        self._hold(fit.nuisances)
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

    def solver(self, fit: Fit, precision: ApproximatePrecision) -> Solver:
        trim_heap()
        sources = Surroundings.of(fit.anchors, len(fit.mean.amplitudes), precision)
        dtype, devices = self.plan.precision, self.devices
        layout = layout_for(self.plan.grid.shape, *devices.agreed(plan_tiles(precision)))
        built = factorise(*devices.put((layout, Outline.of(precision, dtype))))
        rest = devices.put((cast(sources, dtype), np.float64(TOLERANCE), np.int32(MAX_STEPS)))
        return Solver(built, *rest, devices.deciding())

    def solve(
        self,
        jobs: Sequence[Job],
        solver: Solver,
        factors: Factors,
        keep: Callable[[Minimum, Array], Any] = lambda found, offsets: found,
    ) -> list[Any]:
        """What to `keep` of each job's minimum and offsets, for the problem as last updated."""
        problem = self.problem
        size = self.devices.batch(problem.data.size + problem.fourier.frequency.size)

        def solved(batch: Sequence[Job]) -> list[Any]:
            # With one size of batch, one compilation serves the whole run.
            full = self.devices.put([*batch, *[batch[0]] * (size - len(batch))])
            found = solve_together(full, problem, solver, factors)[: len(batch)]
            require_converged(stack(to_host([each.info for each, _ in found])))
            return [keep(*each) for each in found]

        batches = [jobs[i : i + size] for i in range(0, len(jobs), size)]
        return [each for batch in self.devices.map(solved, batches) for each in batch]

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

    def put(self, tree: Tree) -> Tree:
        """On the devices, in the working precision."""
        rows = len(self.host.data) if self.host.data.ndim == 2 else None
        return self.devices.put(cast(tree, self.plan.precision, keep=Space), rows)
