"""The hyperparameters' posterior with the sky integrated out, without a determinant.

With K(theta) = A (R^T R)^-1 A^T + N the covariance of the data, the evidence is

    p(y | theta) ~ |K|^-1/2 exp(-y^T K^-1 y / 2)

An auxiliary z ~ N(0, K^-1) brings a factor |K|^1/2 that cancels the determinant, and leaves

    E(theta) = (y^T K^-1 y + z^T K z) / 2 - log p(theta)

The first term is the minimum of the sky's criterion. The vector z is the weighted residual of a
perturbed solve without data, and z^T K z needs no solve. Averaged over z, the gradient of E is the
gradient of minus the log posterior.

The sky's part of z^T K z is the squared norm of the prior's whitened residual. A prior with a local
variance whitens to more numbers than there are modes; the surplus is held along with z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spiremap.core.metropolis import Point
from spiremap.core.pytrees import Array, dot
from spiremap.observations.noise import Factors
from spiremap.sample.problem import Problem, Sky
from spiremap.solve.draw import Minimum


class Auxiliary(NamedTuple):
    """The vector z, kept so that ``A^T z = base + A^T samples`` for any instrument."""

    samples: Array | None  # z itself; None if the instrument is fixed
    base: Array  # (ny, nx)
    surplus: Array  # what the prior's `lift` of A^T z leaves of the whitened residual

    @classmethod
    def of(cls, problem: Problem, theta: Array, fluctuation: Minimum) -> "Auxiliary":
        """From a perturbed solve without data, made at `theta`."""
        values, back = problem.values(theta), fluctuation.backprojection.modes
        surplus = fluctuation.whitened - problem.prior.lift(values, problem.fourier, back)
        if not problem.instrument_parameters:
            return cls(None, back, surplus)
        z = fluctuation.weighted_residual
        return cls(z, back - problem.backproject(values, z), surplus)

    @classmethod
    def zeros(cls, problem: Problem, theta: Array) -> "Auxiliary":
        base = jnp.zeros_like(problem.fourier.frequency)
        whitened = jax.eval_shape(problem.whitener(problem.values(theta)), base)
        samples = jnp.zeros_like(problem.data) if problem.instrument_parameters else None
        return cls(samples, base, jnp.zeros_like(whitened))


def evaluate(problem: Problem, theta: Array, factors: Factors, mean: Sky, z: Auxiliary) -> Point:
    """E and its gradient at `theta`, given the conditional `mean` of the sky at `theta`."""

    def energy(theta: Array) -> Array:
        values = problem.values(theta)
        residual = problem.data - problem.operator(values)(mean)
        centre = 0 if problem.prior.mean is None else problem.prior.mean
        whitened = problem.whitener(values)(mean.modes - centre)
        criterion = problem.noise.chi_square(factors, residual) + dot(whitened, whitened)
        back = z.base if z.samples is None else z.base + problem.backproject(values, z.samples)
        lifted = problem.prior.lift(values, problem.fourier, back) + z.surplus
        total = (criterion + dot(lifted, lifted)) / 2
        if problem.sources is not None:
            total -= problem.sources.log_volume(values)
        return total + problem.space.energy(theta)

    # The mean minimises the criterion, so its own dependence on theta adds nothing.
    return Point(theta, *jax.value_and_grad(energy)(theta))
