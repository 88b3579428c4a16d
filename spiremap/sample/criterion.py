"""The sky's conditional mean and its draws, by `solve.draw`, one at a time or in batches."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.errors import SolverError
from spiremap.core.pytrees import Array, Flag, Scalar, Values, dot, minus, plus, take
from spiremap.observations.noise import Factors
from spiremap.priors.sky_model import Unknowns
from spiremap.sample.problem import Problem
from spiremap.solve.cg import CGInfo
from spiremap.solve.draw import Minimum, minimise

TOLERANCE = 0.02
"""On r.z: the squared error in posterior standard deviations, summed over all the modes."""

MAX_STEPS = 3000
"""A hundred times what a map's solve usually takes, and twenty times the dust's slowest."""


class Preconditioner(Protocol):
    """A pytree that a `Workspace` builds for its kind of sky."""

    def at(self, problem: Problem, values: Values, hold: Flag) -> Callable[[Unknowns], Unknowns]:
        """About Q^-1; if `hold`, with no step in the unknowns that have flat priors."""


class Solver(NamedTuple):
    preconditioner: Preconditioner
    least_tolerance: Scalar  # no job is asked for less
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
FLUCTUATION = Criterion(False, True, hold=True)  # a draw less the mean, if the sky is linear


class Job(NamedTuple):
    """What may differ between the solves of one batch."""

    key: Array
    theta: Array
    start: Unknowns
    criterion: Criterion
    tolerance: Scalar = np.float64(TOLERANCE)  # on r.z
    error: Any = None  # of the data; see `Problem.conditional`


def solve(job: Job, problem: Problem, solver: Solver, factors: Factors) -> Minimum:
    """Minimise J over the unknowns, under the noise's `factors`.

    A sky that is not linear is taken along its tangent at the job's `start`. Its mean is then where
    a Gauss-Newton step lands, and its draws lie about the `start`, which should be the mode.
    """
    (key, theta, start, (data, perturb, hold), tolerance, error), noise = job, problem.noise
    values, linear = problem.values(theta), problem.sky.linear
    conditional = problem.conditional(values, factors, start, error)
    found = minimise(
        key,
        conditional._replace(precondition=solver.preconditioner.at(problem, values, hold)),
        start if linear else jax.tree.map(jnp.zeros_like, start),
        jnp.maximum(tolerance, solver.least_tolerance),
        solver.max_steps,
        data=data if linear else data & ~jnp.asarray(perturb),
        perturb=perturb,
        agreed=solver.agreed,
    )
    if not linear:
        return found._replace(x=plus(start, found.x))
    if not noise.free_level:
        return found
    # The zero level: the offsets average to nothing over the samples.
    left = jnp.where(data, problem.data, 0) - found.model
    level = (dot(noise.good, left) / dot(noise.good, noise.good)).astype(left.dtype)
    return found._replace(x=problem.sky.raised(found.x, level), model=found.model + level)


@jit
def solve_together(
    jobs: Sequence[Job], problem: Problem, solver: Solver, factors: Factors
) -> list[tuple[Minimum, Array]]:
    """As one CG. With each minimum comes a draw of the offsets, given that sky."""

    def one(job: Job) -> tuple[Minimum, Array]:
        found = solve(job, problem, solver, factors)
        residual = minus(problem.data, found.model)
        return found, problem.noise.draw_offsets(~job.key, factors, residual)

    if len(jobs) == 1:
        return [one(jobs[0])]
    found = jax.vmap(one)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *jobs))
    return [take(found, i) for i in range(len(jobs))]


def require_converged(info: CGInfo) -> None:
    """Raise unless every solve in `info`, on the host, met its tolerance."""
    failed = ~np.asarray(info.converged)
    if failed.any():
        raise SolverError(
            f"conjugate gradients stopped at r.z = {np.max(info.residual[failed]):.3g} after "
            f"{np.max(info.steps[failed])} steps, short of the tolerance, so there is no valid "
            "draw; check the beam, the pointing and any fixed parameter"
        )
