"""Type aliases and small helpers for the pure-JAX core."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

Array = Any
"""A JAX array, a tracer or a NumPy array."""

Values = dict[str, Array]
"""Scalar parameters by name."""


def static() -> Any:
    """A field of a registered dataclass that jit specialises on."""
    return dataclasses.field(metadata={"static": True})


@contextlib.contextmanager
def numerics(worker: bool = False) -> Iterator[None]:
    """The settings of a run, for this block only; a `worker` thread repeats the per-thread ones.

    It allows float64 and forbids reduced-precision products. It also keeps BLAS to one thread: on
    our small matrices its threads gain nothing, and beside the chains they cost a factor of 100.
    """
    blas = contextlib.nullcontext() if worker else threadpool_limits(1, "blas")
    with blas, jax.enable_x64(True), jax.default_matmul_precision("highest"):
        yield


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def dot(a: Any, b: Any) -> Array:
    """Inner product of two pytrees, summed in float64 whatever their own precision."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    # Rows are short enough for float32, and summing them first keeps the wide loop narrow.
    return sum(jnp.sum(jnp.sum(x * y, axis=-1), dtype=jnp.float64) for x, y in pairs)


def select(condition: Array, a: Any, b: Any) -> Any:
    """The pytree `a` where the scalar `condition` holds, else `b`."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def cast(tree: Any, dtype: Any) -> Any:
    """Give the floating-point NumPy leaves of a pytree the working precision."""

    def convert(leaf: Any) -> Any:
        leaf = np.asarray(leaf)
        wanted = {"f": dtype, "c": np.result_type(dtype, np.complex64)}.get(leaf.dtype.kind)
        return leaf if wanted is None else leaf.astype(wanted, copy=False)

    return jax.tree.map(convert, tree)


def to_host(tree: Any) -> Any:
    """Fetch a pytree as NumPy arrays, also when it is spread over several processes."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, tree)
