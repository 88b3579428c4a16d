"""Gauss-Newton steps to the mode of a sky that is not linear in its unknowns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.errors import SolverError
from spiremap.core.pytrees import Array, to_host
from spiremap.observations.noise import Factors
from spiremap.priors.sky_model import Unknowns
from spiremap.sample.criterion import MEAN, Job, solve_together
from spiremap.sample.devices import key_for
from spiremap.sample.problem import Problem
from spiremap.sample.workspace import Fit, Workspace

# A step need not be exact, as the next one mends it: the energy that may be left, and CG's steps.
_TOLERANCE, _MOST_STEPS = 1.0, 30
_HALVINGS = 8  # of a step, before it is given up


def stepped(workspace: Workspace, fit: Fit) -> Fit:
    """Refit the prior, and move towards the mean under the tangent, as far as the energy falls.

    The solve is cut short on purpose. What shows that the mode was reached is `last_gain`.
    """
    fit = workspace.refitted(fit)._replace(rounds=fit.rounds + 1, last_gain=0.0)
    problem, factors = workspace.update(fit), workspace.factors(fit)
    no_error = jax.tree.map(jnp.zeros_like, problem.data)  # it then compiles as a draw does
    job = Job(key_for(0), fit.theta, fit.mean, MEAN, error=no_error)
    job, least, most = workspace.devices.put((job, np.float64(_TOLERANCE), np.int32(_MOST_STEPS)))
    solver = workspace.solver(fit)._replace(least_tolerance=least, max_steps=most)
    ((found, _),) = solve_together([job], problem, solver, factors)
    if not np.isfinite(found.info.residual):
        raise SolverError("the search for the most probable sky diverged; check units and beams")
    before, tried = evaluated(problem, fit.theta, factors, fit.mean)[0], to_host(found.x)
    for _ in range(_HALVINGS):
        if (gain := float(before - evaluated(problem, fit.theta, factors, tried)[0])) > 0:
            return fit._replace(mean=tried, last_gain=gain)
        tried = jax.tree.map(lambda here, there: (here + there) / 2, fit.mean, tried)
    return fit


@jit
def evaluated(problem: Problem, theta: Array, factors: Factors, x: Unknowns) -> tuple[Array, Any]:
    """The energy and the residual, for calls from the host."""
    return problem.energy(theta, factors, x), problem.residual(theta, x)
