"""The sky's Gaussian conditional, as `solve.draw` wants it, and the zero level of its draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.errors import SolverError
from spiremap.core.pytrees import Array, Flag, Scalar, Values, adjoint, dot, take, two_keys
from spiremap.observations.noise import Factors
from spiremap.priors.point_sources.information import Surroundings
from spiremap.sample.problem import Problem, Sky
from spiremap.solve.cg import CGInfo
from spiremap.solve.draw import Conditional, Minimum, minimise
from spiremap.solve.preconditioner import Preconditioner

TOLERANCE = 0.02
"""On r.z: the squared error in posterior standard deviations, summed over all the modes."""

# Under a prior that was fitted and is held, the draws are approximate in any case. Its scale spans
# so many decades that rounding in float32 can reach the usual tolerance.
_HELD_TOLERANCE = 0.2

MAX_STEPS = 3000
"""A hundred times what a solve usually takes."""


class Solver(NamedTuple):
    preconditioner: Preconditioner
    sources: Surroundings
    tolerance: Scalar  # on r.z
    max_steps: Scalar
    deciding: Array | None = None  # (devices that share the lines,), one on each: set on the first

    def agreed(self, value: Array) -> Array:
        """A scalar as the first device has it: one that stopped alone would hang the others."""
        return value if self.deciding is None else jnp.sum(jnp.where(self.deciding, value, 0))


class Criterion(NamedTuple):
    """Which terms J has. The fields may be traced, so that all criteria share one compilation."""

    data: Flag  # y, and m
    perturb: Flag  # n, and e
    hold: Flag = False  # leave the unknowns that have flat priors as they start


MEAN = Criterion(True, False)
DRAW = Criterion(True, True)
FLUCTUATION = Criterion(False, True, hold=True)  # a draw less the mean


def least_tolerance(problem: Problem) -> float:
    """No solve of this problem is asked for less."""
    held = problem.prior.local is not None and not problem.space.names
    return _HELD_TOLERANCE if held else 0.0


def solve(
    key: Array,
    problem: Problem,
    solver: Solver,
    theta: Array,
    factors: Factors,
    start: Sky,
    criterion: Criterion,
) -> Minimum:
    """Minimise J over a `Sky`, at the hyperparameters `theta` and the noise's `factors`."""
    values, noise, mean = problem.values(theta), problem.noise, problem.prior.mean
    whiten = problem.whitener(values)

    def perturbations(key: Array) -> tuple[Array, Array]:
        noise_key, prior_key = two_keys(key)
        e = problem.prior.perturbation(prior_key, problem.fourier)
        return noise.perturbation(noise_key, factors), e

    conditional = Conditional(
        data=problem.data,
        centre=None if mean is None else Sky(mean, jnp.zeros_like(start.amplitudes)),
        forward=problem.operator(values),
        weigh=lambda residual: noise.weigh(factors, residual),
        whiten=lambda sky: whiten(sky.modes),
        precondition=_preconditioner(problem, solver, values, criterion.hold),
        perturbations=perturbations,
    )
    found = minimise(
        key,
        conditional,
        start,
        jnp.maximum(solver.tolerance, least_tolerance(problem)),
        solver.max_steps,
        data=criterion.data,
        perturb=criterion.perturb,
        agreed=solver.agreed,
    )
    if not noise.free_level:
        return found
    # The zero level: the offsets average to nothing over the samples.
    left = jnp.where(criterion.data, problem.data, 0) - found.model
    level = (dot(noise.good, left) / dot(noise.good, noise.good)).astype(left.dtype)
    modes = with_mean(found.x.modes, found.x.modes[0, 0] + level * start.modes.size**0.5)
    return found._replace(x=found.x._replace(modes=modes), model=found.model + level)


class Job(NamedTuple):
    """What may differ between the solves of one batch."""

    key: Array
    theta: Array
    start: Sky
    criterion: Criterion
    tolerance: Scalar = np.float64(TOLERANCE)


@jit
def solve_together(
    jobs: Sequence[Job], problem: Problem, solver: Solver, factors: Factors
) -> list[tuple[Minimum, Array]]:
    """As one CG. With each minimum comes a draw of the offsets, given that sky."""

    def one(job: Job) -> tuple[Minimum, Array]:
        key, theta, start, criterion, tolerance = job
        own = solver._replace(tolerance=tolerance)
        found = solve(key, problem, own, theta, factors, start, criterion)
        return found, problem.noise.draw_offsets(~key, factors, problem.data - found.model)

    if len(jobs) == 1:
        return [one(jobs[0])]
    found = jax.vmap(one)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *jobs))
    return [take(found, i) for i in range(len(jobs))]


def with_mean(modes: Array, mean: Array) -> Array:
    """These modes with another value for the one at zero frequency."""
    return jnp.asarray(modes).at[0, 0].set(mean)


def require_converged(info: CGInfo) -> None:
    """Raise unless every solve in `info`, on the host, met its tolerance."""
    failed = ~np.asarray(info.converged)
    if failed.any():
        raise SolverError(
            f"conjugate gradients stopped at r.z = {np.max(info.residual[failed]):.3g} after "
            f"{np.max(info.steps[failed])} steps, short of the tolerance, so there is no valid "
            "draw; check the beam, the pointing and any fixed parameter"
        )


def _preconditioner(
    problem: Problem, solver: Solver, values: Values, hold: Flag
) -> Callable[[Sky], Sky]:
    """About Q^-1; if `hold`, with no step in the sources or the sky's mean."""
    root, sources = problem.prior.root(values, problem.fourier), problem.sources
    inverse, (variance, strengths, shares) = solver.preconditioner.at(root), solver.sources
    variance = jnp.where(hold, 0, variance)

    def trade(amplitudes: Array) -> Sky:
        """A source can trade places with the part of the diffuse sky that the data see."""
        assert sources is not None
        seen = solver.preconditioner.seen_share(root, strengths[:, None, None])
        modes = jax.vmap(sources.modes)(shares[..., None] * amplitudes)
        return Sky(-sources.gain(values) * jnp.sum(seen * modes, axis=0), amplitudes)

    def released(sky: Sky) -> Sky:
        if problem.noise.free_level:  # the mean of the sky is then no unknown at all
            return sky
        return sky._replace(modes=with_mean(sky.modes, jnp.where(hold, 0, sky.modes[0, 0])))

    def apply(residual: Sky) -> Sky:
        residual = released(residual)
        step = residual._replace(modes=inverse(residual.modes))
        if sources is not None:
            traded = trade(variance * adjoint(trade, residual.amplitudes)(residual))
            step = traded._replace(modes=traded.modes + step.modes)
        return released(step)

    return apply
