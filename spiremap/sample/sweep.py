"""The Gibbs sweep: one pure kernel per conditional, and the scan over sweeps.

Each kernel takes ``(key, state)``, then what it conditions on, and gives ``(state, info)``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spiremap.core.metropolis import adapted
from spiremap.core.pytrees import Array, Flag, Scalar, select
from spiremap.observations.noise import Factors, NoiseState
from spiremap.sample.criterion import DRAW, Job, solve
from spiremap.sample.evidence import Auxiliary
from spiremap.sample.state import Info, Model, State, ThetaInfo
from spiremap.sample.theta import draw_theta_and_sky
from spiremap.solve.cg import CGInfo

CHUNK = 10
"""Sweeps between two looks from the host."""


class Schedule(NamedTuple):
    """What differs from one chunk to the next."""

    first: Scalar  # number of its first sweep
    warm_up: Flag
    full_every: Scalar  # sweeps; see `sweep`. It must divide `CHUNK`


class Chunk(NamedTuple):
    last: State
    states: State  # with the sweep as first axis
    info: Info


class Given(NamedTuple):
    """What the sky and `theta` are drawn under, kept from one sweep for the next."""

    noise: NoiseState
    factors: Factors  # of that noise
    z: Auxiliary | None  # None if there is no `theta`


def sweep(
    key: Array, state: State, given: Given, model: Model, warm_up: Flag, full: Flag
) -> tuple[State, Given, Factors, Info]:
    """The paper's Gibbs loop, but with `theta` drawn before the sky and without it.

    A sweep that is not `full` saves solves. With no `theta` it keeps the sky, and the solver
    reports no steps. With one, it needs the `given` noise to be that of the sweep before.
    Also returned are the factors of the new state's noise.
    """
    keys = jax.random.split(key, 8)
    state = state._replace(noise=given.noise)
    if given.z is None:
        state, info = draw_sky(keys[0], state, given.factors, model, full)
    else:
        state, z, info = draw_theta_and_sky(keys[:6], state, given.z, given.factors, model, full)
        given = given._replace(z=z)
        step_size = adapted(state.step_size, info.theta.acceptance)
        state = state._replace(step_size=jnp.where(warm_up, step_size, state.step_size))
    residual = model.problem.residual(state.theta, state.sky)
    state, _ = draw_offsets(keys[6], state, given.factors, residual, model)
    state, factors = draw_noise(keys[7], state, residual, model)
    return state, given, factors, info


def run_chunk(key: Array, state: State, model: Model, schedule: Schedule) -> Chunk:
    """Every state of `CHUNK` sweeps. Keys come from the chain's `key` and the sweep's number.

    Until the next full sweep, `theta` goes on under one noise, and each new noise is a side branch
    of the chain. Being one Gibbs step from a draw of the posterior, it is a draw too.
    """
    problem, every = model.problem, schedule.full_every

    def step(
        carry: tuple[State, Given], i: Array
    ) -> tuple[tuple[State, Given], tuple[State, Info]]:
        own_key = jax.random.fold_in(key, schedule.first + i)
        state, given, factors, info = sweep(
            own_key, *carry, model, schedule.warm_up, i % every == 0
        )
        adopted = given.z is None or (i + 1) % every == 0
        noise, factors = select(adopted, (state.noise, factors), given[:2])
        return (state, Given(noise, factors, given.z)), (state, info)

    z = Auxiliary.zeros(problem, state.theta, state.sky) if problem.space.names else None
    given = Given(state.noise, problem.noise.factorise(state.noise), z)
    (last, _), (states, info) = jax.lax.scan(step, (state, given), jnp.arange(CHUNK))
    return Chunk(last, states, info)


def draw_sky(
    key: Array, state: State, factors: Factors, model: Model, wanted: Flag
) -> tuple[State, Info]:
    """``x ~ N(Q^-1 (A^T N^-1 y + R^T R m), Q^-1)``, by minimising the perturbed `criterion`."""

    def draw() -> tuple[State, CGInfo]:
        solved = solve(
            Job(key, state.theta, state.mean, DRAW), model.problem, model.solver, factors
        )
        return state._replace(sky=solved.x), solved.info

    no_solve = CGInfo(jnp.int32(0), jnp.float64(0), jnp.bool_(True))
    drawn, info = jax.lax.cond(wanted, draw, lambda: (state, no_solve))
    return drawn, Info(ThetaInfo(jnp.float64(1), jnp.zeros((2, 0)), 0, None), info)


def draw_offsets(
    key: Array, state: State, factors: Factors, residual: Array, model: Model
) -> tuple[State, None]:
    """``o ~ N(mean of r over its n samples, 1 / (gamma_n n))`` for white noise, r = y - A x."""
    offsets = model.problem.noise.draw_offsets(key, factors, residual)
    return state._replace(noise=state.noise._replace(offsets=offsets)), None


def draw_noise(key: Array, state: State, residual: Array, model: Model) -> tuple[State, Factors]:
    """``p(gamma_n, noise's shape | x) ~ |N|^-1/2 exp(-r^T N^-1 r / 2) / gamma_n``.

    For white noise on n samples that is Gamma(n / 2, rate = |r|^2 / 2).
    """
    noise, factors = model.problem.noise.draw(key, state.noise, model.tuning.noise_scale, residual)
    return state._replace(noise=noise), factors
