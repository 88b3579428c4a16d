"""Preconditioned conjugate gradients that say whether they converged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spiremap.core.pytrees import Array, Other, Scalar, Tree, dot, select

# This share of the last step's energy is taken to remain, for slow modes that r.z underrates.
_LAST_STEP_SHARE = 0.25


class CGInfo(NamedTuple):
    steps: Array  # products with the matrix
    residual: Array  # r.z: the squared error in the matrix's norm, if the preconditioner is good
    converged: Array


class _State(NamedTuple):
    x: Any
    r: Any
    p: Any
    terms: Any
    check: Array  # the next product recomputes the residual instead of taking a step
    info: CGInfo


def conjugate_gradients(
    gradient: Callable[[Tree, Array], tuple[Tree, Other]],
    precondition: Callable[[Tree], Tree],
    start: Tree,
    tolerance: Scalar,
    max_steps: Scalar,
    agreed: Callable[[Array], Array] = lambda value: value,
) -> tuple[Tree, Other, CGInfo]:
    """Solve ``Q x = b`` for a pytree x, until ``r.z <= tolerance``.

    ``gradient(v, c)`` is ``Q v - c b``, with c either 0 or 1. One function serves both because a
    residual is more accurate when data and model are subtracted before the adjoint, and because it
    is compiled once. Convergence is only ever declared on a recomputed residual; if that misses the
    tolerance, the iteration restarts from it. Every inner product passes through `agreed`.

    `gradient` also gives any terms that it met on its way. Those at the solution are returned.
    """

    def add(a: Tree, factor: Array, b: Tree) -> Tree:
        return jax.tree.map(lambda u, v: u + factor.astype(v.dtype) * v, a, b)

    def unfinished(state: _State) -> Array:
        info = state.info
        return ~info.converged & (info.steps < max_steps) & jnp.isfinite(info.residual)

    def step(state: _State) -> _State:
        x, r, p, _, check, info = state
        q, terms = gradient(select(check, x, p), check)
        curvature = agreed(dot(p, q))
        stepping = ~check & (curvature > 0)
        length = jnp.where(stepping, info.residual / jnp.where(stepping, curvature, 1), 0)
        r = select(check, jax.tree.map(jnp.negative, q), add(r, -length, q))
        z = precondition(r)
        residual = agreed(dot(r, z))
        memory = jnp.where(stepping, residual / jnp.where(stepping, info.residual, 1), 0)
        settled = jnp.maximum(residual, _LAST_STEP_SHARE * length * info.residual) <= tolerance
        info = CGInfo(info.steps + 1, residual, check & settled)
        check = ~check & (settled | ~stepping)
        return _State(add(x, length, p), r, add(z, memory, p), terms, check, info)

    gradient, check = jax.jit(gradient), jnp.bool_(True)  # traced once, for its shapes and itself
    zero, terms = jax.tree.map(jnp.zeros_like, jax.eval_shape(gradient, start, check))
    info = CGInfo(jnp.int32(0), jnp.float64(0), jnp.bool_(False))
    state = jax.lax.while_loop(unfinished, step, _State(start, zero, zero, terms, check, info))
    return state.x, state.terms, state.info
