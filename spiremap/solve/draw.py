"""The mean and the draws of any linear Gaussian model, by minimising a perturbed criterion.

    x ~ N(Q^-1 (A^T N^-1 y + R^T R m), Q^-1),   Q = A^T N^-1 A + R^T R

With n ~ N(0, N) and e ~ N(0, I), an exact draw is the minimum of

    J(x) = (y + n - A x)^T N^-1 (y + n - A x) + || R (x - m) - e ||^2

The unknowns x, the data y and the whitened R x may each be any pytree of arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spiremap.core.pytrees import Array, Flag, Scalar, adjoint, minus, plus
from spiremap.solve.cg import CGInfo, conjugate_gradients


class Conditional(NamedTuple):
    """What defines J. The functions are linear, but for the last."""

    data: Any  # y
    centre: Any  # m; None for zeros
    forward: Callable[[Any], Any]  # A
    weigh: Callable[[Any], Any]  # N^-1
    whiten: Callable[[Any], Any]  # R
    precondition: Callable[[Any], Any]  # about Q^-1
    perturbations: Callable[[Array], tuple[Any, Any]]  # from a key to N^-1 n, and e


class Minimum(NamedTuple):
    x: Any
    model: Any  # A x
    weighted_residual: Any  # N^-1 (y + n - A x)
    whitened: Any  # R (x - m) - e
    backprojection: Any  # A^T weighted_residual, found as R^T whitened, its equal
    info: CGInfo


def minimise(
    key: Array,
    conditional: Conditional,
    start: Any,
    tolerance: Scalar,
    max_steps: Scalar,
    *,
    data: Flag = True,
    perturb: Flag = True,
    agreed: Callable[[Array], Array] = lambda value: value,
) -> Minimum:
    """A draw; the mean unless `perturb`; and a draw less the mean unless `data` (y and m).

    The flags may be traced, so that all three share one compilation. Under `jax.vmap` over keys,
    the solves are one CG. See `conjugate_gradients` for the other arguments.
    """
    y, centre, forward, weigh, whiten, precondition, perturbations = conditional
    backward, unwhiten = adjoint(forward, start), adjoint(whiten, start)
    none = jax.tree.map(jnp.zeros_like, (y, jax.eval_shape(whiten, start)))
    weighted_n, e = jax.lax.cond(perturb, perturbations, lambda _: none, key)

    def gradient(x: Any, affine: Array) -> tuple[Any, tuple[Any, ...]]:
        model = forward(x)
        weighted = weigh(minus(_only(affine & data, y), model))
        weighted = plus(weighted, _only(affine, weighted_n))
        deviation = x if centre is None else minus(x, _only(affine & data, centre))
        whitened = minus(whiten(deviation), _only(affine, e))
        of_prior = unwhiten(whitened)
        return minus(of_prior, backward(weighted)), (model, weighted, whitened, of_prior)

    x, terms, info = conjugate_gradients(
        gradient, precondition, start, tolerance, max_steps, agreed
    )
    model, weighted, whitened, back = terms
    return Minimum(x, model, weighted, whitened, back, info)


def _only(condition: Flag, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, 0), tree)
