"""The trained stages, run on a real problem.

Whatever the data are, a sky that nearly fits them turns them into a blurred image:

    data = B x + S^T N^-1 (y - A x) / w,   A ~ S B

Uneven sampling S then bears only on the residual, which is little more than noise. The
weight w is raised where the exposure is under half the typical.
"""

import functools
import itertools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from spiremap.core.compilation import jit
from spiremap.core.grid import hartley, smoothed
from spiremap.core.images import fill_from_nearest
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Scalar, cast, stack, take
from spiremap.priors.adaptive import stage
from spiremap.priors.adaptive.network import STRIDE, Weights, turned, u_net
from spiremap.priors.adaptive.stage import LEAST_WEIGHT, STAGES, Belief
from spiremap.priors.adaptive.wiener import SLOPE, Blurred

_HOLE_WEIGHT = 1e-6  # over the typical, as in training
# Below this share of the typical exposure the sky so far stands in for the missing samples. The
# filters reach far at a high signal-to-noise ratio, and would spread a thin rim's noise as ripples.
_LEAST_EXPOSURE = 0.5
_USUAL_FWHM = 6.0  # pixels; the next two are for such a beam
_LEAST_SCALE = 0.025  # over the noise: the data then decide waves over two beams long, and fluxes
_SEEN_PER_SCALE = 5.4  # rms of a power law of unit scale through B (1 - B), for a Gaussian beam B
# The mean ripples farther from a very bright point than the network's errors reach. So a trough
# finer than the beam is never known to better than this share of its depth.
_TROUGH_DOUBT, _RIPPLE_FWHM = 1 / 3, 1 / 6
_DARK_SKEWNESS = -0.7  # a Gaussian sky of 200 beams scatters by 0.15
_EDGE_EXPOSURE = 0.04  # of the typical: so much is left half a beam past the last sample
_SCALE_PER_HEIGHT = 0.03  # of a power law that varies by one height over half a beam
_FLIPS = tuple(itertools.product((False, True), repeat=2))  # fewer would leave a chequered pattern
_LEAST_BLUR = 1e-5  # of the beam's peak: not even the brightest data tell of what it passes less


@functools.cache
def trained_weights() -> Weights:
    """Made by ``make weights``."""
    with resources.files(__package__).joinpath("weights.npz").open("rb") as file:
        return {name: each.astype(np.float32) for name, each in np.load(file).items()}


