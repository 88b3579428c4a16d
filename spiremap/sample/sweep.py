"""The Gibbs sweep: one pure kernel per conditional, and the scan over sweeps.

Each kernel takes ``(key, state)``, then the model, and gives ``(state, info)``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spiremap.core.metropolis import NewtonProposal, Point, adapted
from spiremap.core.pytrees import Array, Flag, Scalar, select
from spiremap.observations.noise import Factors, NoiseState
from spiremap.sample.criterion import (
    DRAW,
    FLUCTUATION,
    MEAN,
    Solution,
    Solver,
    solve,
    solve_in_turn,
    with_mean,
)
from spiremap.sample.evidence import Auxiliary, evaluate
from spiremap.sample.problem import Problem, Sky
from spiremap.solve.cg import CGInfo

CHUNK = 10
"""Sweeps between two looks from the host."""

# An occasional short step gets a chain out of places where the Gaussian shape is wrong.
_SHORT_STEP_CHANCE, _SHORT_STEP = 0.05, 0.2


class Tuning(NamedTuple):
    """From the warm start. A scale times its transpose is a proposal's covariance."""

    scale: Array  # (d, d), for `theta`
    noise_scale: Array
    tolerance_factor: Scalar  # of the solves that move `theta`


class Model(NamedTuple):
    """What a sweep reads and never changes."""

    problem: Problem
    solver: Solver
    tuning: Tuning


class State(NamedTuple):
    theta: Array  # parameters of the prior and of the instrument
    noise: NoiseState
    sky: Sky
    mean: Sky  # conditional mean, given the unknowns that are held while theta moves
    step_size: Scalar  # of the proposal for theta
    # Within a sweep, kept from one kernel for the next.
    factors: Factors = None  # of the noise
    residual: Array | None = None  # y - A x


class ThetaInfo(NamedTuple):
    acceptance: Scalar
    secant: Array  # (2, d): the step proposed, and the change of the gradient along it
    steps: Scalar  # of CG, in all
    solves: CGInfo | None  # those that had to converge


class Info(NamedTuple):
    theta: ThetaInfo
    sky: CGInfo


class Schedule(NamedTuple):
    """What differs from one chunk to the next."""

    first: Scalar  # number of its first sweep
    warm_up: Flag
    sky_every: Scalar  # sweeps; must be 1 if there is a `theta`, whose move forgets the sky


def sweep(
    key: Array, state: State, model: Model, warm_up: Flag, new_sky: Flag
) -> tuple[State, Info]:
    """The paper's Gibbs loop, but with `theta` drawn before the sky and without it.

    Without a `new_sky` only the noise moves, and the solver reports no steps.
    """
    keys = jax.random.split(key, 4)
    state, _ = draw_noise(keys[0], state, model)
    state, theta_info = draw_theta(keys[1], state, model)
    no_solve = CGInfo(jnp.int32(0), jnp.float64(0), jnp.bool_(True))
    state, sky_info = jax.lax.cond(
        new_sky, lambda: draw_sky(keys[2], state, model), lambda: (state, no_solve)
    )
    state, _ = draw_offsets(keys[3], state, model)
    step_size = jnp.where(warm_up, adapted(state.step_size, theta_info.acceptance), state.step_size)
    state = state._replace(step_size=step_size, factors=None, residual=None)
    return state, Info(theta_info, sky_info)


def run_chunk(key: Array, state: State, model: Model, schedule: Schedule) -> tuple[State, Info]:
    """Every state of `CHUNK` sweeps. Keys come from the chain's `key` and the sweep's number."""

    def step(state: State, number: Array) -> tuple[State, tuple[State, Info]]:
        own_key, new_sky = jax.random.fold_in(key, number), (number + 1) % schedule.sky_every == 0
        state, info = sweep(own_key, state, model, schedule.warm_up, new_sky)
        return state, (state, info)

    return jax.lax.scan(step, state, schedule.first + jnp.arange(CHUNK))[1]


