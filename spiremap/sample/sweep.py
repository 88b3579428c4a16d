"""One sweep of the sampler, as a pure function, and the scan over sweeps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.metropolis import Energy, NewtonProposal, Point, adapted, guided_walk
from spiremap.core.pytrees import Array, Values, select
from spiremap.observations.timelines.noise import Metric
from spiremap.sample import evidence
from spiremap.sample.criterion import Solution, Solver, Task, solve
from spiremap.sample.problem import Problem, Sky
from spiremap.solve.cg import CGInfo

CHUNK = 10
"""Sweeps between two looks from the host."""


class Tuning(NamedTuple):
    """Proposal shapes from the warm start."""

    scale: Array  # (d, d), for `theta`
    drift_scale: Array
    tighten: Array  # factor on the tolerance of the solves that move `theta`


class State(NamedTuple):
    theta: Array  # parameters of the prior and of the instrument
    drift_theta: Array
    gamma: Array  # (detectors,) noise precisions
    offsets: Array  # (lines,)
    sky: Sky
    mean: Sky  # conditional mean, given the unknowns that are held while theta moves
    reach: Array


class Info(NamedTuple):
    acceptance: Array
    solves: CGInfo  # (solves,), the map's draw last
    secant: Array  # (2, d): the step proposed, and the change of the gradient along it


def sweep(
    key: Array, problem: Problem, solver: Solver, tuning: Tuning, state: State, warm_up: Array
) -> tuple[State, Info]:
    """Draw the noise given the sky, then `theta` without the sky, then the sky and the offsets."""
    noise_key, sky_key, offset_key = jax.random.split(key, 3)
    state, metric = draw_noise(noise_key, problem, tuning, state)
    state, model, info = draw_theta_and_sky(sky_key, problem, solver, tuning, metric, state)
    offsets = draw_offsets(offset_key, problem, metric, problem.data - model)
    reach = jnp.where(warm_up, adapted(state.reach, info.acceptance), state.reach)
    return state._replace(offsets=offsets, reach=reach), info


def run_chunk(
    key: Array,
    problem: Problem,
    solver: Solver,
    tuning: Tuning,
    state: State,
    first: Array,
    warm_up: Array,
) -> tuple[State, Info]:
    """Every state of `CHUNK` sweeps. Keys come from the chain's `key` and the sweep's number."""

    def step(state: State, number: Array) -> tuple[State, tuple[State, Info]]:
        state, info = sweep(
            jax.random.fold_in(key, number), problem, solver, tuning, state, warm_up
        )
        return state, (state, info)

    return jax.lax.scan(step, state, first + jnp.arange(CHUNK))[1]


def draw_noise(key: Array, problem: Problem, tuning: Tuning, state: State) -> tuple[State, Metric]:
    """The drift's parameters, then the detectors' precisions, with the drifts integrated out."""
    noise, space, dtype = problem.noise, problem.drift_space, problem.data.dtype
    drift_key, gamma_key = jax.random.split(key)
    model = problem.operator(problem.values(state.theta))(state.sky)
    residual = problem.data - model - state.offsets[:, None]
    drift_theta = state.drift_theta
    if space.names:
        projected = noise.project(state.gamma, residual)

        def energy(misfit: Callable[[Values, Array], Array]) -> Energy:
            return lambda theta: misfit(space.values(theta, dtype), projected) + space.energy(theta)

        exact, rough = energy(noise.drift_energy), energy(noise.rough_drift_energy)
        drift_theta = guided_walk(drift_key, exact, rough, drift_theta, tuning.drift_scale)
    metric = noise.metric(space.values(drift_theta, dtype), jnp.ones_like(state.gamma))
    gamma = state.gamma
    if noise.sampled:
        by_line = noise.weigh(metric, residual)[1].astype(gamma.dtype)
        chi_square = jax.ops.segment_sum(by_line, noise.detector, len(gamma))
        shape, rate = (
            noise.gamma_prior[0] + noise.freedom / 2,
            noise.gamma_prior[1] + chi_square / 2,
        )
        gamma = jax.random.gamma(gamma_key, shape.astype(gamma.dtype), dtype=gamma.dtype) / rate
    metric = metric._replace(precision=gamma[noise.detector].astype(dtype))
    return state._replace(drift_theta=drift_theta, gamma=gamma), metric


def draw_offsets(key: Array, problem: Problem, metric: Metric, residual: Array) -> Array:
    """Each line's offset, (lines,), given data less model."""
    noise = problem.noise
    if noise.group is None:
        return jnp.zeros_like(metric.precision)
    precision = metric.precision * noise.pooled(jnp.sum(metric.flat, axis=1))
    normal = jax.random.normal(key, precision.shape, precision.dtype)[noise.group]
    return noise.level(residual, metric.flat) + normal / jnp.sqrt(jnp.maximum(precision, 1e-20))


