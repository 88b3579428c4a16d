"""From an observation and a prior to their posterior: a plan, a warm start, and then the fit."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spiremap.core.errors import SolverError, SpiremapWarning, TooLargeError
from spiremap.core.parameters import Parameter, Space
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.threads import numerics
from spiremap.imaging.moments import Viewer, whole_view
from spiremap.imaging.posterior import Posterior
from spiremap.imaging.problem import ImageProblem, Sky
from spiremap.imaging.warm_start import WarmStart
from spiremap.imaging.workspace import ImageWorkspace
from spiremap.observations.base import Observation, Plan
from spiremap.priors.base import Adapting, Prior
from spiremap.sample.chains import Chains, first_state
from spiremap.sample.fit import Options, Snapshot, fit
from spiremap.sample.progress import Progress
from spiremap.sample.state import Model
from spiremap.sample.workspace import Fit

_SERVED_BELOW_NARROWEST = 0.92  # the grid still reads a beam this much narrower than planned
_WORTH_REFINING = 1.1  # in the grid's step; less would not repay a compilation
_PLAINLY_UNEVEN = 2.0  # a Gaussian sky's `unevenness` is 1 to 1.7, and a real field's 3 or far more
_FLOAT32_CONTRAST = 6e4  # of a prior's scale; solves slow down beyond it, and stall at twice that
_INFLATION = 10.0  # of the noise at each fall-back, which eases a solve about as much
_LOWEST_CAP = 10.0  # on a peak's signal to noise: below it there is nothing left to sharpen


class _NeedsFloat64(Exception):
    """The fitted prior spans more than the preconditioner can hold in float32."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ImageOptions(Options):
    point_sources: bool = False
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)  # the prior's parameters
    precision: str = "auto"
    view: Viewer = whole_view
    shortage: Callable[[Plan], str | None] = lambda plan: None  # why a plan would not fit in memory


def fit_image(
    observation: Observation, prior: Prior, options: ImageOptions, report: Progress
) -> Posterior:
    """Sample the sky together with the noise and every free parameter.

    A warm start finds the most probable hyperparameters, and the chains then run in chunks until
    they meet the stopping rule.
    """
    saved = None if options.store is None else options.store.load(prior, Sky)
    planner = _Planner(observation, prior, options, report)
    with numerics(), report:
        while True:
            try:
                return Posterior(*fit(*planner.start(saved), options, report))
            except _NeedsFloat64:
                planner.changes["precision"] = "float64"
            except SolverError:
                if not planner.fall_back():
                    raise
                saved = None


def plan_for(
    observation: Observation,
    prior: Prior,
    beam_scale: float | None = None,
    pixels_per_fwhm: float = 0.0,
) -> Plan:
    """The observation's plan, given the prior's first guess of the sky's spectrum."""
    space = Space.of(prior.parameters)
    values = space.values(space.start())
    return observation.plan(
        lambda f: 1 / np.asarray(prior.precision(values, f)), beam_scale, pixels_per_fwhm
    )


