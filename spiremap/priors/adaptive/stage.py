"""The stages of the learnt prior. Each revises it, from the sky so far and what the data add.

    z = mean + W(scale) (data - B mean)
    mean, scale, ... <- network(z, what other scales would add to z, the noise)

with W the local Wiener filter. Every image is divided by the sky's local contrast on its way in,
and multiplied by it on its way out, so that neither the unit nor the zero level matters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from spiremap.core.pytrees import Array
from spiremap.priors.adaptive.wiener import Blurred, filtered, smooth

STAGES = 4
INPUTS, OUTPUTS = 15, 10
LEAST_WEIGHT = 0.01  # more noise than this does not raise the contrast
# Sigmas of Gaussians, in pixels, for a beam about six pixels wide.
_GRAIN, _SCALE_GRAIN, _WINDOW, _DETAIL, _SURROUNDINGS = 1.0, 1.2, 2.0, 2.5, 8.0
_FLOOR_PIXELS = 25  # the darkest place within this box stands in for the zero level
_FAINTEST = 0.05  # contrast, over the noise of a pixel: about what ten beams can show
_SCALE_PER_CONTRAST = 0.1  # of a Gaussian sky, roughly; the network corrects it
_SCALE_STEP = 4.0  # between the filters that the network chooses from
_TOP_MARGIN = 3.0  # of the first level's scale over the roughest place's
_LOG_SPAN = 4.0  # brings logarithms to about unit size
_MOST_LOG_CHANGE = 6.0  # keeps the scales finite, whatever comes in
# From a fifth of the power law's own error to a white sky's. Any less, and it has no gradient.
_FINE_PER_SCALE, _MOST_LOG_FINE = 8.0, 1.6
_FIRST_SHRINKAGE = 0.5  # of the mean's finest detail; the network corrects it


class Belief(NamedTuple):
    """The prior at each pixel, (ny, nx), in the sky's unit."""

    mean: Array
    scale: Array  # the sky departs from `mean` with power scale^2 f^SLOPE
    fine: Array  # rms of what is too fine for the grid, or for that power law
    # How the sky would differ if each peak and ridge were sharper, by one standard deviation. The
    # data cannot tell, and the error is one of the whole source, which no `scale` can express.
    shrinkage: Array


def run(
    network: Callable[[Array, jax.Array], jax.Array],
    image: Blurred,
    scored: Array,
    headroom: Array | float = 1.0,
    unroll: bool = False,
) -> tuple[Blurred, Belief]:
    """All the stages. The image comes back with its `floor` and its `top_scale`.

    `network` takes a stage's number and (ny, nx, INPUTS) to (ny, nx, OUTPUTS). `headroom` is a
    factor on the top scale, as from a brighter source elsewhere. To `unroll` the stages takes
    longer to compile, and halves the time of a gradient.
    """
    image, first = _begin(image, scored)
    image = image._replace(top_scale=headroom * image.top_scale)

    def step(belief: Belief, number: Array) -> tuple[Belief, None]:
        features, basis = _read(image, belief, jnp.float32(number))
        return _write(network(number, features), basis), None

    return image, _finish(image, lax.scan(step, first, jnp.arange(STAGES), unroll=unroll)[0])


def _begin(image: Blurred, scored: Array) -> tuple[Blurred, Belief]:
    """A prior with no structure."""
    weight = jnp.maximum(image.weight, LEAST_WEIGHT)

    def scale_of(blurred: Array) -> jax.Array:
        return 2 * _SCALE_PER_CONTRAST * _contrast(smooth(blurred, _GRAIN), weight)

    snr = jnp.mean(scale_of(image.data) ** 2, where=scored) * image.blur**2 * image.spectrum
    blurred = filtered(image.data, (snr / (1 + snr)).at[0, 0].set(1))
    scale, floor = scale_of(blurred), smooth(_darkest(smooth(blurred, _WINDOW)), _SURROUNDINGS)
    image = image._replace(top_scale=_TOP_MARGIN * jnp.max(scored * scale), floor=floor)
    return image, Belief(0 * scale, scale, scale, 0 * scale)


class Basis(NamedTuple):
    """What the network's outputs are multiplied by."""

    estimate: Array  # z
    changes: jax.Array  # (3, ny, nx): what other filters would change in z
    floor: Array | float
    contrast: jax.Array
    doubt: Array  # about the error of z


