"""The warm start: hyperparameters at the top of the evidence, and all that is then held fixed.

It alternates solves for the sky with updates of the glitches, the noise, the prior's and the
instrument's parameters and the list of point sources. If the sky then turns out to have more
structure than a Gaussian field, a second stage fits the local roughness.
"""

from collections.abc import Callable

import jax
import numpy as np

from spiremap.core.metropolis import scale_from
from spiremap.core.precision import Landscape
from spiremap.core.pytrees import Array, to_host
from spiremap.observations.timelines.glitches import find_glitches
from spiremap.observations.timelines.noise import Metric
from spiremap.observations.timelines.noise_fit import refit_noise, weigh
from spiremap.observations.timelines.scanner import adjoint
from spiremap.priors.adaptive.recipe import (
    Structure,
    refit_roughness,
    slope_range,
    slope_step,
)
from spiremap.priors.detection import revise_sources
from spiremap.sample import evidence
from spiremap.sample.criterion import Solution, Task, require_converged
from spiremap.sample.devices import key_for
from spiremap.sample.problem import Problem, Sky
from spiremap.sample.workspace import Adapted, Fit, Workspace, jitted_solve
from spiremap.solve.tiles import plan_tiling

_MOST_ROUNDS = 25
_ROUNDS_BEFORE_ADAPTING = 6
_MOST_SEARCHES = 10
_ADAPTIVE_ROUNDS = 5
# Factors on the sampler's tolerance: these solves give no draws.
_FIT_TOLERANCE, _ADAPTIVE_TOLERANCE = 5.0, 50.0
_CLOSE_SIGMA = 2.0
_LAGGING_STEPS = 50  # about the cost of building a preconditioner
# Steps in the logistic coordinates, where 0.1 is a factor of three in gamma_x.
_LONGEST_STEP, _SHORT_STEP = 0.4, 0.1


def fit_stationary(
    workspace: Workspace,
    gamma: np.ndarray,
    seed: int,
    report: Callable[[str], None],
    glitches: bool = True,
    adaptive: bool = False,
) -> tuple[Fit, Structure | None]:
    """Fit the problem of `workspace`, from rough (detectors,) noise precisions.

    If `adaptive` and the sky is not Gaussian, the fit is left for `fit_adaptive` to finish.
    """
    fitter = _Fitter(workspace, workspace.first_fit(gamma), seed, report, glitches)
    # A sky far from Gaussian can keep the stationary fit creeping, to no purpose.
    brief = adaptive and workspace.host.sources is None
    settled = fitter.climb(_ROUNDS_BEFORE_ADAPTING if brief else _MOST_ROUNDS)
    if adaptive and (structure := fitter.structure()).strength > 0:
        return fitter.fit, structure
    if brief and not settled:
        fitter.climb(_MOST_ROUNDS)
    fitter.retile()
    return fitter.fit, None


def fit_adaptive(
    workspace: Workspace, fit: Fit, structure: Structure, seed: int, report: Callable[[str], None]
) -> Fit:
    """Fit the roughness with the prior's level and slope, and then the instrument again."""
    fitter = _Fitter(workspace, fit, seed, report, glitches=True)
    fitter.adapt(structure)
    if len(fitter.fit.theta):
        fitter.climb(_MOST_ROUNDS)
    return fitter.fit


