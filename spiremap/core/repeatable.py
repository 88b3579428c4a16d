"""Reading an array at repeated places, with an adjoint that a GPU repeats bit for bit."""

import jax
import jax.numpy as jnp
from jax import lax

from spiremap.core.pytrees import Array, Operator

_BITS = 44  # below the largest term, which leaves room in float64 for a sum of hundreds such


def gathered(gather: Operator, array: Array) -> Array:
    """``gather(array)``, for a `gather` that only picks elements.

    Its adjoint adds terms into their places, on a GPU in any order. So there they are first rounded
    to multiples of one power of two, whose sums are exact.
    """
    return gather(array) if jax.default_backend() == "cpu" else exactly_summed(gather, array)


def exactly_summed(gather: Operator, array: Array) -> jax.Array:
    """`gathered` as a GPU does it."""

    def rounded(_: Operator, terms: jax.Array) -> jax.Array:
        exponent = jnp.frexp(jnp.max(abs(terms), initial=1e-30))[1]
        step = jnp.ldexp(1.0, exponent - _BITS)
        return jnp.rint(terms / step) * step

    # Posed as a solve with the identity, because JAX lets a solve have a custom transpose.
    picked = gather(array.astype(jnp.float64))
    return lax.custom_linear_solve(lambda x: x, picked, lambda _, x: x, rounded).astype(array.dtype)