def _read(image: Blurred, belief: Belief, number: Array) -> tuple[jax.Array, Basis]:
    """The network's (ny, nx, INPUTS) for stage `number`."""
    levels, scale = image.levels(belief.mean), belief.scale
    added = [image.at(levels, scale * _SCALE_STEP**power) for power in (-1, 0, 1, 2)]
    z, changes = belief.mean + added[1], jnp.diff(jnp.stack(added), axis=0)
    held = lax.stop_gradient(z)
    contrast = _contrast(held, jnp.maximum(image.weight, LEAST_WEIGHT))
    around, floor = smooth(held, _DETAIL), image.floor
    # On a smooth, bright sky what is left to find is far below the contrast.
    doubt = scale / (2 * _SCALE_PER_CONTRAST)
    images = [(z - around) / contrast, (z - floor) / contrast, (z - smooth(z, _GRAIN)) / doubt]
    images += [each / doubt for each in (*changes, added[0], jnp.minimum(z - floor, 0))]

    # The band's edge at this signal-to-noise ratio tells the beam's width and how fast it falls.
    passed = image.filters * image.blur * _multiplicity(z.shape)
    edge = jnp.sqrt(jnp.sum(passed, axis=(1, 2)) / z.size / jnp.pi)
    here, rougher = (image.at(jnp.log(edge), scale * each) for each in (1, _SCALE_STEP))
    logarithms = [
        jnp.log(contrast) - smooth(jnp.log(contrast), _SURROUNDINGS),
        jnp.log(contrast * image.weight**0.5 + 1e-2) / _LOG_SPAN,
        jnp.log(scale / contrast / _SCALE_PER_CONTRAST) / 2,
        2 * (here + 2),
        4 * (rougher - here),
        jnp.full_like(z, number / 2 - 1),
        jnp.log(image.weight) / _LOG_SPAN,
    ]
    features = jnp.stack([*map(jnp.arcsinh, images), *logarithms], axis=-1)
    return features, Basis(z, changes, floor, contrast, doubt)


def _write(output: jax.Array, basis: Basis) -> Belief:
    """The prior that the network's (ny, nx, OUTPUTS) stand for."""
    free, log_scale, log_fine, stretch, lift, *gates, sharper, other = jnp.moveaxis(output, -1, 0)
    mean = basis.estimate + basis.doubt * free + jnp.sum(jnp.stack(gates) * basis.changes, 0)
    # As for a positive sky, what is above the floor can be scaled, and what is below lifted to it.
    height = mean - basis.floor
    mean += jnp.where(height > 0, jnp.tanh(stretch), -jax.nn.sigmoid(2 * lift)) * height

    def factor(logarithm: jax.Array, most: float) -> jax.Array:
        return jnp.exp(most * jnp.tanh(logarithm / most))

    scale = basis.contrast * factor(log_scale, _MOST_LOG_CHANGE)
    scale = _SCALE_PER_CONTRAST * smooth(scale, _SCALE_GRAIN)
    fine = _FINE_PER_SCALE * lax.stop_gradient(scale) * factor(log_fine, _MOST_LOG_FINE)
    detail = lax.stop_gradient(mean - smooth(mean, _GRAIN))
    shrinkage = _FIRST_SHRINKAGE * (1 + 2 * sharper) * detail + other * basis.contrast
    return Belief(mean, scale, fine, shrinkage)


def _finish(image: Blurred, belief: Belief) -> Belief:
    """With a mean that fits the data wherever they are sure, and a shrinkage that they hardly see.

    Between stages the mean may stray there, as the next filter brings it back. A real solve would
    do so less well, with its gaps and its offsets.
    """
    unfitted = image.at(image.levels(belief.mean), lax.stop_gradient(belief.scale) / _SCALE_STEP)
    room = lax.stop_gradient(jnp.abs(belief.shrinkage))
    shrinkage = without_flux(belief.shrinkage, room, image.weight, smooth, _DETAIL)
    return belief._replace(mean=belief.mean + unfitted, shrinkage=shrinkage)


def without_flux(
    change: Array, room: Array, weight: Array, blur: Callable[..., Array], sigma_pixels: float
) -> Array:
    """A `change` to the sky, less the flux that data of this `weight` and beam would show.

    The flux is taken back in proportion to `room`, which is positive. A Wiener filter would leave
    rings many beams out, and an aperture's edge would feel those. `blur` is a Gaussian smoothing.
    """
    noise = weight**-0.5 / (2 * jnp.pi**0.5 * sigma_pixels)
    share = blur(change, sigma_pixels) / (blur(room, sigma_pixels) + noise)
    return change - room * blur(share, sigma_pixels)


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
