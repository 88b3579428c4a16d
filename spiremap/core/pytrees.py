"""Type aliases and small helpers for the pure-JAX core."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from spiremap.core.processes import gathered, is_shared

Array = jax.Array | np.ndarray
"""Models are built on the host in NumPy, and the same fields then hold JAX arrays on a device."""

Scalar = Array | float | np.number
Flag = Array | bool | np.bool_

Values = Mapping[str, Any]
"""Parameters by name: numbers, or arrays of them."""

Operator = Callable[[Array], Array]
"""A linear map."""

Tree = TypeVar("Tree")
Other = TypeVar("Other")


def static() -> Any:
    """A field of a registered dataclass that jit specialises on."""
    return dataclasses.field(metadata={"static": True})


def module_of(array: Scalar) -> ModuleType:
    """NumPy for its own arrays, so that host work stays off the devices; else `jax.numpy`."""
    return np if isinstance(array, np.ndarray) else jnp


def adjoint(operator: Callable[[Tree], Other], like: Tree) -> Callable[[Other], Tree]:
    """The transpose of a linear function of pytrees shaped `like` this one, by autodiff."""
    transposed = jax.linear_transpose(operator, like)
    return lambda cotangent: transposed(cotangent)[0]


def dot(a: Tree, b: Tree) -> jax.Array:
    """Inner product of two pytrees, summed in float64 whatever their own precision."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    # Rows are short enough for float32, and summing them first keeps the wide loop narrow.
    rows = (jnp.sum(x * y, axis=-1) if x.ndim > 1 else x * y for x, y in pairs)
    return sum((jnp.sum(row, dtype=jnp.float64) for row in rows), jnp.float64(0))


def plus(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.add, a, b)


def minus(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.sub, a, b)


def select(condition: Flag, a: Tree, b: Tree) -> Tree:
    """The pytree `a` where the scalar `condition` holds, else `b`."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def two_keys(key: Array) -> tuple[Array, Array]:
    """Two raw keys that must not be split again. A `split` would compile one more generator."""
    return key, key[::-1]


def cast(tree: Tree, dtype: DTypeLike, keep: type | tuple[()] = ()) -> Tree:
    """Give the floating-point leaves of a pytree the working precision.

    Parts of the type `keep` stay as they are.
    """

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, keep):
            return leaf
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        wanted = {"f": dtype, "c": np.result_type(dtype, np.complex64)}.get(leaf.dtype.kind)
        return leaf if wanted is None else leaf.astype(wanted, copy=False)

    return jax.tree.map(convert, tree, is_leaf=lambda part: isinstance(part, keep))


def to_host(tree: Any) -> Any:
    """Fetch a pytree as NumPy arrays, also when it is spread over several processes."""
    leaves, structure = jax.tree.flatten(tree)
    shared = any(map(is_shared, leaves))
    return jax.tree.unflatten(structure, gathered(leaves) if shared else map(np.asarray, leaves))


def stack(trees: list[Tree]) -> Tree:
    """NumPy pytrees of one shape as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Tree, index: Any) -> Tree:
    """Every leaf at this index."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
