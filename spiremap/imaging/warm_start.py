"""The warm start: hyperparameters at the top of the evidence, and all that is then held fixed.

It alternates solves for the sky with updates of the observation's nuisances, the noise, `theta` and
the list of point sources. A prior that adapts to the sky then takes its own rounds.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.heap import trim_heap
from spiremap.core.metropolis import scale_from
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Scalar, to_host
from spiremap.imaging.problem import Sky
from spiremap.imaging.workspace import FIRST_SCALE, ImageWorkspace
from spiremap.observations.base import Nuisances, SkyFit
from spiremap.observations.noise import Factors
from spiremap.priors.base import Adapting, Estimate, Prior
from spiremap.priors.point_sources.detection import median_scale, revise_sources, standing_out
from spiremap.priors.point_sources.information import flux_exponent
from spiremap.sample.criterion import FLUCTUATION, MEAN, TOLERANCE, Criterion, Job, Solver
from spiremap.sample.devices import Stream, key_for
from spiremap.sample.evidence import Auxiliary, evaluate
from spiremap.sample.problem import Problem
from spiremap.sample.state import Model
from spiremap.sample.workspace import Fit
from spiremap.solve.draw import Minimum
from spiremap.solve.tiles import spare_variance

_MOST_ROUNDS = 25  # empirical
_EARLY_ROUNDS = 6  # after these the sky's model is as near as a stationary prior brings it
_FIRST_LOOKS = 3  # rounds; the calibration then goes on under drafts, whose solves are shorter
_LOOSEST_LOOK, _SPARE_MARGIN = 50.0, 1.1  # in variance; more finds no sharper peak
# Gauss-Newton steps to the mode: the fewest, and the most if the noise or calibration still moves.
_STEPS, _MOST_STEPS = 8, 14
_REFIT_EVERY = 3  # steps, once the noise has settled
# Each draft takes more of a slightly resolved source for sky, until even a bright one would go.
_PRUNED_DRAFTS = 2
_MOST_SEARCHES = 10  # for sources: a peak on the threshold could come and go for ever
_LOCAL_SEARCHES = 3  # the later ones centre the sources, and find those beside brighter ones
_FIT_TOLERANCE, _UPDATE_TOLERANCE = 5.0, 50.0  # times the sampler's: these solves give no draws
_CLOSE_SIGMA = 2.0  # the chains start farther out than this
_STEADY_NOISE = 0.02  # change of a weight's logarithm; empirical
_MOST_PAIRED_PIXELS = 500_000  # on a larger grid, two solves at once would set the peak of memory
_LAGGING_STEPS = 50  # about the cost of building a preconditioner
# Steps in the logistic coordinates, where 0.1 is a factor of three in gamma_x.
_LONGEST_STEP, _SHORT_STEP, _LONGEST_DIFFERENCE = 0.4, 0.1, 0.2
_DIFFERENCE_SIGMA = 3  # long enough to stand clear of the solver's error
_NEWTON_GAIN = 1.6  # a Hessian that holds z fixed is one to two times the evidence's
_HARMLESS_GAIN, _LEAST_TOLERANCE_FACTOR = 1e3, 1e-4  # see `_tolerance_factor`

Check = Callable[[ApproximatePrecision], None]


class WarmStart:
    """The fit so far, and the problem and solver that go with it."""

    def __init__(
        self, workspace: ImageWorkspace, fit: Fit, seed: int, report: Callable[[str], None]
    ) -> None:
        self.workspace, self.fit, self.report = workspace, fit, report
        # One key throughout makes the rounds converge, and lets each start from the last.
        self.key = key_for(seed, Stream.WARM_START)
        self.fluctuation = workspace.problem.empty_sky()
        self.solver: Solver | None = None
        self.agreed = workspace.devices.agreed
        self.nuisances, self.pooling = fit.nuisances, False  # the fit's may be pooled
        self.slowest = 0  # CG steps of the last round
        self.fits_beam = "beam_scale" in workspace.host.space.names

    def fit_stationary(self) -> Adapting | None:
        """Fit under the prior as given. If it asks to be updated, stop early and return it."""
        prior, settled = self.fit.prior, False
        if isinstance(prior, Adapting):
            # A sky far from Gaussian can keep the stationary fit creeping, to no purpose.
            host = self.workspace.host
            rounds = _EARLY_ROUNDS if host.sources is None else _MOST_SEARCHES + 1
            whole = host.sources is not None and bool(host.instrument_parameters)
            self._pool(True)
            settled = self._climb(_MOST_ROUNDS if whole else rounds) or whole
            settled &= not self._pool(False)
            if assessed := self._assessed(prior):
                return assessed
        if not settled:
            self._climb(_MOST_ROUNDS)
        return None

    def first_look(self, prior: Adapting) -> Adapting | None:
        """As `fit_stationary`, but at the first guess of the spectrum, and with no more to fit."""
        self.report("looking at the sky")
        values = dict(self.workspace.space(self.fit).values(self.fit.theta))
        self._adopt(prior.flat(values, even := np.ones(self.workspace.plan.grid.shape)))
        self._pool(True)
        for number in range(_FIRST_LOOKS):
            self._prepare(rebuild=number == 0)
            self._refit()
            if self.workspace.observation.settled(self.fit.nuisances):
                break
        assessed = self._assessed(prior)
        looser = self.agreed(min(spare_variance(self.precision) / _SPARE_MARGIN, _LOOSEST_LOOK))
        if assessed and assessed.doubts_beam and looser > 1:
            # That guess blunts the peaks. A looser one ripples, so it serves only to judge them.
            before = self.fit, self.fluctuation
            self._adopt(prior.flat(values | {"gamma_x": values["gamma_x"] / looser}, even))
            self._prepare(rebuild=True)
            self._solve_pair(_UPDATE_TOLERANCE)
            assessed = self._assessed(prior) or assessed
            self.fit, self.fluctuation = before
        self._pool(False)
        return assessed

    def update_prior(
        self, prior: Adapting, expect: Callable[[Fit, Model], None], check: Check
    ) -> None:
        """Step to the sky's mode, refitting the prior, the nuisances and the noise on the way.

        As soon as the sweeps' arrays have their shapes, `expect` is shown them. Before each solve
        `check` may stop the fit.
        """
        if self.workspace.host.sources is not None:
            self._search_locally(prior)
            for _ in range(_PRUNED_DRAFTS):
                # The sky of those pruned has rings, so each draft starts again from a blurred one.
                self._step(self._step(prior, check, refit=False), check, refit=True)
                if not self._prune_sources():
                    break
        settled = False
        for number in range(_MOST_STEPS):
            self.report(f"fitting the prior to the sky, round {number + 1}")
            # The first step's sky is still too blurred to judge the noise by.
            refit = number % _REFIT_EVERY == 1 or (number > 0 and not settled)
            gamma, prior = self.fit.noise.gamma, self._step(prior, check, refit)
            if number == 0 and self.solver:
                expect(self.fit, Model(self.problem, self.solver, self.fit.tuning))
            if refit:
                settled = self._noise_settled(gamma)
            if settled and number + 1 >= _STEPS:
                break
        self.fit = self.fit._replace(settled=np.bool_(settled))
        if len(self.fit.theta):
            self._climb(_MOST_ROUNDS)

    def _step(self, prior: Adapting, check: Check, refit: bool) -> Adapting:
        """One Gauss-Newton step under the updated `prior`, which is returned."""
        self._adopt(prior := prior.update(self._estimate()))
        self._prepare(rebuild=True)
        check(self.precision)
        if refit:
            self._refit()
        else:
            job = self._job(self.fit.theta, self.fit.mean, MEAN, _UPDATE_TOLERANCE)
            self.fit = self.fit._replace(mean=to_host(self._solve([job])[0].x))
        return prior

    def _search_locally(self, prior: Adapting) -> None:
        """For sources, under a power law whose level follows the sky's median roughness.

        A stationary one hides them in the quiet areas, and an updated one takes them for sky.
        """
        values = dict(self.workspace.space(self.fit).values(self.fit.theta))
        modes = np.asarray(self.fit.mean.modes, float)
        precision = self.workspace.precision(self.fit)
        self._adopt(prior.flat(values, median_scale(modes, precision)))
        for number in range(_LOCAL_SEARCHES + 1):
            self.report(f"searching for sources, round {number + 1}")
            self._prepare(rebuild=True)
            mean, _ = self._solve_pair(_UPDATE_TOLERANCE)
            if number < _LOCAL_SEARCHES:
                self._revise_sources(mean)

    def _refit(self) -> None:
        """The sky, then the nuisances and the noise."""
        mean, fluctuation = self._solve_pair(_UPDATE_TOLERANCE)
        self._refit_nuisances(mean)
        self._refit_noise(mean, fluctuation)

    def _pool(self, pooling: bool) -> bool:
        """See `Observation.pooled`. True if that changes the nuisances, and so the noise."""
        before, self.pooling = self.fit.nuisances, pooling
        self._take(self.nuisances)
        if changed := self.fit.nuisances is not before:
            self.fit = self.fit._replace(noise=self.workspace.first_fit().noise)
        return changed

    def _assessed(self, prior: Adapting) -> Adapting | None:
        return self.agreed(prior.assess(np.asarray(self.fit.mean.modes, float), self.precision))

    def _climb(self, rounds: int) -> bool:
        """Rounds of Newton steps on the evidence, until nothing changes; False if cut short."""
        searching = self.workspace.host.sources is not None and self.fit.prior.local is None
        for number in range(rounds):
            self.report(f"fitting the hyperparameters, round {number + 1}")
            self._prepare(rebuild=number == 0 or searching)
            factor = _FIT_TOLERANCE * self.fit.tuning.tolerance_factor
            mean, fluctuation = self._solve_pair(factor)
            theta, gamma, distance = self.fit.theta, self.fit.noise.gamma, 0.0
            no_sources_yet = searching and number == 0
            if len(theta) and not no_sources_yet:
                distance = self._newton_step(fluctuation, factor)
            # While the sky's model is far off, its misfit would pass for noise or for sources.
            moved = abs(self.fit.theta - theta) * (number < _EARLY_ROUNDS)
            near = float(np.linalg.norm(moved)) < _SHORT_STEP
            sharp = bool(np.all(moved[self.problem.instrument_parameters] < _SHORT_STEP / 2))
            self._refit_nuisances(mean)
            searched = mean if sharp and number < _MOST_SEARCHES else None
            changed = searching and self._revise_sources(searched)
            if near and not no_sources_yet:
                self._refit_noise(mean, fluctuation)
            steady = self._noise_settled(gamma)
            steady &= number > 0 and near and not changed and distance < _CLOSE_SIGMA
            self.fit = self.fit._replace(settled=np.bool_(steady))
            if steady:
                break
        return bool(self.fit.settled)

    def _noise_settled(self, gamma_before: Array) -> bool:
        """Whether this round changed the typical datum's weight, and the nuisances, but little.

        The weight is judged and not `gamma`, which creeps on where other noise outweighs the white.
        """
        noise = self.workspace.likelihood.noise
        now, before = (noise.weights(np.asarray(g)) for g in (self.fit.noise.gamma, gamma_before))
        change = float(np.median(abs(np.log(now[before > 0] / before[before > 0]))))
        return change < _STEADY_NOISE and self.workspace.observation.settled(self.fit.nuisances)

    def _adopt(self, prior: Prior) -> None:
        """Take this prior; the parameters that it now holds leave `theta`."""
        fit = self.fit._replace(prior=self.agreed(prior))
        free = [name not in prior.held for name in self.workspace.space(self.fit).names]
        if not all(free):
            tuning = fit.tuning._replace(scale=FIRST_SCALE * np.eye(sum(free)))
            fit = fit._replace(theta=fit.theta[free], tuning=tuning)
        self.fit = fit

    def _prepare(self, rebuild: bool) -> None:
        """Bring the problem up to the fit, and the preconditioner too if asked or if it lags."""
        fit, workspace = self.fit, self.workspace
        self.problem, self.factors = workspace.update(fit), workspace.factors(fit)
        self.precision = workspace.precision(fit)
        factor = _tolerance_factor(self.problem, self.precision)
        self.fit = fit._replace(tuning=fit.tuning._replace(tolerance_factor=factor))
        if rebuild or self.slowest > _LAGGING_STEPS:
            self.solver = None  # so that two are never held
            self.solver = workspace.solver(self.fit)
        self.slowest = 0
        trim_heap()

    def _job(self, theta: Array, start: Sky, criterion: Criterion, factor: Scalar) -> Job:
        return Job(self.key, theta, start, criterion, np.float64(factor * TOLERANCE))

    def _solve(self, jobs: list[Job]) -> list[Minimum]:
        assert self.solver is not None
        return self.workspace.solve(jobs, self.solver, self.factors)

    def _solve_pair(self, factor: Scalar) -> tuple[Minimum, Minimum]:
        """The sky's mean, and a perturbed solve without data."""
        starts = (self.fit.mean, MEAN), (self.fluctuation, FLUCTUATION)
        jobs = [self._job(self.fit.theta, start, own, factor) for start, own in starts]
        roomy = self.fit.mean.modes.size <= _MOST_PAIRED_PIXELS
        mean, other = self._solve(jobs) if roomy else (self._solve([job])[0] for job in jobs)
        self.slowest = max(int(to_host(each.info.steps)) for each in (mean, other))
        self.fluctuation, self.fit = other.x, self.fit._replace(mean=to_host(mean.x))
        return mean, other

    def _estimate(self) -> Estimate:
        fit, workspace = self.fit, self.workspace
        modes, values = np.asarray(fit.mean.modes, float), workspace.space(fit).values(fit.theta)
        free, fourier = workspace.host.space.names, workspace.host.fourier
        return Estimate(modes, workspace.precision(fit), values, free, fourier)

    def _newton_step(self, fluctuation: Minimum, factor: Scalar) -> float:
        """Step up the evidence; returns the way that was left, in posterior standard deviations."""
        fit = self.fit
        steps = np.array(
            [_clipped(_DIFFERENCE_SIGMA * s, _LONGEST_DIFFERENCE) for s in fit.tuning.scale.T]
        )
        thetas = fit.theta + np.vstack([0 * fit.theta, steps])
        jobs = [self._job(theta, fit.mean, MEAN._replace(hold=True), factor) for theta in thetas]
        means = [self.workspace.devices.put(fit.mean), *(m.x for m in self._solve(jobs[1:]))]
        here, *around = to_host(_gradients(self.problem, self.factors, fluctuation, thetas, means))
        scale = scale_from(np.linalg.solve(steps, np.array(around) - here))
        theta = fit.theta - _clipped(_NEWTON_GAIN * scale @ scale.T @ here, _LONGEST_STEP)
        self.fit = fit._replace(theta=theta, tuning=fit.tuning._replace(scale=scale))
        return float(np.linalg.norm(scale.T @ here))

    def _refit_nuisances(self, mean: Minimum) -> None:
        trim_heap()
        fit, workspace = self.fit, self.workspace
        values, modes = workspace.space(fit).values(fit.theta), fit.mean.modes
        if len(fit.anchors):
            modes = to_host(_whole_sky(self.problem, fit.theta, mean.x))
        model, likelihood = to_host(mean.model), self.problem.likelihood
        sky = SkyFit(
            values, fit.noise, np.asarray(modes), model, likelihood, self.factors, self.precision
        )
        if not self.fits_beam:  # a fitted beam mends itself
            sky = sky._replace(beam_error=fit.prior.beam_error)
        found = workspace.observation.refit(
            workspace.plan, workspace.likelihood, fit.nuisances, sky
        )
        self._take(self.agreed(found))

    def _take(self, nuisances: Nuisances) -> None:
        held = self.workspace.observation.pooled(nuisances) if self.pooling else nuisances
        self.nuisances, self.fit = nuisances, self.fit._replace(nuisances=held)

    def _refit_noise(self, mean: Minimum, fluctuation: Minimum) -> None:
        """From the residual of one draw of the sky."""
        fit, problem = self.fit, self.workspace.update(self.fit)
        data, model, chance = to_host((problem.data, mean.model, fluctuation.model))
        residual = self.workspace.put(data - model - chance)
        noise, scale = problem.noise.fit(fit.noise, np.asarray(fit.tuning.noise_scale), residual)
        self.fit = fit._replace(noise=noise, tuning=fit.tuning._replace(noise_scale=scale))

    def _prune_sources(self) -> bool:
        """Give the diffuse sky those that a prior fitted to it can do without. Any gone?"""
        fit, (modes, amplitudes) = self.fit, map(np.asarray, self.fit.mean)
        if not (count := len(fit.anchors)):
            return False
        kept = standing_out(fit.anchors, amplitudes[:count, 0], modes, self.precision)
        if kept.all():
            return False
        staying, leaving = np.zeros_like(amplitudes), amplitudes.copy()
        staying[: kept.sum()], leaving[:count][kept] = amplitudes[:count][kept], 0
        modes = to_host(_whole_sky(self.problem, fit.theta, Sky(modes, leaving)))
        self.fit = fit._replace(anchors=fit.anchors[kept], mean=Sky(modes, staying))
        return True

    def _revise_sources(self, searched: Minimum | None) -> bool:
        fit, amplitudes = self.fit, np.asarray(self.fit.mean.amplitudes)
        back = None if searched is None else to_host(searched.backprojection.modes)
        own = amplitudes[: len(fit.anchors)]
        revised = revise_sources(fit.anchors, own, back, self.precision, companions=self.fits_beam)
        anchors, changed = self.agreed(revised)
        self.fit = fit._replace(
            anchors=anchors[: len(amplitudes)],
            source_exponent=flux_exponent(self.precision),
            mean=fit.mean._replace(amplitudes=np.zeros_like(amplitudes)),
        )
        return changed


