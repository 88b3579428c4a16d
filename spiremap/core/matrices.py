"""Many small positive-definite matrices, on any device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from spiremap.core.pytrees import Array

_RIDGE_EPS, _LEAST_RIDGE = 10, 1e-13  # keep an inverse positive once it is rounded


def for_each(function: Callable[..., Any], *arrays: Array, at_once: int | None = None) -> Any:
    """Map a function that factorises a matrix over the first axis; a GPU takes `at_once` of them.

    On a CPU a batched call waits for XLA's thread pool from inside it, which deadlocks once as many
    chains do so as there are cores. A loop of single calls does not.
    """

    def in_turn(*arrays: Array) -> Any:
        return lax.map(lambda each: function(*each), arrays)

    def together(*arrays: Array) -> Any:
        count = len(arrays[0])
        if at_once is None or count <= at_once:
            return jax.vmap(function)(*arrays)
        # Equal batches are compiled once.
        batches = -(-count // at_once)
        index = jnp.arange(batches * -(-count // batches)).reshape(batches, -1) % count
        found = lax.map(lambda own: jax.vmap(function)(*(a[own] for a in arrays)), index)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], found)

    return lax.platform_dependent(*arrays, cpu=in_turn, default=together)


def cholesky(matrix: Array) -> jax.Array:
    """From the lower triangle alone; NaN if it is not positive."""
    return lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)


def inverse(matrix: jax.Array, dtype: DTypeLike) -> jax.Array:
    """In `dtype`, and positive even if rounding has made the matrix slightly indefinite."""

    def failed(tried: tuple[jax.Array, jax.Array]) -> jax.Array:
        return (tried[0] < 1) & ~jnp.isfinite(tried[1][-1, -1])

    def attempt(tried: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        ridged = matrix * (1 + tried[0] * jnp.eye(len(matrix)))
        return 10 * tried[0], cholesky(ridged).astype(dtype)

    ridge = jnp.float64(max(_RIDGE_EPS * float(jnp.finfo(dtype).eps), _LEAST_RIDGE))
    factor = lax.while_loop(failed, attempt, (ridge, jnp.full(matrix.shape, jnp.nan, dtype)))[1]
    half = solve_triangular(factor, jnp.eye(len(matrix), dtype=dtype), lower=True)
    return half.T @ half
