"""The score of the stages on examples."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import stats

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.priors.adaptive import stage
from spiremap.priors.adaptive.network import Weights, u_net
from spiremap.priors.adaptive.wiener import Blurred, filtered, frequency, smooth
from training.examples import Example

# Error bars are scored on the pixels, in two Gaussian beams, and in an aperture less its annulus.
_WINDOWS_FWHM = (0.5, 0.8)
_ANNULUS = (1.35, 2.05)  # over the aperture's radius
_SURPRISE_SHARES = np.array([0.4, 0.25, 0.2, 0.15])
_FELT_PIXELS = 1.5  # a wave feels the scale over about this much of its length
# Of the squared errors: of the map; of the map in the finer beam, plain and with the faint areas
# weighted up; and of the prior's mean. On a sky of points the first is nearly all beyond recovery.
# Without the last that mean is free to stray where the filter brings it back, which a real solve
# does not do in quite the same way.
_MISFIT_SHARES = np.array([1.0, 0.5, 0.8, 0.3])
_SHARES = dict(misfit=1.0, surprise=1.0, lost_peaks=0.12, unfitted=0.15, pits=4.0, grain=0.3)
_ERROR_FLOOR = 0.03  # of the noise in a beam: below it a smaller error earns little
_EXACT = 2e-4  # of the sky's variance: likewise, as no real instrument is known better
_TAMED_ABOVE = 3.0  # a worse miss counts as its logarithm, so that it cannot swamp a batch
_FREEDOM, _T_SCALE = 5.0, 0.86  # a t that fits a unit Gaussian best, and that outliers do not sway
_BEYOND_GRID = 7.0  # the integral of f^SLOPE over the next octave, which the output also allows for
_FINE_ON_GRID = 0.2  # the share of the variance of `fine` that the grid holds
_LOG_SNR = np.linspace(-12.0, 9.0, 22)  # decades of q at which the variances are tabulated
_COVERED_SIGMA = 2.0  # a point's peak may be so many errors off
_FITTED_SHARE = 0.01  # of a point's height in the data: the local filters fit it no better
_PIT_PIXELS = 7  # a pit is below all of the true sky in this box


class Scores(NamedTuple):
    """Of one example. The first six make the loss."""

    misfit: jax.Array  # squared errors over those expected, tamed where they are far larger
    surprise: jax.Array  # minus the log density of the errors under Student's t, a proper score
    lost_peaks: jax.Array  # of the points that were added, beyond their errors
    unfitted: jax.Array  # what the map leaves of those points in the data
    pits: jax.Array
    grain: jax.Array  # of the scale's logarithm, which costs the solver steps
    log_error: jax.Array  # log of the mean squared error
    within_1: jax.Array  # (windows + 1,), the pixels' first
    points: jax.Array  # (2,): how many lie within three errors in the finer beam, and of how many


def loss(weights: Weights, example: Example) -> tuple[jax.Array, Scores]:
    """The weighted sum of the scores, and the scores."""
    image = Blurred(example.data, example.blur, example.weight)
    run = functools.partial(stage.run, lambda _, x: u_net(weights, x[None])[0], unroll=True)
    scores = _score(example, *run(image, example.scored > 0, example.headroom))
    return sum(share * getattr(scores, name) for name, share in _SHARES.items()), scores


def _score(example: Example, image: Blurred, belief: stage.Belief) -> Scores:
    """Of the Gaussian conditional under this prior."""
    estimate = belief.mean + image.at(image.levels(belief.mean), lax.stop_gradient(belief.scale))
    f, miss = frequency(estimate.shape), estimate - example.sky

    def mean(field: jax.Array) -> jax.Array:
        return jnp.sum(field * example.scored, (-2, -1)) / jnp.sum(example.scored)

    sigmas = example.fwhm_pixels * np.array(_WINDOWS_FWHM)[:, None, None] / FWHM_PER_SIGMA
    aperture, edge = _aperture(example.aperture_pixels, len(miss))
    windows = jnp.vstack([jnp.exp(-2 * (np.pi * sigmas * f) ** 2), aperture[None]])
    in_beams, shrinkage = (
        jax.vmap(filtered, (None, 0))(each, windows) for each in (miss, belief.shrinkage)
    )
    log_scale = jnp.log(belief.scale)
    # What an aperture does not know lies along its edge.
    felt = [smooth(log_scale, 0.7), *[smooth(log_scale, _FELT_PIXELS)] * len(sigmas)]
    felt = jnp.stack([*felt, filtered(log_scale, edge)])
    variances = _variances(image, felt, jnp.vstack([jnp.ones_like(f)[None], windows]))
    variances += jnp.vstack([belief.shrinkage[None], shrinkage]) ** 2
    beyond = _BEYOND_GRID * belief.scale**2 + belief.fine**2
    floor = (_ERROR_FLOOR / example.fwhm_pixels) ** 2
    deviations = jnp.sqrt(variances.at[0].add(beyond) + floor)

    # The beams' errors train the error bars alone: on a bright sky their pull would drown all else.
    errors = jnp.vstack([(estimate - example.point_values)[None], lax.stop_gradient(in_beams)])
    sizes = jnp.sqrt(errors**2 + floor)
    surprises = mean(-stats.t.logpdf(sizes, _FREEDOM, scale=_T_SCALE * deviations))
    # Under a wrong beam no prior could make the errors of the smoothed sky true.
    surprise = _SURPRISE_SHARES @ surprises.at[1:].multiply(example.true_beam)
    # A mean over the pixels cares nothing for the few that astronomers measure.
    points, off = example.points * example.scored * example.true_beam, sizes[1:] / deviations[1:]
    lost = jnp.log1p(jnp.maximum(off - _COVERED_SIGMA, 0) ** 2).mean(axis=0)

    # A weight that the data alone set leaves the posterior mean as the best answer. The error's
    # logarithm would instead reward a bet on the smoothest sky that the data allow.
    on_grid, in_beam = variances[0] + _FINE_ON_GRID * belief.fine**2, variances[1]
    faint = lax.stop_gradient(smooth(in_beam + floor, example.fwhm_pixels / 2) ** -0.5)
    pairs = [
        (miss**2, on_grid, 1.0),
        (in_beams[0] ** 2, in_beam, 1.0),
        (in_beams[0] ** 2, in_beam, faint / mean(faint)),
        ((belief.mean - example.sky) ** 2, on_grid, 1.0),
    ]
    least = floor + _EXACT * example.sky.var() * np.array([1, 0.3, 0.01, 1])
    squares, expected = (jnp.stack([mean(each[i] * each[2]) for each in pairs]) for i in (0, 1))
    ratios = (squares + least) / (lax.stop_gradient(expected) + least)
    return Scores(
        misfit=_MISFIT_SHARES @ ((1 + _TAMED_ABOVE) * jnp.log1p(ratios / _TAMED_ABOVE)),
        surprise=surprise,
        lost_peaks=jnp.sum(points * lost) / jnp.maximum(points.sum(), 2),
        unfitted=jnp.sum(points * _unfitted(example, miss)) / jnp.maximum(points.sum(), 2),
        pits=mean(_pits(example, estimate)),
        grain=mean((log_scale - smooth(log_scale, 2.0)) ** 2),
        log_error=jnp.log(squares[0] + least[0]),
        within_1=mean(sizes < deviations),
        points=jnp.stack([jnp.sum(points * (off[0] < 3)), points.sum()]),
    )


def _variances(image: Blurred, log_scales: jax.Array, windows: jax.Array) -> jax.Array:
    """The Gaussian conditional's in each window, as if each pixel's surroundings were uniform."""
    power = (windows**2 * image.spectrum).at[:, 0, 0].set(0).at[..., 0].multiply(0.5)
    left = 1 / (1 + 10 ** _LOG_SNR[:, None, None] * image.blur**2 * image.spectrum)
    tables = jnp.einsum("wyx,qyx->wq", power, left, precision="highest") * 2 / image.data.size
    at = jnp.log10(image.weight) + 2 / np.log(10) * log_scales - _LOG_SNR[0]
    at = jnp.clip(at, 0, len(_LOG_SNR) - 1.001)

    def read(table: jax.Array, at: jax.Array) -> jax.Array:
        low = at.astype(int)
        return table[low] + (at - low) * jnp.diff(table)[low]

    return jnp.exp(2 * log_scales + jax.vmap(read)(jnp.log(tables + 1e-30), at))


def _aperture(radius_pixels: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Transfer functions: of the mean in a disc less that in its annulus, and along its edge."""
    lag = jnp.fft.fftfreq(size, 1 / size)
    beyond = jnp.hypot(lag[:, None], lag) - radius_pixels * np.array([1, *_ANNULUS])[:, None, None]
    disc, inner, outer = jnp.clip(0.5 - beyond, 0, 1)
    kernels = disc, outer - inner, jnp.exp(-0.5 * (beyond[0] / _FELT_PIXELS) ** 2)
    disc, annulus, edge = (jnp.fft.rfft2(each / each.sum()).real for each in kernels)
    return disc - annulus, edge


def _unfitted(example: Example, miss: jax.Array) -> jax.Array:
    """The miss as the data would show it, over about twice the noise in a beam."""
    seen = filtered(example.sky, example.blur)
    allowed = 4 / example.weight / example.fwhm_pixels**2
    allowed += (_FITTED_SHARE * (seen - jnp.median(seen))) ** 2
    return jnp.log1p(filtered(miss, example.blur) ** 2 / allowed)


def _pits(example: Example, estimate: jax.Array) -> jax.Array:
    """How far the map is below the true sky round about, as it would show on a log scale."""
    # The grid's own ringing round a point is no part of the true sky.
    lowest = jnp.minimum(example.point_values, smooth(example.point_values, 1.0))
    padded = jnp.pad(lowest, _PIT_PIXELS // 2, mode="wrap")
    lowest = lax.reduce_window(padded, jnp.inf, lax.min, (_PIT_PIXELS,) * 2, (1, 1), "VALID")
    ringing = smooth(abs(example.sky - smooth(example.sky, 0.7)), 1.5)
    height = lowest - lowest.min() + 0.2 * (lowest.mean() - lowest.min()) + 0.3 * ringing + 1
    return jnp.log1p((jnp.maximum(lowest - estimate, 0) / height) ** 2)
