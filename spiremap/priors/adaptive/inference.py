"""The trained stages, run on a real problem's grid, with its edges and its own unit."""

import functools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import hartley, smoothed
from spiremap.core.images import fill_from_nearest
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, cast
from spiremap.priors.adaptive import stage
from spiremap.priors.adaptive.network import STRIDE, Weights, u_net
from spiremap.priors.adaptive.stage import Belief
from spiremap.priors.adaptive.wiener import Band

_LEAST_WEIGHT = 1e-6  # over the typical: a hole, as in training


@functools.cache
def trained_weights() -> Weights:
    """Made by ``python -m training``."""
    with resources.files(__package__).joinpath("weights.npz").open("rb") as file:
        return {name: each.astype(np.float32) for name, each in np.load(file).items()}


def first_belief(modes: np.ndarray, precision: ApproximatePrecision) -> tuple[Belief, Array]:
    """From a stationary fit's mean: a prior with no structure, and the scale to solve it at."""
    band, unit = _band(precision, 1.0)
    blurred = hartley(precision.blur / precision.blur.max() * modes) / unit
    scale = unit * np.asarray(_first_scale(cast(blurred - np.median(blurred), "f4"), band.weight))
    top_scale = np.asarray(stage.top_scale(scale[precision.covered]), float)
    scale = np.minimum(scale, top_scale)
    return Belief(np.zeros(modes.shape), scale, scale), top_scale


def next_belief(
    belief: Belief,
    correction: np.ndarray,
    top_scale: Array,
    precision: ApproximatePrecision,
    number: int,
) -> Belief:
    """Stage `number`. Where there are no data the network is not asked."""
    band, unit = _band(precision, top_scale)
    solved = belief.mean + correction
    level, step = np.median(solved[precision.covered]), correction.mean()
    arrays = (belief.mean + step - level) / unit, belief.scale / unit, belief.fine / unit
    given = cast((Belief(*arrays), (correction - step) / unit), np.float32)
    found = _stage(trained_weights(), band, *given, np.float32(number))
    mean, scale, fine = (unit * np.asarray(each, float) for each in found)

    near, width = precision.near_data, precision.fwhm_pixels / 2
    outside = smoothed(fill_from_nearest(np.log(scale), ~precision.sampled), width)
    mean = near * (mean + level) + (1 - near) * smoothed(solved, width)
    return Belief(mean, np.exp(near * np.log(scale) + (1 - near) * outside), fine)


def _band(precision: ApproximatePrecision, top_scale: Array | float) -> tuple[Band, float]:
    """In float32, with the typical noise of a pixel as the unit, which is returned too."""
    peak = precision.blur.max()
    unit = float(precision.typical_weight**-0.5 / peak)
    blur = precision.blur[:, : precision.blur.shape[1] // 2 + 1] / peak
    weight = np.maximum(precision.smooth_weight / precision.typical_weight, _LEAST_WEIGHT)
    return cast(Band(blur, weight, np.ones(()), np.asarray(top_scale / unit)), np.float32), unit


@jax.jit
def _first_scale(blurred: Array, weight: Array) -> jax.Array:
    return stage.first_scale(blurred, jnp.maximum(weight, stage.LEAST_WEIGHT))


@jax.jit
def _stage(
    weights: Weights, band: Band, belief: Belief, correction: Array, number: Array
) -> Belief:
    features, basis = stage.read(band, belief, correction, number)
    return stage.write(_symmetric(weights, features), basis)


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