class _Fitter:
    """The fit so far, and the problem and solver that go with it."""

    def __init__(
        self,
        workspace: Workspace,
        fit: Fit,
        seed: int,
        report: Callable[[str], None],
        glitches: bool,
    ) -> None:
        self.workspace, self.fit, self.report, self.find_glitches = workspace, fit, report, glitches
        # One key throughout makes the rounds converge, and lets each start from the last.
        self.key, self.spread = key_for(seed, 0), workspace.problem.empty_sky()
        self.slowest = 0  # CG steps of the last round

    def climb(self, rounds: int) -> bool:
        """Rounds of Newton steps on the evidence, until nothing changes; False if cut short."""
        searching = self.workspace.host.sources is not None and self.fit.adapted is None
        for number in range(rounds):
            self.report(f"fitting the hyperparameters, round {number + 1}")
            self._prepare(rebuild=number == 0 or searching)
            mean, spread = self._solve_pair(
                perturb_prior=True, tighten=_FIT_TOLERANCE * self.fit.tuning.tighten
            )
            theta, gamma, distance = self.fit.theta, self.fit.gamma, 0.0
            if len(theta) and not (searching and number == 0):
                distance = self._newton_step(spread)
            # While the sky's model is far off, its misfit would pass for noise or for sources.
            moved = abs(self.fit.theta - theta) * (number < 6)
            near = np.linalg.norm(moved) < _SHORT_STEP
            sharp = np.all(moved[self.problem.instrument_parameters] < _SHORT_STEP / 2)
            sharp &= number < _MOST_SEARCHES  # a peak on the threshold could come and go for ever
            self._refit_glitches(mean)
            changed = searching and self._revise_sources(to_host(mean.pull) if sharp else None)
            if near and not (searching and number == 0):
                self._refit_noise(mean, spread)
            steady = np.median(abs(np.log(self.fit.gamma / gamma))) < 0.02
            if number > 0 and near and steady and not changed and distance < _CLOSE_SIGMA:
                return True
        return False

    def structure(self) -> Structure:
        self._prepare(rebuild=False)
        probe = self._solve_pair(perturb_prior=False, tighten=np.float64(_FIT_TOLERANCE))[1]
        modes, informed = self.fit.mean.modes.astype(np.float64), self._informed(probe).sum()
        return Structure.of(modes, informed, self.landscape)

    def adapt(self, structure: Structure) -> None:
        """Rounds of fitting the roughness; `gamma_x` and `slope` leave `theta`, and go with it."""
        prior, space = self.workspace.host.prior, self.workspace.host.space
        values, strength = space.values(self.fit.theta), np.float64(structure.strength)
        slopes, step = slope_range(values["slope"]), 0.0
        self.landscape = self.workspace.landscape(self.fit)
        self.fit = _without(self.fit, [name in ("gamma_x", "slope") for name in space.names])
        for number in range(_ADAPTIVE_ROUNDS):
            self.report(f"fitting the sky's roughness, round {number + 1}")
            if "slope" in space.names:
                values["slope"] = np.clip(values["slope"] + step, *slopes)
            modes, root = self.fit.mean.modes.astype(np.float64), prior.root(values)
            roughness, factor = refit_roughness(modes, root, structure, self.landscape, number)
            if "gamma_x" in space.names:
                values["gamma_x"] = values["gamma_x"] * factor
            adapted = Adapted(roughness, values["gamma_x"], values["slope"], strength)
            self.fit = self.fit._replace(adapted=adapted)

            self._prepare(rebuild=True)
            mean, probe = self._solve_pair(False, np.float64(_ADAPTIVE_TOLERANCE))
            by_mode = self._informed(probe)
            step = slope_step(self.fit.mean.modes * to_host(mean.pull), by_mode, prior.frequency)
            structure = structure._replace(informed=by_mode.sum())
            if number in (1, _ADAPTIVE_ROUNDS - 1):
                self._refit_glitches(mean)
                self._refit_noise(mean, probe)

    def retile(self) -> None:
        """A new tiling means a new compilation, so the old one stays while it is near enough."""
        old, new = self.fit.tiling, plan_tiling(self.workspace.landscape(self.fit))
        least = 0.7 if self.fit.adapted is None else 0.6
        if old is None or not least < new.cut_frequency / old.cut_frequency < 1.2:
            self.fit = self.fit._replace(tiling=new)

    def _prepare(self, rebuild: bool) -> None:
        """Bring the problem up to the fit, and the preconditioner too if asked or if it lags."""
        fit, workspace = self.fit, self.workspace
        self.problem, self.metric = workspace.update(fit)
        self.landscape = workspace.landscape(fit)
        tighten = _tighten(self.problem, self.landscape)
        self.fit = fit._replace(tuning=fit.tuning._replace(tighten=tighten))
        if rebuild or self.slowest > _LAGGING_STEPS:
            self.retile()
            self.solver = workspace.solver(self.fit, self.landscape)
        self.slowest = 0

    def _solve(self, theta: Array, start: Sky, task: Task) -> Solution:
        solution = jitted_solve(
            self.key, self.problem, self.solver, theta, self.metric, start, task
        )
        require_converged(to_host(solution.info))
        return solution

    def _solve_pair(self, perturb_prior: bool, tighten: Array) -> tuple[Solution, Solution]:
        """The sky's mean, and a perturbed solve without data."""
        jobs = [
            (self.fit.mean, Task(True, False, False, False, tighten)),
            (self.spread, Task(False, True, perturb_prior, True, tighten)),
        ]
        mean, spread = self.workspace.devices.map(
            lambda job: self._solve(self.fit.theta, *job), jobs
        )
        self.slowest = max(int(to_host(each.info.steps)) for each in (mean, spread))
        self.spread, self.fit = to_host(spread.sky), self.fit._replace(mean=to_host(mean.sky))
        return mean, spread

    def _newton_step(self, spread: Solution) -> float:
        """Step up the evidence; returns the way that was left, in posterior standard deviations."""
        import optax

        fit = self.fit

        def gradient(step: np.ndarray) -> np.ndarray:
            theta, mean = fit.theta + step, fit.mean
            if step.any():
                task = Task(True, False, False, True, _FIT_TOLERANCE * fit.tuning.tighten)
                mean = to_host(self._solve(theta, mean, task).sky)
            return to_host(_gradient(self.problem, self.metric, fit.theta, spread, theta, mean))

        steps = 3 * fit.tuning.scale.T
        steps /= np.maximum(1, np.linalg.norm(steps, axis=1, keepdims=True) / 0.2)
        here, *around = self.workspace.devices.map(gradient, [0 * fit.theta, *steps])
        scale = scale_from(np.linalg.solve(steps, np.array(around) - here))
        # That Hessian holds z fixed, and lies between one and two times the evidence's.
        optimiser = optax.chain(optax.sgd(1.6), optax.clip_by_global_norm(_LONGEST_STEP))
        update = optimiser.update(scale @ scale.T @ here, optimiser.init(fit.theta))[0]
        self.fit = fit._replace(
            theta=fit.theta + to_host(update), tuning=fit.tuning._replace(scale=scale)
        )
        return float(np.linalg.norm(scale.T @ here))

    def _informed(self, probe: Solution) -> Array:
        """Each mode's share in the number of informed modes, from a solve of noise alone."""
        weighed = weigh(self.problem.noise, self.metric, probe.model)[0]
        return to_host(_probe_product(self.problem, self.fit.theta, probe, weighed)).astype(float)

    def _refit_glitches(self, mean: Solution) -> None:
        if self.find_glitches:
            host, model = self.workspace.host, to_host(mean.model)
            residual = host.data.astype(model.dtype) - model
            glitches = find_glitches(residual, model, host.noise.good > 0, host.noise.detector)
            self.fit = self.fit._replace(glitches=glitches)

    def _refit_noise(self, mean: Solution, spread: Solution) -> None:
        residual = _residual_of_draw(self.problem.data, mean.model, spread.model)
        self.fit = refit_noise(self.workspace, self.fit, residual)

    def _revise_sources(self, pull: np.ndarray | None) -> bool:
        fit, amplitudes = self.fit, self.fit.mean.amplitudes
        anchors, changed = revise_sources(
            fit.anchors, amplitudes[: len(fit.anchors)], pull, self.landscape
        )
        self.fit = fit._replace(
            anchors=anchors[: len(amplitudes)],
            source_exponent=_flux_exponent(self.landscape),
            mean=fit.mean._replace(amplitudes=np.zeros_like(amplitudes)),
        )
        return changed