def draw_noise(key: Array, state: State, model: Model) -> tuple[State, None]:
    """``p(gamma_n, noise's shape | x) ~ |N|^-1/2 exp(-r^T N^-1 r / 2) / gamma_n``, r = y - A x.

    For white noise on n samples that is Gamma(n / 2, rate = |r|^2 / 2).
    """
    problem = model.problem
    residual = problem.residual(state.theta, state.sky)
    noise, factors = problem.noise.draw(key, state.noise, model.tuning.noise_scale, residual)
    return state._replace(noise=noise, factors=factors, residual=residual), None


class _Move(NamedTuple):
    """What passes from one solve of `draw_theta` to the next."""

    theta: Array  # for the next solve
    start: Sky  # for the next solve; in the end, the mean at `here`
    z: Auxiliary
    here: Point
    acceptance: Array
    secant: Array


def draw_theta(key: Array, state: State, model: Model) -> tuple[State, ThetaInfo]:
    """``p(theta | y, noise) ~ p(theta) N(y; 0, A (R^T R)^-1 A^T + N)``, by Metropolis-Hastings.

    The diffuse sky is integrated out; see `evidence`. Source amplitudes and the sky's mean level
    have flat priors, and are held. It takes three solves: z, the mean here, and the mean there.
    """
    (problem, solver, tuning), theta = model, state.theta
    if not problem.space.names:
        return state, ThetaInfo(jnp.float64(1), jnp.zeros((2, 0)), 0, None)
    solve_key, move_key, accept_key, short_key = jax.random.split(key, 4)
    short = jax.random.bernoulli(short_key, _SHORT_STEP_CHANCE)
    proposal = NewtonProposal(tuning.scale, jnp.where(short, _SHORT_STEP, 1) * state.step_size)
    held = state.sky._replace(modes=with_mean(state.mean.modes, state.sky.modes[0, 0]))

    def keep_auxiliary(move: _Move, solved: Solution) -> _Move:
        return move._replace(z=Auxiliary.of(problem, theta, solved), start=held)

    def accept_then_propose(move: _Move, solved: Solution) -> _Move:
        there = evaluate(problem, move.theta, state.factors, solved.sky, move.z)
        acceptance = solver.agreed(proposal.acceptance(move.here, there)) * solved.info.converged
        there = there._replace(gradient=jax.vmap(solver.agreed)(there.gradient))
        accept = jax.random.uniform(accept_key) < acceptance
        here, mean = select(accept, (there, solved.sky), (move.here, move.start))
        secant = jnp.stack([there.theta - move.here.theta, there.gradient - move.here.gradient])
        return _Move(proposal.draw(move_key, here), mean, move.z, here, acceptance, secant)

    # The energy here is not known yet. Being infinite, it gives way to the first that is found.
    here = Point(theta, jnp.float64(jnp.inf), jnp.zeros_like(theta))
    start, z = jax.tree.map(jnp.zeros_like, held), Auxiliary.zeros(problem, theta)
    move = _Move(theta, start, z, here, jnp.float64(0), jnp.zeros((2, len(theta))))
    steps = [(FLUCTUATION, keep_auxiliary), *[(MEAN._replace(hold=True), accept_then_propose)] * 2]
    solver = solver._replace(tolerance=solver.tolerance * tuning.tolerance_factor)
    move, solves = solve_in_turn(solve_key, problem, solver, state.factors, move, steps)
    # A wild proposal that defeats the solver was rejected above, and spoils nothing.
    needed = jax.tree.map(lambda leaf: leaf[:2], solves)
    info = ThetaInfo(move.acceptance, move.secant, solves.steps.sum(), needed)
    return state._replace(theta=move.here.theta, mean=move.start), info


def draw_sky(key: Array, state: State, model: Model) -> tuple[State, CGInfo]:
    """``x ~ N(Q^-1 (A^T N^-1 y + R^T R m), Q^-1)``, by minimising the perturbed `criterion`."""
    problem = model.problem
    solved = solve(key, problem, model.solver, state.theta, state.factors, state.mean, DRAW)
    return state._replace(sky=solved.sky, residual=problem.data - solved.model), solved.info


def draw_offsets(key: Array, state: State, model: Model) -> tuple[State, None]:
    """``o ~ N(mean of r over its n samples, 1 / (gamma_n n))`` for white noise."""
    assert state.residual is not None
    offsets = model.problem.noise.draw_offsets(key, state.factors, state.residual)
    return state._replace(noise=state.noise._replace(offsets=offsets)), None
