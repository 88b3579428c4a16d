"""The sky's Gaussian conditional: its mean, and draws by minimising a perturbed criterion.

    x | rest ~ N(Q^-1 (A^T N^-1 y + R^T R m), Q^-1),   Q = A^T N^-1 A + R^T R

where m is the prior's mean. With n ~ N(0, N) and e ~ N(0, I), an exact draw is the minimum of

    J(x) = (y + n - A x)^T N^-1 (y + n - A x) + || R (x - m) - e ||^2
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.errors import SolverError
from spiremap.core.pytrees import Array, Flag, Scalar, Values, adjoint, dot, stack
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
    perturb_noise: Flag  # n
    perturb_prior: Flag  # e
    hold: Flag = False  # leave the unknowns that have flat priors as they start


MEAN = Criterion(True, False, False)
DRAW = Criterion(True, True, True)
FLUCTUATION = Criterion(False, True, True, hold=True)  # a draw less the mean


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

    noise_key, prior_key = jax.random.split(key)
    y = jnp.where(criterion.data, problem.data, 0)
    weighted_n = jax.lax.cond(
        criterion.perturb_noise,
        lambda: noise.perturbation(noise_key, factors),
        lambda: jnp.zeros_like(y),
    )
    e = jnp.where(
        criterion.perturb_prior, problem.prior.perturbation(prior_key, problem.fourier), 0
    )

    def gradient(sky: Sky, affine: Array) -> Sky:
        misfit = noise.weigh(factors, forward(sky) - jnp.where(affine, y, 0))
        total = backward(misfit - jnp.where(affine, weighted_n, 0))
        deviation = problem.prior.deviation(sky.modes, affine & criterion.data)
        prior = unwhiten(whiten(deviation) - jnp.where(affine, e, 0))
        return total._replace(modes=total.modes + prior)

    precondition = _preconditioner(problem, solver, values, criterion.hold)
    sky, info = conjugate_gradients(
        gradient, precondition, start, solver.tolerance, solver.max_steps, solver.agreed
    )
    model, whitened = forward(sky), whiten(problem.prior.deviation(sky.modes, criterion.data)) - e
    weighted_residual = noise.weigh(factors, y - model) + weighted_n
    if noise.free_level:
        # The zero level: the offsets average to nothing over the samples.
        level = (dot(noise.good, y - model) / dot(noise.good, noise.good)).astype(dtype)
        sky = sky._replace(
            modes=with_mean(sky.modes, sky.modes[0, 0] + level * sky.modes.size**0.5)
        )
        model += level
    return Solution(sky, model, weighted_residual, whitened, unwhiten(whitened), info)


jitted_solve = jit(solve)


class Position(Protocol):
    """Where the next solve is made."""

    @property
    def theta(self) -> Array: ...
    @property
    def start(self) -> Sky: ...


Carry = TypeVar("Carry", bound=Position)


def solve_in_turn(
    key: Array,
    problem: Problem,
    solver: Solver,
    factors: Factors,
    carry: Carry,
    steps: Sequence[tuple[Criterion, Callable[[Carry, Solution], Carry]]],
) -> tuple[Carry, CGInfo]:
    """``for criterion, then in steps: carry = then(carry, solve(criterion, at carry))``.

    It is traced as a scan, so that the solver and each function compile once however often used.
    """
    functions = list(dict.fromkeys(then for _, then in steps))

    def step(carry: Carry, each: tuple[Array, Criterion, Array]) -> tuple[Carry, CGInfo]:
        key, criterion, function = each
        solved = solve(key, problem, solver, carry.theta, factors, carry.start, criterion)
        return jax.lax.switch(function, functions, carry, solved), solved.info

    criteria = stack([criterion for criterion, _ in steps])
    numbers = np.array([functions.index(then) for _, then in steps])
    return jax.lax.scan(step, carry, (jax.random.split(key, len(steps)), criteria, numbers))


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
