"""One stage of the learnt prior: from the sky so far, and what the data add, to a new prior.

    z = mean + W(scale) (y - A mean),   (mean, scale, fine) <- network(z, W(other scales) ..., noise)

with W the local Wiener filter. Every image is divided by the sky's local contrast on its way in,
and multiplied by it on its way out, so that neither the unit nor the zero level matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from spiremap.core.pytrees import Array
from spiremap.priors.adaptive.wiener import Band, smooth

STAGES = 4
INPUTS, OUTPUTS = 12, 6
LEAST_WEIGHT = 0.01  # over the typical: more noise than this does not raise the contrast
# Sigmas of Gaussians, in pixels, for a beam about six pixels wide.
_DETAIL, _WINDOW, _SURROUNDINGS, _SCALE_GRAIN = 2.5, 2.0, 8.0, 1.2
_FLOOR_PIXELS = 25  # the darkest place within this box stands in for the zero level
_FAINTEST = 0.05  # contrast, over the noise of a pixel: about what ten beams can show
_SCALE_PER_CONTRAST = 0.1  # of a Gaussian sky, roughly; the network corrects it
_SCALE_STEP = 4.0  # between the filters that the network chooses from
_TOP_MARGIN = 3.0  # of the exact solve's scale over the roughest place's
_LOG_SPAN = 4.0  # brings logarithms to about unit size
_MOST_LOG_CHANGE = 6.0  # keeps the scales finite, whatever comes in


class Belief(NamedTuple):
    """The prior at each pixel, (ny, nx), in the sky's unit."""

    mean: Array
    scale: Array  # the sky departs from `mean` with power scale^2 f^SLOPE
    fine: Array  # rms of what is too fine for the grid, or for that power law


def first_scale(blurred: Array, weight: Array) -> jax.Array:
    """From the sky through the beam, which is as good as the data themselves."""
    return 2 * _SCALE_PER_CONTRAST * _contrast(smooth(blurred, 1.0), weight)


def top_scale(scale: Array) -> jax.Array:
    """That of the exact solves, given the `first_scale` where there are data."""
    return _TOP_MARGIN * jnp.max(scale)


class Basis(NamedTuple):
    """What the network's outputs are multiplied by."""

    estimate: jax.Array  # z
    changes: jax.Array  # (3, ny, nx): what other filters would change in z
    contrast: jax.Array


def read(band: Band, belief: Belief, correction: Array, number: Array) -> tuple[jax.Array, Basis]:
    """The network's (ny, nx, INPUTS) for stage `number`.

    `correction` is the exact solve's mean, about `belief.mean` at `band.top_scale`, less that.
    """
    levels, scale = band.levels(correction), lax.stop_gradient(belief.scale)
    filtered = [band.at(levels, scale * _SCALE_STEP**power) for power in (-1, 0, 1, 2)]
    z, changes = belief.mean + filtered[1], jnp.diff(jnp.stack(filtered), axis=0)
    held = lax.stop_gradient(z)
    contrast = _contrast(held, jnp.maximum(band.weight, LEAST_WEIGHT * band.typical_weight))
    around = smooth(held, _DETAIL)
    floor = smooth(_darkest(around), _SURROUNDINGS)
    images = [z - around, z - floor, *changes, filtered[0]]

    # The band's edge at this signal-to-noise ratio tells the beam's width and how fast it falls.
    edge = jnp.sqrt(jnp.sum(band.passed * _multiplicity(z.shape), axis=(1, 2)) / z.size / jnp.pi)
    here, rougher = (band.at(jnp.log(edge), scale * each) for each in (1, _SCALE_STEP))
    logarithms = [
        jnp.log(contrast) - smooth(jnp.log(contrast), _SURROUNDINGS),
        jnp.log(contrast * band.weight**0.5 + 1e-2) / _LOG_SPAN,
        jnp.log(scale / contrast / _SCALE_PER_CONTRAST) / 2,
        2 * (here + 2),
        4 * (rougher - here),
        jnp.full_like(z, jnp.minimum(number, STAGES - 1) / 2 - 1),
    ]
    features = jnp.stack([*(jnp.arcsinh(each / contrast) for each in images), *logarithms], axis=-1)
    return features, Basis(z, changes, contrast)


def write(output: jax.Array, basis: Basis) -> Belief:
    """The prior that the network's (ny, nx, OUTPUTS) stand for."""
    free, log_scale, log_fine, *gates = jnp.moveaxis(output, -1, 0)
    mean = basis.estimate + basis.contrast * free + jnp.sum(jnp.stack(gates) * basis.changes, 0)

    def size(logarithm: jax.Array) -> jax.Array:
        return basis.contrast * jnp.exp(_MOST_LOG_CHANGE * jnp.tanh(logarithm / _MOST_LOG_CHANGE))

    scale = _SCALE_PER_CONTRAST * smooth(size(log_scale), _SCALE_GRAIN)
    return Belief(mean, scale, _SCALE_PER_CONTRAST * size(log_fine))


def _contrast(sky: Array, weight: Array) -> jax.Array:
    """The local rms of the sky's detail, and at least a part of the noise."""
    detail = sky - smooth(sky, _DETAIL)
    return jnp.sqrt(smooth(detail**2, _WINDOW) + _FAINTEST**2 / weight)


def _darkest(image: jax.Array) -> jax.Array:
    image = jnp.pad(image, _FLOOR_PIXELS // 2, mode="wrap")
    for box in ((_FLOOR_PIXELS, 1), (1, _FLOOR_PIXELS)):
        image = lax.reduce_window(image, jnp.inf, lax.min, box, (1, 1), "VALID")
    return image


def _multiplicity(shape: tuple[int, ...]) -> jax.Array:
    """How many modes each coefficient of a real FFT stands for."""
    column = jnp.arange(shape[1] // 2 + 1)
    return jnp.where((column == 0) | (2 * column == shape[1]), 1, 2).astype("float32")
