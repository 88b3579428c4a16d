"""The sky's Gaussian conditional: its mean, and draws by minimising a perturbed criterion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.errors import SolverError
from spiremap.core.pytrees import Array, dot
from spiremap.observations.timelines.noise import Metric
from spiremap.observations.timelines.scanner import adjoint
from spiremap.sample.problem import Problem, Sky
from spiremap.solve.cg import CGInfo, conjugate_gradients
from spiremap.solve.preconditioner import Preconditioner

TOLERANCE = 0.02
"""On r.z: the squared error in posterior standard deviations, summed over all the modes."""

MAX_STEPS = 3000


class Solver(NamedTuple):
    preconditioner: Preconditioner
    tolerance: Array  # on r.z
    max_steps: Array


class Task(NamedTuple):
    """Which criterion to minimise. The fields are traced, so all tasks share one compilation."""

    data: Array  # fit the data; without them the solution is a draw less the mean
    perturb_noise: Array
    perturb_prior: Array
    hold: Array  # leave the unknowns that have flat priors as they start
    tighten: Array  # factor on the tolerance


class Solution(NamedTuple):
    sky: Sky
    model: Array  # (lines, samples): what the instrument makes of that sky
    dual: Array  # the inverse noise covariance times the (perturbed) residual
    pull: Array  # (ny, nx): the adjoint of `dual`, taken from the prior's side, which is exact
    whitened: Array  # the prior's (perturbed) residual, whose adjoint `pull` is
    info: CGInfo


def solve(
    key: Array,
    problem: Problem,
    solver: Solver,
    theta: Array,
    metric: Metric,
    start: Sky,
    task: Task,
) -> Solution:
    """Minimise the (perturbed) criterion at the hyperparameters `theta` and noise `metric`."""
    values, noise, dtype = problem.values(theta), problem.noise, problem.data.dtype
    forward, whiten = problem.operator(values), problem.prior.whitener(values)
    backward, unwhiten = adjoint(forward, start), adjoint(whiten, start.modes)

    noise_key, prior_key = jax.random.split(key)
    target = jnp.where(task.data, problem.data, 0)
    target = jax.lax.cond(
        task.perturb_noise, lambda: target + noise.draw(noise_key, metric), lambda: target
    )
    centre = jax.random.normal(prior_key, jax.eval_shape(whiten, start.modes).shape, dtype)
    centre = jnp.where(task.perturb_prior, centre, 0)

    def gradient(sky: Sky, affine: Array) -> Sky:
        misfit = forward(sky) - jnp.where(affine, target, 0)
        total = backward(noise.weigh(metric, misfit)[0])
        prior = unwhiten(whiten(sky.modes) - jnp.where(affine, centre, 0))
        return total._replace(modes=total.modes + prior)

    def release(sky: Sky) -> Sky:
        modes = sky.modes
        if noise.group is None:  # with offsets the mean of the sky is no unknown at all
            modes = modes.at[0, 0].multiply(jnp.where(task.hold, 0, 1).astype(dtype))
        return sky._replace(modes=modes)

    inverse = solver.preconditioner.at(problem, values, task.hold)
    sky, info = conjugate_gradients(
        gradient,
        lambda residual: release(inverse(release(residual))),
        start,
        solver.tolerance * task.tighten,
        solver.max_steps,
    )
    model = forward(sky)
    dual = noise.weigh(metric, target - model)[0]
    whitened = whiten(sky.modes) - centre
    if noise.group is not None:
        # The zero level: the offsets average to nothing over the samples.
        level = dot(noise.good, jnp.where(task.data, problem.data, 0) - model)
        level = (level / dot(noise.good, noise.good)).astype(dtype)
        sky = sky._replace(modes=sky.modes.at[0, 0].add(level * sky.modes.size**0.5))
        model += level
    return Solution(sky, model, dual, unwhiten(whitened), whitened, info)


def require_converged(info: CGInfo) -> None:
    """Raise unless every solve in `info`, on the host, met its tolerance."""
    failed = ~np.asarray(info.converged)
    if failed.any():
        raise SolverError(
            f"conjugate gradients stopped at r.z = {np.max(info.residual[failed]):.3g} after "
            f"{np.max(info.steps[failed])} steps, short of the tolerance, so there is no valid "
            "draw; try precision float64, and check the beam and the pointing"
        )
