"""The hyperparameters' posterior with the sky integrated out, without a determinant.

With K the covariance of the data, the evidence is ``|K|^-1/2 exp(-y K^-1 y / 2)``. An auxiliary
``z ~ N(0, K^-1)`` brings a factor ``|K|^1/2`` that cancels the determinant (Ellam et al. 2017), and
leaves the energy ``(y K^-1 y + z K z) / 2``. The first term is the minimum of the map's criterion.
The vector z is the weighted residual of a perturbed solve without data, and ``z K z`` needs no
solve. Averaged over z, the gradient of that energy is the gradient of minus the log evidence.

The sky's part of ``z K z`` is the squared norm of the prior's whitened residual. A prior with a
roughness whitens to more numbers than there are modes; the surplus is held along with z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.metropolis import Point
from spiremap.core.pytrees import Array, Values, dot
from spiremap.observations.timelines.noise import Metric
from spiremap.observations.timelines.scanner import adjoint
from spiremap.sample.criterion import Solution
from spiremap.sample.problem import Problem, Sky


class Auxiliary(NamedTuple):
    """The vector z, kept so that its adjoint is ``base + adjoint(dual)`` for any instrument."""

    dual: Array | None  # (lines, samples); None if the instrument is fixed
    base: Array  # (ny, nx)
    rest: Array  # what the prior's `lift` of that adjoint leaves of the whitened residual


def auxiliary(problem: Problem, theta: Array, dataless: Solution) -> Auxiliary:
    """The auxiliary vector of a perturbed solve without data, made at `theta`."""
    values = problem.values(theta)
    rest = dataless.whitened - problem.prior.lift(values, dataless.pull)
    if not problem.fits_instrument:
        return Auxiliary(None, dataless.pull, rest)
    return Auxiliary(dataless.dual, dataless.pull - _back(problem, values, dataless.dual), rest)


def evaluate(problem: Problem, theta: Array, metric: Metric, mean: Sky, z: Auxiliary) -> Point:
    """Energy and gradient at `theta`, given the conditional `mean` of the sky at `theta`."""

    def energy(theta: Array) -> Array:
        values = problem.values(theta)
        chi_square = problem.noise.weigh(metric, problem.data - problem.operator(values)(mean))[1]
        whitened = problem.prior.whitener(values)(mean.modes)
        direction = z.base if z.dual is None else z.base + _back(problem, values, z.dual)
        total = jnp.sum(chi_square, dtype=np.float64) + dot(whitened, whitened)
        lifted = problem.prior.lift(values, direction) + z.rest
        total = 0.5 * (total + dot(lifted, lifted))
        if problem.sources is not None:
            total -= problem.sources.log_volume(values)
        return total + problem.space.energy(theta)

    # The mean minimises the criterion, so its own dependence on theta adds nothing.
    return Point(theta, *jax.value_and_grad(energy)(theta))


def _back(problem: Problem, values: Values, dual: Array) -> Array:
    return adjoint(problem.instrument.operator(values), problem.prior.frequency)(dual)