class _Move(NamedTuple):
    """What passes from one solve of a sweep to the next."""

    theta: Array  # for the next solve
    start: Sky  # for the next solve
    z: evidence.Auxiliary
    here: Point
    mean: Sky  # at `here`
    acceptance: Array
    secant: Array
    model: Array  # of the latest solve


def draw_theta_and_sky(
    key: Array, problem: Problem, solver: Solver, tuning: Tuning, metric: Metric, state: State
) -> tuple[State, Array, Info]:
    """Move `theta` on the evidence, then draw the sky. Also returns that sky's timelines.

    This takes four solves: the auxiliary vector, the mean here, the mean at the proposal, and the
    draw. They run in a loop, each followed by its own epilogue, so that the solver compiles once.
    Source amplitudes and the sky's mean level have flat priors, and are held while `theta` moves.
    """
    solve_key, move_key, accept_key, reach_key = jax.random.split(key, 4)
    if not problem.space.names:
        return _draw_sky_alone(solve_key, problem, solver, metric, state)
    # An occasional short step gets a chain out of places where the Gaussian shape is wrong.
    short = jax.random.uniform(reach_key) < 0.05
    proposal = NewtonProposal(tuning.scale, jnp.where(short, 0.2, 1) * state.reach)

    def after_auxiliary(stage: Array, move: _Move, solved: Solution) -> _Move:
        return move._replace(z=evidence.auxiliary(problem, move.theta, solved), start=move.mean)

    def after_mean(stage: Array, move: _Move, solved: Solution) -> _Move:
        point = evidence.evaluate(problem, move.theta, metric, solved.sky, move.z)
        acceptance = proposal.acceptance(move.here, point) * solved.info.converged
        acceptance = jnp.where(stage == 1, 1, acceptance)
        accept = jax.random.uniform(accept_key) < acceptance
        here, mean = select(accept, (point, solved.sky), (move.here, move.mean))
        theta = jnp.where(stage == 1, proposal.draw(move_key, here), here.theta)
        secant = jnp.stack([point.theta - move.here.theta, point.gradient - move.here.gradient])
        return _Move(theta, mean, move.z, here, mean, acceptance, secant, move.model)

    def after_draw(stage: Array, move: _Move, solved: Solution) -> _Move:
        return move._replace(start=solved.sky, model=solved.model)

    def run(move: _Move, stage: Array) -> tuple[_Move, CGInfo]:
        task = Task(
            data=stage > 0,
            perturb_noise=stage % 3 == 0,
            perturb_prior=stage % 3 == 0,
            hold=stage < 3,
            tighten=jnp.where(stage < 3, tuning.tighten, 1),
        )
        key = jax.random.fold_in(solve_key, stage)
        solved = solve(key, problem, solver, move.theta, metric, move.start, task)
        epilogues = after_auxiliary, after_mean, after_draw
        return jax.lax.switch((stage + 1) // 2, epilogues, stage, move, solved), solved.info

    whitened = problem.prior.whitener(problem.values(state.theta))(state.sky.modes)
    held = state.sky._replace(modes=state.mean.modes.at[0, 0].set(state.sky.modes[0, 0]))
    dual = jnp.zeros_like(problem.data) if problem.fits_instrument else None
    move = _Move(
        theta=state.theta,
        start=jax.tree.map(jnp.zeros_like, held),
        z=evidence.Auxiliary(dual, jnp.zeros_like(held.modes), jnp.zeros_like(whitened)),
        here=Point(state.theta, jnp.float64(0), jnp.zeros_like(state.theta)),
        mean=held,
        acceptance=jnp.float64(0),
        secant=jnp.zeros((2, len(state.theta))),
        model=jnp.zeros_like(problem.data),
    )
    move, solves = jax.lax.scan(run, move, np.arange(4))
    # A wild proposal that defeats the solver was rejected above, and spoils nothing.
    solves = solves._replace(converged=solves.converged.at[2].set(True))
    state = state._replace(theta=move.theta, sky=move.start, mean=move.mean)
    return state, move.model, Info(move.acceptance, solves, move.secant)


def _draw_sky_alone(
    key: Array, problem: Problem, solver: Solver, metric: Metric, state: State
) -> tuple[State, Array, Info]:
    """With no `theta` to move there is one solve, and the mean is left for the host to renew."""
    task = Task(data=True, perturb_noise=True, perturb_prior=True, hold=False, tighten=1.0)
    solved = solve(key, problem, solver, state.theta, metric, state.mean, task)
    solves = jax.tree.map(jnp.atleast_1d, solved.info)
    return (
        state._replace(sky=solved.sky),
        solved.model,
        Info(jnp.float64(1), solves, jnp.zeros((2, 0))),
    )