@jit
def _whole_sky(problem: Problem, theta: Array, sky: Sky) -> Array:
    """The modes of a sky with its point sources."""
    return problem.sky.brightness(problem.values(theta))(sky)


@jit
def _gradients(
    problem: Problem, factors: Factors, fluctuation: Minimum, thetas: Array, means: list[Sky]
) -> Array:
    """Of the energy at each of `thetas`, with the z of the first."""
    z = Auxiliary.of(problem, thetas[0], fluctuation)
    skies = jax.tree.map(lambda *leaves: jnp.stack(leaves), *means)
    return jax.lax.map(
        lambda each: evaluate(problem, each[0], factors, each[1], z).gradient, (thetas, skies)
    )


def _clipped(step: np.ndarray, longest: float) -> np.ndarray:
    return step / max(1, float(np.linalg.norm(step)) / longest)


def _tolerance_factor(problem: Problem, precision: ApproximatePrecision) -> np.float64:
    """Changing the beam turns an error of z into one of the energy, the more so the brighter."""
    if not problem.instrument_parameters:
        return np.float64(1)
    gain = np.max(precision.signal_to_noise * (1 - precision.blur) ** 2)
    return np.float64(np.clip(_HARMLESS_GAIN / gain, _LEAST_TOLERANCE_FACTOR, 1))
