"""Metropolis-Hastings steps on a short vector. Energies are minus log densities."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import logistic

from spiremap.core.pytrees import Array, select

LONGEST_REACH = 1.8
_TARGET_ACCEPTANCE = 0.65
_LONGEST_WAY = 8.0  # standard deviations
_EXACT_STEPS, _ROUGH_STEPS = 4, 60

Energy = Callable[[Array], Array]


class Point(NamedTuple):
    theta: Array  # (d,)
    energy: Array
    gradient: Array  # (d,)


class NewtonProposal(NamedTuple):
    """Go `reach` times the way to the Newton point, and add the noise that a Gaussian would need.

    A reach of 1 is an independent draw from the local Gaussian, a small one a Langevin step, and
    one above 1 overshoots on purpose, which undoes the drag of the variables being conditioned on.
    """

    scale: Array  # (d, d): scale @ scale.T is the inverse Hessian
    reach: Array

    def draw(self, key: Array, here: Point) -> Array:
        noise = jax.random.normal(key, here.theta.shape, here.theta.dtype)
        return here.theta + self.scale @ (self._drift(here) + self._spread() * noise)

    def acceptance(self, here: Point, there: Point) -> Array:
        """The Metropolis-Hastings probability of the move."""
        step = jnp.linalg.solve(self.scale, there.theta - here.theta)
        out, back = step - self._drift(here), -step - self._drift(there)
        asymmetry = 0.5 * (out @ out - back @ back) / self._spread() ** 2
        return _probability(here.energy - there.energy + asymmetry)

    def _drift(self, point: Point) -> Array:
        # Far from the Gaussian shape the Newton point can be anywhere, so the way there is capped.
        way = self.scale.T @ point.gradient
        return -self.reach * way / jnp.maximum(1, jnp.linalg.norm(way) / _LONGEST_WAY)

    def _spread(self) -> Array:
        return jnp.sqrt(self.reach * (2 - self.reach))


def adapted(reach: Array, acceptance: Array) -> Array:
    """The next reach during warm-up."""
    return jnp.clip(reach * jnp.exp(0.4 * (acceptance - _TARGET_ACCEPTANCE)), 0.02, LONGEST_REACH)


def guided_walk(key: Array, exact: Energy, rough: Energy, theta: Array, scale: Array) -> Array:
    """Metropolis steps on the `exact` energy, for when a `rough` version is much cheaper.

    Half the proposals are the end of a long walk on the rough energy, which can follow a curved
    ridge or cross a plateau. The others are plain steps, in case the rough energy is poor.
    """

    def plain(key: Array, here: Array) -> tuple[Array, Array]:
        length_key, step_key = jax.random.split(key)
        length = 1.5 * jnp.exp(0.5 * jax.random.normal(length_key))
        return here + length * scale @ jax.random.normal(step_key, here.shape), jnp.float64(0)

    def step_or_jump(key: Array, here: Array) -> tuple[Array, Array]:
        # A flat prior is a standard logistic in these coordinates.
        step_key, jump_key, choice_key = jax.random.split(key, 3)
        there = jax.random.logistic(jump_key, here.shape)
        jump = there, jnp.sum(logistic.logpdf(here) - logistic.logpdf(there))
        return select(jax.random.bernoulli(choice_key), jump, plain(step_key, here))

    def long_walk(key: Array, here: Array) -> tuple[Array, Array]:
        there = _walk(key, rough, lambda key, _, at: step_or_jump(key, at), here, _ROUGH_STEPS)
        return there, rough(there) - rough(here)

    def propose(key: Array, number: Array, here: Array) -> tuple[Array, Array]:
        return jax.lax.cond(number % 2 == 1, long_walk, plain, key, here)

    return _walk(key, exact, propose, theta, _EXACT_STEPS)


def _walk(
    key: Array, energy_of: Energy, propose: Callable[..., Array], theta: Array, steps: int
) -> Array:
    """``propose(key, step number, here)`` gives a point and the log of its Hastings factor."""

    def step(state: tuple[Array, Array], number: Array) -> tuple[Array, None]:
        (here, energy), keys = state, jax.random.split(jax.random.fold_in(key, number))
        there, asymmetry = propose(keys[0], number, here)
        # Step 0 goes nowhere and only finds the energy, which is thus compiled once.
        there = jnp.where(number == 0, here, there)
        new_energy = energy_of(there)
        accept = jax.random.uniform(keys[1]) < _probability(energy - new_energy + asymmetry)
        return select(accept, (there, new_energy), state), None

    return jax.lax.scan(step, (theta, jnp.float64(jnp.inf)), jnp.arange(steps + 1))[0][0]


def scale_from(hessian: np.ndarray) -> np.ndarray:
    """A square root of the inverse Hessian, safe where that is flat or curved the wrong way."""
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    # The logistic coordinates alone give a curvature of about this much.
    return directions / np.sqrt(np.maximum(abs(curvatures), 0.4))


def rescaled(scale: np.ndarray, secants: np.ndarray) -> tuple[np.ndarray, bool]:
    """`scale` corrected by the curvature met on (n, 2, d) secants, and if it was about right."""
    steps, changes = np.linalg.solve(scale, secants[:, 0].T), scale.T @ secants[:, 1].T
    length = np.linalg.norm(steps, axis=0) + 1e-30
    # A step that hit a wall must not outweigh all the others.
    changes = np.nan_to_num(changes / np.maximum(length, np.linalg.norm(changes, axis=0) / 4))
    steps, prior = steps / length, np.eye(len(scale)) / 2
    hessian = np.linalg.solve(steps @ steps.T + prior, steps @ changes.T + prior)
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    right = bool(np.all((curvatures > 0.6) & (curvatures < 1.6)))
    root = scale @ directions / np.sqrt(np.maximum(curvatures, 0.2))
    return scale_from(np.linalg.inv(root @ root.T)), right


def _probability(log_ratio: Array) -> Array:
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
