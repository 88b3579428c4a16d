"""A small U-Net on periodic images, as a function of a mapping of plain arrays."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.pytrees import Array

Weights = Mapping[str, Array]
"""Each is a matrix (inputs, outputs), or a bias."""

WIDTHS = (48, 96, 96)  # channels at a half, a quarter and an eighth of the image's resolution
STRIDE = 2 ** len(WIDTHS)  # an image's sides must be multiples of this
_LAST_LAYER_GAIN = 0.1  # so that an untrained network changes little
_LAST = ("second", "context")
_CONTEXT_CELLS = 10  # of the coarsest level: the side of a training image
_MOST_ATTENTION = 4.0  # in the logarithm, so that a lone source can speak for its empty field


def u_net(weights: Weights, image: Array) -> jax.Array:
    """From (batch, ny, nx, inputs) to (batch, ny, nx, outputs)."""

    def dense(name: str, x: Array) -> jax.Array:
        return jnp.matmul(x, weights[name]) + weights[f"{name}.bias"]

    def convolution(name: str, x: jax.Array) -> jax.Array:
        return _convolved(x, weights[name]) + weights[f"{name}.bias"]

    def block(name: str, x: jax.Array) -> jax.Array:
        return x + convolution(f"{name}.second", jax.nn.silu(convolution(f"{name}.first", x)))

    def context(x: jax.Array) -> jax.Array:
        """What kind of sky this is, pooled over many beams."""
        attention = jnp.exp(_MOST_ATTENTION * jnp.tanh(dense("attention", x) / _MOST_ATTENTION))
        return dense("context", _pooled(attention * dense("evidence", x)) / _pooled(attention))

    def level(depth: int, x: Array) -> jax.Array:
        x = block(f"before{depth}", dense(f"down{depth}", _fold(x)))
        if depth + 1 < len(WIDTHS):
            x = block(f"after{depth}", x + level(depth + 1, x))
        else:
            x += context(x)
        return _unfold(dense(f"up{depth}", x))

    return level(0, image)


def turned(weights: Weights, flip_y: bool, flip_x: bool, transpose: bool) -> dict[str, Array]:
    """Weights with which the network acts as if on the image flipped or transposed, and back."""

    def turn(array: Array, shape: tuple[int, ...], axis: int) -> Array:
        taps = np.flip(np.reshape(array, shape), (axis,) * flip_y + (axis + 1,) * flip_x)
        return (taps.swapaxes(axis, axis + 1) if transpose else taps).reshape(array.shape)

    found = dict(weights)
    for name, each in weights.items():
        if name.startswith("up"):
            found[name] = turn(each, (*each.shape[:-1], 2, 2, -1), each.ndim - 1)
        elif each.ndim == 2 and name.startswith(("down", "before", "after")):
            side = 2 if name.startswith("down") else 3
            found[name] = turn(each, (side, side, -1), 0)
    return found


def initial_weights(random: np.random.Generator, inputs: int, outputs: int) -> dict[str, Array]:
    """Random weights that keep the signal's size from layer to layer."""
    shapes: dict[str, tuple[int, int]] = {}
    for depth, width in enumerate(WIDTHS):
        above = (WIDTHS[depth - 1],) * 2 if depth else (inputs, outputs)
        shapes |= {f"down{depth}": (4 * above[0], width), f"up{depth}": (width, 4 * above[1])}
        for side in ("before", "after")[: 1 + (depth + 1 < len(WIDTHS))]:
            shapes |= {f"{side}{depth}.{n}": (9 * width, width) for n in ("first", "second")}
    shapes |= dict.fromkeys(("attention", "evidence", "context"), (WIDTHS[-1],) * 2)
    weights: dict[str, Array] = {}
    for name, shape in shapes.items():
        gain = _LAST_LAYER_GAIN if name.startswith("up") or name.endswith(_LAST) else 1.0
        weights[name] = (gain * random.standard_normal(shape) / shape[0] ** 0.5).astype("float32")
        weights[f"{name}.bias"] = np.zeros(shape[1], "float32")
    return weights


def _convolved(x: jax.Array, kernel: Array) -> jax.Array:
    """By a periodic 3 by 3 kernel, as one product of matrices: twice as fast on a CPU as XLA's."""
    _, ny, nx, _ = x.shape
    x = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)], mode="wrap")
    beside = jnp.concatenate([x[:, :, j : j + nx] for j in range(3)], axis=-1)
    rows = jnp.split(beside @ jnp.hstack(jnp.split(kernel, 3)), 3, axis=-1)
    return rows[0][:, :ny] + rows[1][:, 1:-1] + rows[2][:, 2:]


def _pooled(x: jax.Array) -> jax.Array:
    """The sum over a periodic box centred on each cell, so its two ends count half."""
    half = _CONTEXT_CELLS // 2
    for axis in (1, 2):
        size = x.shape[axis]
        padded = jnp.take(x, np.arange(-half, size + half) % size, axis)
        box = [_CONTEXT_CELLS if each == axis else 1 for each in range(x.ndim)]
        sums = jax.lax.reduce_window(padded, 0.0, jax.lax.add, box, [1] * x.ndim, "VALID")
        x = jnp.add(*(jax.lax.slice_in_dim(sums, i, i + size, axis=axis) for i in (0, 1)))
    return x


def _fold(x: Array) -> Array:
    """Blocks of 2 by 2 pixels into channels."""
    *batch, ny, nx, channels = x.shape
    x = x.reshape(*batch, ny // 2, 2, nx // 2, 2 * channels).swapaxes(-3, -2)
    return x.reshape(*batch, ny // 2, nx // 2, 4 * channels)


def _unfold(x: jax.Array) -> jax.Array:
    *batch, ny, nx, channels = x.shape
    x = x.reshape(*batch, ny, nx, 2, channels // 2).swapaxes(-3, -2)
    return x.reshape(*batch, 2 * ny, 2 * nx, channels // 4)