def infer(
    modes: np.ndarray,
    backprojection: np.ndarray,
    precision: ApproximatePrecision,
    symmetric: bool = True,
    beam_share: float = 1.0,
) -> Belief:
    """The prior for these data, from a sky's `modes` and its ``A^T N^-1 (y - A x)``.

    If `symmetric`, each stage is the mean of four `_turns`, and the result turns with the data.
    Otherwise it takes one. The network is told of a beam that has only `beam_share` of the width.
    """
    peak, typical = precision.blur.max(), precision.typical_weight
    blur, unit = precision.blur / peak, _polarity(modes, precision) * typical**-0.5 / peak
    weight = np.maximum(precision.smooth_weight / typical, _HOLE_WEIGHT)
    filled = weight + np.maximum(_LEAST_EXPOSURE - precision.relative_exposure, 0)
    residual = hartley(backprojection * blur / (blur**2 + _LEAST_BLUR**2)) * unit
    sky = hartley(modes)
    level = np.median(sky[precision.covered])
    data = (hartley(blur * modes) - level) / unit + residual / np.maximum(filled, LEAST_WEIGHT)
    image = Blurred(data, blur[:, : blur.shape[1] // 2 + 1] ** (beam_share**2), weight)
    down, across = (np.sum(each[precision.covered] ** 2) for each in np.gradient(data))
    turns, count = _turns(bool(down < across)), np.int32(len(_FLIPS) if symmetric else 1)
    found = _stages(turns, count, cast(image, np.float32), precision.covered)
    mean, scale, fine, shrinkage = (unit * np.asarray(each, float) for each in found)
    troughs = np.sign(unit) * (smoothed(mean, _RIPPLE_FWHM * precision.fwhm_pixels) - mean)
    fine = np.maximum(abs(fine), _TROUGH_DOUBT * troughs)
    scale = np.sqrt(scale**2 + _least_variance(shrinkage, unit, precision))

    # Where there are no data the network is not believed.
    near, width = precision.near_data, precision.fwhm_pixels / 2
    mean = near * (mean + level) + (1 - near) * smoothed(sky, width)
    scale = scale**near * np.median(scale[precision.covered]) ** (1 - near)
    made_up = _beyond_the_edge(mean, precision)
    scale = np.hypot(scale, _SCALE_PER_HEIGHT * np.sqrt(abs(smoothed(made_up**2, width))))
    return Belief(mean - made_up, scale, fine, near * shrinkage)


def compile_ahead(shape: tuple[int, int]) -> None:
    pixels = np.zeros(shape)
    image = cast(Blurred(pixels, pixels[:, : shape[1] // 2 + 1], pixels), np.float32)
    _stages.compile_ahead(_turns(False), np.int32(1), image, pixels > 0)


def _least_variance(
    shrinkage: np.ndarray, noise: float, precision: ApproximatePrecision
) -> np.ndarray:
    """The squared scale that leaves to the data the fluxes, and what they see of `shrinkage`."""
    width = precision.fwhm_pixels / _USUAL_FWHM
    seen = hartley(precision.blur * hartley(shrinkage)) / precision.blur.max()
    seen = abs(smoothed(seen**2, precision.fwhm_pixels / 3)) * width ** (SLOPE + 2)
    return np.asarray(
        seen / _SEEN_PER_SCALE**2 + (noise * _LEAST_SCALE) ** 2 * min(width, 1) ** SLOPE
    )


def _polarity(modes: np.ndarray, precision: ApproximatePrecision) -> int:
    """-1 if the sky is plainly dark on bright. The network knows bright on dark far better."""
    blurred = hartley(precision.blur * modes)
    detail = (blurred - smoothed(blurred, precision.fwhm_pixels))[precision.covered]
    detail = (detail - detail.mean()) / (detail.std() or 1)
    return -1 if np.mean(detail**3) < _DARK_SKEWNESS else 1


def _beyond_the_edge(mean: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    """What the mean holds outside the field, over a smooth continuation of the inside.

    It comes from an earlier sky, and no data would ever correct it if the prior held it as known.
    """
    inside, width = ndimage.binary_fill_holes(precision.covered), precision.fwhm_pixels / 2
    total, share = (smoothed(inside * each, width) for each in (mean, 1.0))
    rim = fill_from_nearest(total / np.where(inside, share, 1), ~inside)
    unseen = ~inside * np.exp(-precision.relative_exposure / _EDGE_EXPOSURE)
    return unseen * (mean - smoothed(rim, width))


@functools.cache
def _turns(transposed: bool) -> Weights:
    """The weights in all four flips, (STAGES, 4, ...), transposed in every other stage.

    Which comes first must change if the image is transposed, for the result to follow it.
    """
    weights = trained_weights()
    both = [stack([turned(weights, y, x, t) for y, x in _FLIPS]) for t in (False, True)]
    return stack([both[(number + transposed) % 2] for number in range(STAGES)])


@jit
def _stages(turns: Weights, count: Scalar, image: Blurred, covered: Array) -> Belief:
    return stage.run(
        lambda number, features: _mean_output(take(turns, number), count, features), image, covered
    )[1]


def _mean_output(turns: Weights, count: Scalar, image: jax.Array) -> jax.Array:
    """The network's output, averaged over the first `count` of the stacked weights."""
    ny, nx, _ = image.shape
    # Even sides are padded alike at both ends, so a flip maps the network's blocks onto themselves.
    top, left = (-size % STRIDE // 2 for size in (ny, nx))
    ends = [(top, -ny % STRIDE - top), (left, -nx % STRIDE - left), (0, 0)]
    image = jnp.pad(image, ends, mode="wrap")

    def add(turn: Array, total: jax.Array) -> jax.Array:
        return total + u_net(take(turns, turn), image[None])[0]

    total = jax.lax.fori_loop(0, count, add, jnp.zeros_like(image[..., : stage.OUTPUTS]))
    return total[top : top + ny, left : left + nx] / jnp.asarray(count, total.dtype)