@jax.jit
def _gradient(
    problem: Problem, metric: Metric, drawn_at: Array, spread: Solution, theta: Array, mean: Sky
) -> Array:
    z = evidence.auxiliary(problem, drawn_at, spread)
    return evidence.evaluate(problem, theta, metric, mean, z).gradient


@jax.jit
def _probe_product(problem: Problem, theta: Array, probe: Solution, weighed: Array) -> Array:
    backward = adjoint(problem.instrument.operator(problem.values(theta)), probe.pull)
    return probe.sky.modes * (probe.pull + backward(weighed))


@jax.jit
def _residual_of_draw(data: Array, mean: Array, spread: Array) -> Array:
    return data - mean - spread


def _without(fit: Fit, dropped: list[bool]) -> Fit:
    """The fit with these entries of `theta` gone, and its tiling to be planned anew."""
    theta = fit.theta[~np.array(dropped, bool)]
    tuning = fit.tuning._replace(scale=0.01 * np.eye(len(theta)))
    return fit._replace(theta=theta, tuning=tuning, tiling=None)


def _tighten(problem: Problem, landscape: Landscape) -> np.float64:
    """Changing the beam turns an error of z into one of the energy, the more so the brighter."""
    if not problem.fits_instrument:
        return np.float64(1)
    gain = np.max(landscape.signal_to_noise() * (1 - landscape.blur) ** 2)
    return np.float64(np.clip(1e3 / gain, 1e-4, 1))


def _flux_exponent(landscape: Landscape) -> Array:
    """How a source's fitted flux grows with the width of a roughly Gaussian beam."""
    snr = landscape.signal_to_noise()
    weight = landscape.root**2 * snr / (1 + snr)
    return -2 * np.sum(weight * np.log(np.maximum(landscape.blur, 1e-12))) / np.sum(weight)
