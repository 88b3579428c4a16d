"""The sky's Gaussian conditional: its mean, and draws by minimising a perturbed criterion.

    x | rest ~ N(Q^-1 (A^T N^-1 y + R^T R m), Q^-1),   Q = A^T N^-1 A + R^T R

where m is the prior's mean. With n ~ N(0, N) and e ~ N(0, I), an exact draw is the minimum of

    J(x) = (y + n - A x)^T N^-1 (y + n - A x) + || R (x - m) - e ||^2
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.errors import SolverError
from spiremap.core.pytrees import Array, Flag, Scalar, Values, adjoint, dot, two_keys
from spiremap.observations.noise import Factors
from spiremap.sample.problem import Problem, Sky
from spiremap.solve.cg import CGInfo, conjugate_gradients
from spiremap.solve.preconditioner import Preconditioner

TOLERANCE = 0.02
"""On r.z: the squared error in posterior standard deviations, summed over all the modes."""

MAX_STEPS = 3000
"""A hundred times what a solve usually takes."""


class Solver(NamedTuple):
    preconditioner: Preconditioner
    source_variance: Array  # (slots, 3): of the amplitudes, with the diffuse sky unknown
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


class Solution(NamedTuple):
    sky: Sky
    model: Array  # A x
    weighted_residual: Array  # N^-1 (y + n - A x)
    whitened: Array  # R (x - m) - e
    backprojection: Array  # (ny, nx): A^T weighted_residual, found as R^T whitened, its equal
    info: CGInfo


def solve(
    key: Array,
    problem: Problem,
    solver: Solver,
    theta: Array,
    factors: Factors,
    start: Sky,
    criterion: Criterion,
) -> Solution:
    """Minimise J at the hyperparameters `theta` and the noise's `factors`."""
    values, noise, dtype = problem.values(theta), problem.noise, problem.data.dtype
    forward, whiten = problem.operator(values), problem.whitener(values)
    backward, unwhiten = adjoint(forward, start), adjoint(whiten, start.modes)

    y = jnp.where(criterion.data, problem.data, 0)
    noise_key, prior_key = two_keys(key)

    def perturbations() -> tuple[Array, Array]:
        e = problem.prior.perturbation(prior_key, problem.fourier)
        return noise.perturbation(noise_key, factors), e

    none = jnp.zeros_like(y), jnp.zeros_like(jax.eval_shape(whiten, start.modes))
    weighted_n, e = jax.lax.cond(criterion.perturb, perturbations, lambda: none)

    def gradient(sky: Sky, affine: Array) -> tuple[Sky, tuple[Array, Array, Array, Array]]:
        model = forward(sky)
        weighted = noise.weigh(factors, jnp.where(affine, y, 0) - model)
        weighted += jnp.where(affine, weighted_n, 0)
        deviation = problem.prior.deviation(sky.modes, affine & criterion.data)
        whitened = whiten(deviation) - jnp.where(affine, e, 0)
        of_data, of_prior = backward(weighted), unwhiten(whitened)
        total = Sky(of_prior - of_data.modes, -of_data.amplitudes)
        return total, (model, weighted, whitened, of_prior)

    precondition = _preconditioner(problem, solver, values, criterion.hold)
    sky, terms, info = conjugate_gradients(
        gradient, precondition, start, solver.tolerance, solver.max_steps, solver.agreed
    )
    model, weighted, whitened, back = terms
    if noise.free_level:
        # The zero level: the offsets average to nothing over the samples.
        level = (dot(noise.good, y - model) / dot(noise.good, noise.good)).astype(dtype)
        sky = sky._replace(
            modes=with_mean(sky.modes, sky.modes[0, 0] + level * sky.modes.size**0.5)
        )
        model += level
    return Solution(sky, model, weighted, whitened, back, info)


jitted_solve = jit(solve)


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
    inverse, variance = solver.preconditioner.at(root), jnp.where(hold, 0, solver.source_variance)

    def trade(amplitudes: Array) -> Sky:
        """A source can trade places with the part of the diffuse sky that the data see."""
        assert sources is not None
        seen = solver.preconditioner.seen_share(root) * sources.gain(values)
        return Sky(-seen * sources.modes(amplitudes), amplitudes)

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
