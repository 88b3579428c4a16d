"""The trained stages, run on a real problem.

Whatever the data are, a sky that nearly fits them turns them into a blurred image:

    data = B x + S^T N^-1 (y - A x) / w,   A ~ S B

Uneven sampling S then bears only on the residual, which is little more than noise.
"""

import functools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import hartley, smoothed
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, cast
from spiremap.priors.learnt import stage
from spiremap.priors.learnt.network import STRIDE, Weights, u_net
from spiremap.priors.learnt.stage import LEAST_WEIGHT, STAGES, Belief
from spiremap.priors.learnt.wiener import Blurred

_HOLE_WEIGHT = 1e-6  # over the typical, as in training
_LEAST_SCALE = 0.025  # over the noise: the data then decide waves over two beams long, and fluxes
_LEAST_BLUR = 1e-5  # of the beam's peak: not even the brightest data tell of what it passes less


@functools.cache
def trained_weights() -> Weights:
    """Made by ``python -m training``."""
    with resources.files(__package__).joinpath("weights.npz").open("rb") as file:
        return {name: each.astype(np.float32) for name, each in np.load(file).items()}


def infer(modes: np.ndarray, backprojection: np.ndarray, precision: ApproximatePrecision) -> Belief:
    """The prior for these data, from a sky's `modes` and its ``A^T N^-1 (y - A x)``."""
    peak, typical = precision.blur.max(), precision.typical_weight
    blur, unit = precision.blur / peak, typical**-0.5 / peak
    weight = np.maximum(precision.smooth_weight / typical, _HOLE_WEIGHT)
    residual = hartley(backprojection * blur / (blur**2 + _LEAST_BLUR**2)) * unit
    sky = hartley(modes)
    level = np.median(sky[precision.covered])
    data = (hartley(blur * modes) - level) / unit + residual / np.maximum(weight, LEAST_WEIGHT)
    image = Blurred(data, blur[:, : blur.shape[1] // 2 + 1], weight)
    found = _stages(trained_weights(), cast(image, np.float32), precision.covered)
    mean, scale, fine = (unit * np.asarray(each, float) for each in found)
    scale = np.hypot(scale, unit * _LEAST_SCALE)

    # Where there are no data the network is not believed.
    near, width = precision.near_data, precision.fwhm_pixels / 2
    mean = near * (mean + level) + (1 - near) * smoothed(sky, width)
    return Belief(mean, scale**near * np.median(scale[precision.covered]) ** (1 - near), fine)


@jax.jit
def _stages(weights: Weights, image: Blurred, covered: Array) -> Belief:
    image, first = stage.begin(image, covered)

    def step(belief: Belief, number: Array) -> tuple[Belief, None]:
        features, basis = stage.read(image, belief, number)
        return stage.write(_symmetric(weights, features), basis), None

    return jax.lax.scan(step, first, jnp.arange(STAGES, dtype=jnp.float32))[0]


def _symmetric(weights: Weights, image: jax.Array) -> jax.Array:
    """The network's mean over the eight turns and flips, so that the result turns with the data."""
    shape = image.shape[:2]
    # Even sides are padded alike at both ends, so a flip maps the network's blocks onto themselves.
    ends = [(-size % STRIDE // 2, -size % STRIDE - -size % STRIDE // 2) for size in shape]
    image = jnp.pad(image, [*ends, (0, 0)], mode="wrap")

    def flipped(x: jax.Array, axes: jax.Array) -> jax.Array:
        x = jnp.where(axes % 2, x[::-1], x)
        return jnp.where(axes // 2, x[:, ::-1], x)

    def over_flips(x: jax.Array) -> jax.Array:
        def add(total: jax.Array, axes: jax.Array) -> tuple[jax.Array, None]:
            return total + flipped(u_net(weights, flipped(x, axes)[None])[0], axes), None

        return jax.lax.scan(add, jnp.zeros((*x.shape[:2], stage.OUTPUTS), x.dtype), jnp.arange(4))[
            0
        ]

    total = over_flips(image) + over_flips(image.swapaxes(0, 1)).swapaxes(0, 1)
    return total[ends[0][0] : ends[0][0] + shape[0], ends[1][0] : ends[1][0] + shape[1]] / 8