class _Planner:
    """The search for a plan that suits the data, which only a run can confirm."""

    def __init__(
        self, observation: Observation, prior: Prior, options: ImageOptions, report: Progress
    ) -> None:
        self.observation, self.prior = observation, prior
        self.options, self.report = options, report
        self.changes: dict[str, Any] = {}  # to the observation's own plan
        if options.precision != "auto":
            self.changes["precision"] = options.precision

    def fall_back(self) -> bool:
        """After a solve has stalled, make the problem easier and say so; False if nothing can."""
        plan = self.latest
        if self.options.precision == "auto" and plan.precision != "float64":
            self.changes["precision"], remedy = "float64", "in float64"
        elif (cap := plan.contrast / (_INFLATION * plan.inflation)) >= _LOWEST_CAP:
            self.changes |= {"precision": plan.precision, "inflation": _INFLATION * plan.inflation}
            remedy = f"with more noise assumed, so that the brightest peak is {cap:.2g} times it"
        else:
            return False
        warnings.warn(f"the solver stalled; starting again {remedy}", SpiremapWarning, stacklevel=4)
        return True

    def start(self, saved: Snapshot | None) -> tuple[ImageWorkspace, Fit, Chains | None]:
        """Saved chains get the fit's number of offsets: empty lines are added for the devices."""
        if saved is None or saved.chains is None:
            return *self._warm_start(), None
        workspace, state = self._workspace(saved.plan), saved.chains.state
        zeros = workspace.first_fit().noise.offsets
        offsets = np.pad(state.noise.offsets, [(0, 0), (0, len(zeros))])[:, : len(zeros)]
        state = state._replace(noise=state.noise._replace(offsets=offsets))
        fitted = saved.fit._replace(noise=saved.fit.noise._replace(offsets=zeros))
        return workspace, fitted, saved.chains._replace(state=state)

    def _warm_start(self) -> tuple[ImageWorkspace, Fit]:
        """It is made again for a narrower beam, if it shows the need."""
        beam_scale = None
        while True:
            plan = plan_for(self.observation, self.prior, beam_scale)._replace(**self.changes)
            plan = self.options.devices.agreed(plan)
            workspace, fitted = self._fit_on(plan, beam_scale)
            scale = workspace.space(fitted).values(fitted.theta).get("beam_scale", np.inf)
            if beam_scale or not 0 < scale < _SERVED_BELOW_NARROWEST * plan.narrowest:
                self.report("drawing the first skies")
                return workspace, fitted
            beam_scale = float(scale)

    def _fit_on(self, plan: Plan, beam_scale: float | None) -> tuple[ImageWorkspace, Fit]:
        options, finer, prior = self.options, self._finer(plan, beam_scale), None
        plain = not options.point_sources and not any(
            isinstance(each, Parameter) for each in self.observation.parameters.values()
        )
        uneven = options.devices.agreed(self.observation.unevenness > _PLAINLY_UNEVEN)
        if isinstance(self.prior, Adapting) and plain and uneven:
            # All of such a run is on one grid, and compiles one solver.
            start = self._start(self._workspace(finer or plan))
            prior = start.first_look(self.prior)
        if prior is None:
            start = self._start(self._workspace(plan))
            if (prior := start.fit_stationary()) is None:
                return start.workspace, start.fit
            if finer:
                fitted = start.fit
                del start  # so that two are never held
                workspace = self._workspace(finer)
                start = self._start(workspace, workspace.regridded(fitted, plan.grid))
        start.update_prior(prior, self._compile_sweeps, self._require_precision)
        return start.workspace, start.fit

    def _require_precision(self, precision: ApproximatePrecision) -> None:
        scale = precision.scale[precision.sampled]
        may_change = self.options.precision == "auto" and self.latest.precision == "float32"
        too_wide = scale.max() > _FLOAT32_CONTRAST * scale.min()
        if may_change and self.options.devices.agreed(too_wide):
            raise _NeedsFloat64

    def _compile_sweeps(self, fit: Fit, model: Model) -> None:
        if not self.options.rule.quick and model.problem.sampled:
            self.options.devices.compile_chunk(first_state(fit), model)

    def _start(self, workspace: ImageWorkspace, fitted: Fit | None = None) -> WarmStart:
        return WarmStart(workspace, fitted or workspace.first_fit(), self.options.seed, self.report)

    def _finer(self, plan: Plan, beam_scale: float | None) -> Plan | None:
        """The plan on the grid that the prior asks for, if that is finer and there is room."""
        if not isinstance(self.prior, Adapting):
            return None
        grid = plan_for(self.observation, self.prior, beam_scale, self.prior.pixels_per_fwhm).grid
        finer = plan._replace(grid=grid)
        worthwhile = _WORTH_REFINING * grid.step_arcsec < plan.grid.step_arcsec
        taken = worthwhile and not self.options.shortage(finer)
        return self.options.devices.agreed(finer if taken else None)

    def _workspace(self, plan: Plan) -> ImageWorkspace:
        observation, options, self.latest = self.observation, self.options, plan
        if complaint := options.devices.agreed(options.shortage(plan)):
            raise TooLargeError(complaint)
        problem = ImageProblem.of(
            observation, self.prior, plan, options.fixed, options.point_sources
        )
        return ImageWorkspace(observation, plan, problem, options.devices, options.view)
