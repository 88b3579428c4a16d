"""Metropolis-Hastings steps on a short vector. Energies are minus log densities."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jax.scipy.stats import logistic

from spiremap.core.pytrees import Array, Scalar, select, take

LONGEST_STEP_SIZE = 1.8  # at 2 the proposal would have no noise
_SHORTEST_STEP_SIZE = 0.02  # empirical
_TARGET_ACCEPTANCE = 0.65  # a little above the optimum of a Langevin step
_ADAPTATION_RATE = 0.4  # settles the step size within a chunk of warm-up
_WALK_LENGTH, _WALK_LENGTH_SCATTER = 1.5, 0.5  # standard deviations; log-normal, to suit any shape
_LEAST_CURVATURE = 0.4  # about what the logistic coordinates alone give
_RIGHT_CURVATURES = (0.6, 1.6)  # measured over assumed; within these, acceptance hardly suffers
_MOST_WIDENING = 5.0  # of a variance, in one chunk of warm-up
_LONGEST_NEWTON_STEP = 8.0  # standard deviations; empirical
_STEEPEST_SECANT = 4  # measured over assumed curvature: caps the weight of a step near a bound
_ROUGH_STEPS = 60  # together they cost about one exact step
_LONG_WALKS, _MOST_STEPS = 2, 16  # a random walk in two dimensions then forgets its start

Energy = Callable[[Array], Array]


class Point(NamedTuple):
    theta: Array  # (d,)
    energy: Array
    gradient: Array  # (d,)


class NewtonProposal(NamedTuple):
    """Go part of the way to the Newton point, and add the noise that a Gaussian would need.

        theta' = theta - h H^-1 g + sqrt(h (2 - h)) H^-1/2 e,   e ~ N(0, I)

    A step size h of 1 is an independent draw from the local Gaussian, a small one a Langevin step,
    and one above 1 overshoots on purpose, which undoes the drag of the variables conditioned on.
    """

    scale: Array  # (d, d): scale @ scale.T is the inverse Hessian
    step_size: Array

    def point(self, here: Point, e: Array) -> Array:
        """theta'."""
        return here.theta + self.scale @ (self._drift(here) + self._deviation() * e)

    def acceptance(self, here: Point, there: Point) -> Array:
        """The Metropolis-Hastings probability of the move."""
        step = jnp.linalg.solve(self.scale, there.theta - here.theta)
        out, back = step - self._drift(here), -step - self._drift(there)
        asymmetry = 0.5 * (out @ out - back @ back) / self._deviation() ** 2
        return _probability(here.energy - there.energy + asymmetry)

    def _drift(self, point: Point) -> Array:
        # Far from the Gaussian shape the Newton point can be anywhere, so the step is capped.
        newton = self.scale.T @ point.gradient
        excess = jnp.maximum(1, jnp.linalg.norm(newton) / _LONGEST_NEWTON_STEP)
        return -self.step_size * newton / excess

    def _deviation(self) -> Array:
        return jnp.sqrt(self.step_size * (2 - self.step_size))


def adapted(step_size: Scalar, acceptance: Scalar) -> jax.Array:
    """The next step size during warm-up."""
    change = jnp.exp(_ADAPTATION_RATE * (acceptance - _TARGET_ACCEPTANCE))
    return jnp.clip(step_size * change, _SHORTEST_STEP_SIZE, LONGEST_STEP_SIZE)


