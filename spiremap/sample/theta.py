"""The kernel that moves `theta` with the diffuse sky integrated out, and then draws the sky.

A perturbed solve without data splits its random numbers into two orthogonal parts: the sky's
fluctuation about its mean, and the residual z. They are independent, so one solve gives both a draw
of the sky and the z of the next move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spiremap.core.metropolis import NewtonProposal, Point
from spiremap.core.pytrees import Array, Flag, select, stack, take
from spiremap.observations.noise import Factors
from spiremap.priors.sky_model import Unknowns
from spiremap.sample.criterion import DRAW, FLUCTUATION, MEAN, TOLERANCE, Job, solve
from spiremap.sample.evidence import Auxiliary, evaluate
from spiremap.sample.state import Info, Model, State, ThetaInfo
from spiremap.solve.cg import CGInfo
from spiremap.solve.draw import Minimum

# An occasional short step gets a chain out of places where the Gaussian shape is wrong.
_SHORT_STEP_CHANCE, _SHORT_STEP = 0.05, 0.2
_Z, _MEAN_HERE, _MEAN_THERE, _SKY = range(4)  # the solves, in order


class _Move(NamedTuple):
    """What passes from one solve to the next."""

    here: Point
    mean: Unknowns  # at `here`
    sky: Unknowns
    z: Auxiliary
    acceptance: Array
    secant: Array


def draw_theta_and_sky(
    keys: Array, state: State, z: Auxiliary, factors: Factors, model: Model, new_z: Flag
) -> tuple[State, Auxiliary, Info]:
    """``p(theta | y, noise) ~ p(theta) N(y; 0, A (R^T R)^-1 A^T + N)`` by Metropolis-Hastings.

    See `evidence`. It takes six `keys`, and four solves: z, the mean here, the mean there, and the
    sky. Unless `new_z`, the first is saved, and `z` must be the last call's, under the same noise.
    That will not do for a problem that `holds` unknowns while `theta` moves.
    """
    problem, solver, tuning = model
    shortness, bar = jax.random.uniform(keys[4], (2,))
    step_size = jnp.where(shortness < _SHORT_STEP_CHANCE, _SHORT_STEP, 1) * state.step_size
    proposal = NewtonProposal(tuning.scale, step_size)
    normal = jax.random.normal(keys[5], state.theta.shape)
    last = DRAW if problem.holds else FLUCTUATION
    criteria = jax.tree.map(
        jnp.asarray, stack([FLUCTUATION, *[MEAN._replace(hold=True)] * 2, last])
    )
    # A sky that is the sum of two solves has the errors of both.
    tight = jnp.minimum(tuning.tolerance_factor, 1 if problem.holds else 1 / 2)

    def step(number: Array, carry: tuple[_Move, CGInfo]) -> tuple[_Move, CGInfo]:
        (move, solves), criterion = carry, take(criteria, number)
        theta = jnp.where(number == _MEAN_THERE, proposal.point(move.here, normal), move.here.theta)
        start = jax.tree.map(lambda leaf: leaf * criterion.data, move.mean)
        tolerance = TOLERANCE * jnp.where(criterion.hold, tight, 1)
        job = Job(keys[number], theta, start, criterion, tolerance)
        solved = solve(job, problem, solver, factors)

        def keep_draw(solved: Minimum) -> _Move:
            sky = jax.tree.map(lambda x, m: x + m * ~criterion.data, solved.x, move.mean)
            return move._replace(sky=sky, z=Auxiliary.of(problem, theta, solved))

        def weigh_up(solved: Minimum) -> _Move:
            there = evaluate(problem, theta, factors, solved.x, move.z)
            chance = solver.agreed(proposal.acceptance(move.here, there)) * solved.info.converged
            there = there._replace(gradient=jax.vmap(solver.agreed)(there.gradient))
            here, mean = select(bar < chance, (there, solved.x), move[:2])
            secant = jnp.stack([theta - move.here.theta, there.gradient - move.here.gradient])
            return move._replace(here=here, mean=mean, acceptance=chance, secant=secant)

        solves = jax.tree.map(lambda all, one: all.at[number].set(one), solves, solved.info)
        return jax.lax.cond(criterion.perturb, keep_draw, weigh_up, solved), solves

    # The energy here is not known yet. Being infinite, it gives way to the first that is found.
    here = Point(state.theta, jnp.float64(jnp.inf), jnp.zeros_like(state.theta))
    held = problem.sky.holding(state.mean, state.sky)
    move = _Move(here, held, state.sky, z, jnp.float64(0), jnp.zeros((2, len(state.theta))))
    solves = CGInfo(jnp.zeros(4, jnp.int32), jnp.zeros(4), jnp.ones(4, bool))
    first = jnp.where(new_z, _Z, _MEAN_HERE)
    move, solves = jax.lax.fori_loop(first, _SKY + 1, step, (move, solves))
    # A wild proposal that defeats the solver was rejected above, and spoils nothing.
    needed, steps = take(solves, slice(_MEAN_THERE)), solves.steps[:_SKY].sum()
    info = Info(ThetaInfo(move.acceptance, move.secant, steps, needed), take(solves, _SKY))
    return state._replace(theta=move.here.theta, sky=move.sky, mean=move.mean), move.z, info
