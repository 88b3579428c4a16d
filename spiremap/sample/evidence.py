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

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spiremap.core.metropolis import Point
from spiremap.core.pytrees import Array, adjoint, dot, minus, plus
from spiremap.observations.noise import Factors
from spiremap.priors.sky_model import Unknowns
from spiremap.sample.problem import Problem
from spiremap.solve.draw import Minimum


class Auxiliary(NamedTuple):
    """The vector z, kept so that ``A^T z = base + A^T samples`` for any instrument."""

    samples: Any  # z itself; None if the instrument is fixed
    base: Unknowns
    surplus: Any  # what the prior's `lift` of A^T z leaves of the whitened residual

    @classmethod
    def of(cls, problem: Problem, theta: Array, fluctuation: Minimum) -> "Auxiliary":
        """From a perturbed solve without data, made at `theta`."""
        values, back = problem.values(theta), fluctuation.backprojection
        surplus = minus(fluctuation.whitened, problem.sky.lift(values, back))
        if not problem.instrument_parameters:
            return cls(None, back, surplus)
        z = fluctuation.weighted_residual
        return cls(z, minus(back, adjoint(problem.operator(values), back)(z)), surplus)

    @classmethod
    def zeros(cls, problem: Problem, theta: Array, like: Unknowns) -> "Auxiliary":
        whitened = jax.eval_shape(problem.sky.whitener(problem.values(theta)), like)
        samples = problem.data if problem.instrument_parameters else None
        return jax.tree.map(jnp.zeros_like, cls(samples, like, whitened))


def evaluate(
    problem: Problem, theta: Array, factors: Factors, mean: Unknowns, z: Auxiliary
) -> Point:
    """E and its gradient at `theta`, given the conditional `mean` of the sky at `theta`."""

    def energy(theta: Array) -> Array:
        values, back = problem.values(theta), z.base
        if z.samples is not None:
            back = plus(back, adjoint(problem.operator(values), back)(z.samples))
        lifted = plus(problem.sky.lift(values, back), z.surplus)
        total = problem.energy(theta, factors, mean) + dot(lifted, lifted) / 2
        return total - problem.sky.log_volume(values) + problem.space.energy(theta)

    # The mean minimises the criterion, so its own dependence on theta adds nothing.
    return Point(theta, *jax.value_and_grad(energy)(theta))