def guided_walk(
    key: Array, exact: Energy, rough: Energy, theta: Array, scale: Array, steps: Scalar
) -> Array:
    """Metropolis steps on the `exact` energy, for when a `rough` version is much cheaper.

    The first and third proposals are the end of a long walk on the rough energy, which can follow a
    curved ridge or cross a plateau. The others are plain steps, in case the rough energy is poor.
    The number of `steps`, 16 at most, must not depend on `theta`.
    """

    own, each_walk = _MOST_STEPS + 1, _ROUGH_STEPS + 1
    chance = _RandomNumbers.draw(key, own + _LONG_WALKS * each_walk, scale)

    def plain(chance: _RandomNumbers, here: Array) -> tuple[Array, Array]:
        return here + chance.step, jnp.float64(0)

    def step_or_jump(chance: _RandomNumbers, here: Array) -> tuple[Array, Array]:
        jump = chance.point, jnp.sum(logistic.logpdf(here) - logistic.logpdf(chance.point))
        return select(chance.jump, jump, plain(chance, here))

    def long_walk(number: Array, here: Array) -> tuple[Array, Array]:
        its = take(chance, own + number // 2 * each_walk + jnp.arange(each_walk))
        there = _walk(
            rough, lambda i, at: step_or_jump(take(its, i), at), its.bar, here, _ROUGH_STEPS
        )
        return there, rough(there) - rough(here)

    def propose(number: Array, here: Array) -> tuple[Array, Array]:
        return jax.lax.cond(
            (number % 2 == 1) & (number < 2 * _LONG_WALKS),
            lambda: long_walk(number, here),
            lambda: plain(take(chance, number), here),
        )

    return _walk(exact, propose, chance.bar, theta, jnp.minimum(steps, _MOST_STEPS))


class _RandomNumbers(NamedTuple):
    """All the random numbers of many steps, from one draw, as each draw compiles a generator."""

    step: Array  # (steps, d): of a random walk
    point: Array  # (steps, d): from a flat prior, which is a standard logistic in these coordinates
    jump: Array  # whether to take that point
    bar: Array  # uniform: a move is taken if its probability is higher

    @classmethod
    def draw(cls, key: Array, steps: int, scale: Array) -> "_RandomNumbers":
        uniform = jax.random.uniform(key, (steps, len(scale) + 3), minval=np.finfo(float).eps)
        normal = special.ndtri(uniform[:, 2:])
        length = _WALK_LENGTH * jnp.exp(_WALK_LENGTH_SCATTER * normal[:, :1])
        step, point = length * normal[:, 1:] @ scale.T, special.logit(uniform[:, 3:])
        return cls(step, point, uniform[:, 0] < 0.5, uniform[:, 1])


def _walk(
    energy_of: Energy,
    propose: Callable[[Array, Array], tuple[Array, Array]],
    bars: Array,
    theta: Array,
    steps: Scalar,
) -> Array:
    """``propose(step number, here)`` gives a point and the log of its Hastings factor."""

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        here, energy = state
        there, asymmetry = propose(number, here)
        # Step 0 goes nowhere and only finds the energy, which is thus compiled once.
        there = jnp.where(number == 0, here, there)
        new_energy = energy_of(there)
        accept = bars[number] < _probability(energy - new_energy + asymmetry)
        return select(accept, (there, new_energy), state)

    return jax.lax.fori_loop(0, steps + 1, step, (theta, jnp.float64(jnp.inf)))[0]


def scale_from(hessian: np.ndarray) -> np.ndarray:
    """A square root of the inverse Hessian, safe where that is flat or curved the wrong way."""
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return directions / np.sqrt(np.maximum(abs(curvatures), _LEAST_CURVATURE))


def curvature_scale(
    energy: Callable[[np.ndarray], float], theta: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Refine `scale` with second differences over about one standard deviation."""
    hessian, centre = np.empty_like(scale), energy(theta)

    def curvature(step: np.ndarray) -> float:
        return energy(theta + step) + energy(theta - step) - 2 * centre

    np.fill_diagonal(hessian, [curvature(step) for step in scale.T])
    for i, j in itertools.combinations(range(len(theta)), 2):
        both = curvature(scale[:, i] + scale[:, j])
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    inverse = np.linalg.inv(scale)
    return scale_from(inverse.T @ hessian @ inverse)


def rescaled(scale: np.ndarray, secants: np.ndarray) -> tuple[np.ndarray, bool]:
    """`scale` corrected by the curvature along (n, 2, d) secants, and whether it was near."""
    steps, changes = np.linalg.solve(scale, secants[:, 0].T), scale.T @ secants[:, 1].T
    length = np.linalg.norm(steps, axis=0) + 1e-30
    steepness = np.linalg.norm(changes, axis=0) / _STEEPEST_SECANT
    changes = np.nan_to_num(changes / np.maximum(length, steepness))
    steps, prior = steps / length, np.eye(len(scale)) / 2
    hessian = np.linalg.solve(steps @ steps.T + prior, steps @ changes.T + prior)
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    right = bool(np.all((curvatures > _RIGHT_CURVATURES[0]) & (curvatures < _RIGHT_CURVATURES[1])))
    root = scale @ directions / np.sqrt(np.maximum(curvatures, 1 / _MOST_WIDENING))
    return scale_from(np.linalg.inv(root @ root.T)), right


def _probability(log_ratio: Array) -> Array:
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
