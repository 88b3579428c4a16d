"""A small U-Net on periodic images, as a function of a mapping of plain arrays."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.pytrees import Array

Weights = Mapping[str, Array]
"""Each is a matrix (inputs, outputs), or a bias."""

WIDTHS = (32, 64, 64)  # channels at a half, a quarter and an eighth of the image's resolution
STRIDE = 2 ** len(WIDTHS)  # an image's sides must be multiples of this
_LAST_LAYER_GAIN = 0.1  # so that an untrained network changes little
_LAYOUT = ("NHWC", "HWIO", "NHWC")


def u_net(weights: Weights, image: Array) -> jax.Array:
    """From (batch, ny, nx, inputs) to (batch, ny, nx, outputs)."""

    def dense(name: str, x: Array) -> jax.Array:
        return jnp.matmul(x, weights[name]) + weights[f"{name}.bias"]

    def convolution(name: str, x: jax.Array) -> jax.Array:
        kernel = jnp.reshape(weights[name], (3, 3, x.shape[-1], -1))
        x = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)], mode="wrap")
        x = jax.lax.conv_general_dilated(x, kernel, (1, 1), "VALID", dimension_numbers=_LAYOUT)
        return x + weights[f"{name}.bias"]

    def block(name: str, x: jax.Array) -> jax.Array:
        return x + convolution(f"{name}.second", jax.nn.silu(convolution(f"{name}.first", x)))

    def level(depth: int, x: Array) -> jax.Array:
        x = block(f"before{depth}", dense(f"down{depth}", _fold(x)))
        if depth + 1 < len(WIDTHS):
            x = block(f"after{depth}", x + level(depth + 1, x))
        return _unfold(dense(f"up{depth}", x))

    return level(0, image)


def initial_weights(random: np.random.Generator, inputs: int, outputs: int) -> dict[str, Array]:
    """Random weights that keep the signal's size from layer to layer."""
    shapes: dict[str, tuple[int, int]] = {}
    for depth, width in enumerate(WIDTHS):
        above = (WIDTHS[depth - 1],) * 2 if depth else (inputs, outputs)
        shapes |= {f"down{depth}": (4 * above[0], width), f"up{depth}": (width, 4 * above[1])}
        for side in ("before", "after")[: 1 + (depth + 1 < len(WIDTHS))]:
            shapes |= {f"{side}{depth}.{n}": (9 * width, width) for n in ("first", "second")}
    weights: dict[str, Array] = {}
    for name, shape in shapes.items():
        gain = _LAST_LAYER_GAIN if name.startswith("up") or name.endswith("second") else 1.0
        weights[name] = (gain * random.standard_normal(shape) / shape[0] ** 0.5).astype("float32")
        weights[f"{name}.bias"] = np.zeros(shape[1], "float32")
    return weights


def _fold(x: Array) -> Array:
    """Blocks of 2 by 2 pixels into channels."""
    *batch, ny, nx, channels = x.shape
    x = x.reshape(*batch, ny // 2, 2, nx // 2, 2 * channels).swapaxes(-3, -2)
    return x.reshape(*batch, ny // 2, nx // 2, 4 * channels)


def _unfold(x: jax.Array) -> jax.Array:
    *batch, ny, nx, channels = x.shape
    x = x.reshape(*batch, ny, nx, 2, channels // 2).swapaxes(-3, -2)
    return x.reshape(*batch, 2 * ny, 2 * nx, channels // 4)
